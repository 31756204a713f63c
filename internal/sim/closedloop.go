package sim

import (
	"container/heap"
	"context"
	"time"

	"aqmd/internal/sim/trace"
	"aqmd/internal/sim/workload"
	"aqmd/packet"
	"aqmd/units"
)

// Load is the senders of a run.
type Load struct {
	Groups   []workload.Group
	Duration time.Duration
}

type group struct {
	*workload.Group
	meter
	transfers   int
	completions durations
}

type flow struct {
	workload.Source
	meter
	number trace.Flow
	group  *group
	stop   units.Time
	// dueAt is when the source has work, and place its index in the agenda.
	dueAt units.Time
	place int
}

// closedLoop is flows that send through a link, and react to what comes out of it.
type closedLoop struct {
	link   *link
	groups []*group
	flows  []*flow
	agenda agenda
	// outbox holds what a source sends until it has done its work, since an arrival can deliver a packet to it.
	outbox []workload.Packet
	note   note
}

// Generate runs a load through one contender. The warm-up must be shorter than the load.
// It tells progress the share that is done.
func Generate(ctx context.Context, load Load, r Run, progress func(float64)) (Result, error) {
	if r.Step == 0 {
		r.Step = roundStep(load.Duration)
	}
	loop := newClosedLoop(load, &r)
	end := units.Time(load.Duration)
	for events := 0; loop.step(end); events++ {
		if events%checkEvery == 0 {
			progress(float64(loop.link.now) / float64(end))
			if ctx.Err() != nil {
				return Result{}, context.Cause(ctx)
			}
		}
	}
	loop.endSteady(end)
	loop.link.drain()
	return loop.link.result, loop.link.log.flush()
}

// roundStep returns a round time that cuts a run into 240 to 600 steps.
func roundStep(run time.Duration) time.Duration {
	const mostSteps = 600
	for power := time.Microsecond; ; power *= 10 {
		for _, step := range []time.Duration{power, 2 * power, 5 * power} {
			if run <= mostSteps*step {
				return step
			}
		}
	}
}

func newClosedLoop(load Load, r *Run) *closedLoop {
	loop := &closedLoop{link: newLink(r, 0)}
	loop.link.owner = loop
	env := workload.Env{LinkRate: r.Rate, Random: r.Seed.Random(1)}
	env.Send = func(p workload.Packet) { loop.outbox = append(loop.outbox, p) }
	for i := range load.Groups {
		g := &group{Group: &load.Groups[i], meter: meter{delays: newDurations()}}
		if g.Transfer > 0 {
			g.completions = newDurations()
		}
		env.Completed = func(took time.Duration) {
			g.transfers++
			g.completions.add(took)
		}
		loop.groups = append(loop.groups, g)
		loop.link.recorder.groups = append(loop.link.recorder.groups, &g.meter)
		for n := range g.Count {
			loop.addFlow(g, g.StartOf(n), env)
		}
	}
	return loop
}

func (c *closedLoop) addFlow(g *group, start time.Duration, env workload.Env) {
	f := &flow{number: trace.Flow(len(c.flows)), group: g, stop: units.Never}
	if f.number > 0 {
		// It starts up to a round trip late, so that the flows are not in step.
		start += time.Duration(env.Random.Int64N(int64(g.RTT + time.Millisecond)))
	}
	if g.Stop != 0 {
		f.stop = units.Time(g.Stop)
	}
	f.Source = g.NewSource(units.Time(start), env)
	c.flows = append(c.flows, f)
	heap.Push(&c.agenda, f)
	c.reschedule(f)
}

func (c *closedLoop) reschedule(f *flow) {
	due := f.NextAt()
	if due >= f.stop {
		due = units.Never
	}
	if due != f.dueAt {
		f.dueAt = due
		heap.Fix(&c.agenda, f.place)
	}
}

// step does the next thing, and returns false if none is due before the end.
func (c *closedLoop) step(end units.Time) bool {
	f := c.agenda[0]
	switch departAt := c.link.NextAt(); {
	case min(f.dueAt, departAt) >= end:
		return false
	case departAt <= f.dueAt:
		c.link.runUntil(departAt)
	default:
		c.link.moveTo(f.dueAt)
		f.Run(c.link.now)
		c.reschedule(f)
		c.sendOutbox(f)
	}
	return true
}

func (c *closedLoop) sendOutbox(f *flow) {
	for i := range c.outbox {
		p := &c.outbox[i]
		c.note.write(f.number, p)
		a := trace.Arrival{Index: uint64(c.link.total.Received), Time: c.link.now, Size: p.Size, Header: c.note[:], Numbered: true, Flow: f.number}
		f.Received++
		f.group.Received++
		c.link.arrive(&a, f.group.Kind == workload.Call)
	}
	c.outbox = c.outbox[:0]
}

func (c *closedLoop) dropped(p *packet.Packet) {
	number, _ := readNote(p)
	f := c.flows[number]
	f.Dropped++
	f.group.Dropped++
}

func (c *closedLoop) delivered(p *packet.Packet, delay time.Duration) units.Bytes {
	number, sent := readNote(p)
	f := c.flows[number]
	payload := f.Receive(sent, c.link.now)
	c.reschedule(f)
	f.sent(p.Len, payload, p.Marked(), delay)
	f.group.sent(p.Len, payload, p.Marked(), delay)
	return payload
}

func (c *closedLoop) warmedUp() {
	for _, g := range c.groups {
		g.cut(0)
		g.transfers = 0
		g.completions.reset()
	}
	for _, f := range c.flows {
		f.cut(0)
	}
}

func (c *closedLoop) endSteady(end units.Time) {
	c.link.endSteady(end)
	r := &c.link.result
	flows := c.flows
	for i, g := range c.groups {
		r.Groups = append(r.Groups, GroupResult{Group: g.Group, Figures: g.cut(r.Steady.Length), Transfers: g.transfers, Completion: g.completions.spread()})
		for n, f := range flows[:g.Count] {
			throughout := g.StartOf(n) <= r.Startup.Length && f.stop >= end
			r.Flows = append(r.Flows, FlowResult{Group: i, Figures: f.cut(r.Steady.Length), Throughout: throughout})
		}
		flows = flows[g.Count:]
	}
}
