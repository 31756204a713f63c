// Package sim runs the daemon's own queue and shaper code in virtual time.
// The same input and seed give the same result, to the byte.
package sim

import (
	"math/rand/v2"
	"time"

	"aqmd/internal/sim/trace"
	"aqmd/internal/sim/workload"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/shaper"
	"aqmd/units"
)

// MTU is the longest packet of the simulated link: Ethernet's 1500 bytes, without a link header.
const MTU = workload.LargestPacket

// Seed fixes every random choice of a run.
type Seed uint64

// Random returns one of the seed's independent sources.
func (s Seed) Random(stream uint64) *rand.Rand { return rand.New(rand.NewPCG(uint64(s), stream)) }

// Contender is one discipline to try.
type Contender struct {
	// Label is the discipline's words as the user typed them. It names the contender in tables and charts.
	Label string
	shaper.Settings
}

// Run is a contender, and how to run and to measure it.
type Run struct {
	Contender
	Seed Seed
	// Warmup is the first part of the run, which is measured apart.
	Warmup time.Duration
	// Step is the time between the samples of the series. 0 leaves it to the length of the run.
	Step time.Duration
	Logs
}

// owner is the flows whose packets a link carries.
type owner interface {
	dropped(*packet.Packet)
	// delivered sees a packet as it starts to leave, and returns the payload that is new to its receiver.
	delivered(p *packet.Packet, delay time.Duration) units.Bytes
	// warmedUp begins the steady state.
	warmedUp()
}

// link is a shaper.Link with a virtual clock. It holds each packet for its
// size over the rate, with no burst. A packet's tag is the index of its arrival.
type link struct {
	*shaper.Link
	pool  *packet.Pool
	owner owner // nil for a trace
	log   *packetLog

	start, now units.Time
	// steadyFrom is the end of the warm-up, and warm says that it has passed.
	steadyFrom units.Time
	warm       bool

	total     meter
	allDelays durations
	recorder  *recorder
	result    Result
}

func newLink(r *Run, start units.Time) *link {
	random := r.Seed.Random(0)
	l := &link{
		pool: packet.NewPool(packet.NewHasher(random)), log: newPacketLog(r.Logs),
		start: start, now: start, steadyFrom: start.Add(r.Warmup), warm: r.Warmup == 0,
		total: meter{delays: newDurations()}, allDelays: newDurations(), result: Result{Contender: r.Contender, Seed: r.Seed},
	}
	l.Link = shaper.NewLink(r.Settings, random, l.dropped, start)
	l.recorder = newRecorder(l.Queue(), &l.total, start, r.Step)
	return l
}

func (l *link) dropped(p *packet.Packet, _ qdisc.Reason) {
	l.total.Dropped++
	if l.owner != nil {
		l.owner.dropped(p)
	}
	l.log.settle(p.Frame.Tag, fate{dropped: true})
	l.pool.Release(p)
}

// runUntil sends all that starts to leave by the given time.
func (l *link) runUntil(end units.Time) {
	for next := l.NextAt(); next <= end && next != units.Never; next = l.NextAt() {
		l.moveTo(next)
		if p := l.Depart(l.now); p != nil {
			l.departed(p)
		}
	}
}

func (l *link) departed(p *packet.Packet) {
	delay := l.now.Sub(p.Enqueued)
	var payload units.Bytes
	if l.owner != nil {
		payload = l.owner.delivered(p, delay)
	}
	l.total.sent(p.Len, payload, p.Marked(), delay)
	l.allDelays.add(delay)
	l.log.settle(p.Frame.Tag, fate{marked: p.Marked() && p.Frame.ECN() != packet.CE, depart: l.now})
	l.pool.Release(p)
}

func (l *link) moveTo(t units.Time) {
	if t <= l.now {
		return
	}
	l.now = t
	l.recorder.moveTo(t)
	if !l.warm && t >= l.steadyFrom {
		l.warm = true
		l.result.Startup = l.total.cut(l.steadyFrom.Sub(l.start))
		if l.owner != nil {
			l.owner.warmedUp()
		}
	}
}

// arrive queues a packet, which may be known for a call's.
func (l *link) arrive(a *trace.Arrival, call bool) {
	l.runUntil(a.Time)
	l.moveTo(a.Time)
	p := l.pool.Captured(packet.RawIP, a.Header, a.Size)
	p.Frame.Tag = a.Index
	p.Frame.Call = call
	l.total.Received++
	l.log.arrived(a, p.Frame)
	l.Arrive(p, l.now)
}

// endSteady closes the steady state and the series.
func (l *link) endSteady(end units.Time) {
	l.moveTo(end)
	l.recorder.stop()
	for percent := 1.0; percent < 100; percent++ {
		l.result.Percentiles = append(l.result.Percentiles, l.total.delays.quantile(percent/100))
	}
	l.result.Steady = l.total.cut(end.Sub(l.steadyFrom))
	l.result.Series = l.recorder.samples
}

// drain empties the queue, and returns when the last packet has left.
func (l *link) drain() units.Time {
	for l.Queue().Backlog().Packets > 0 {
		l.runUntil(l.NextAt())
	}
	end := l.now
	if free := l.NextAt(); free != units.Never {
		end = max(end, free) // the last packet is still on the line
	}
	l.result.Stats = l.Queue().Stats(l.now)
	l.result.Duration = end.Sub(l.start)
	l.result.Delay = l.allDelays.spread()
	return end
}
