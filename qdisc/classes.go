package qdisc

import (
	"slices"

	"aqmd/packet"
	"aqmd/units"
)

// classful shares the link between classes. Each keeps its own counters, and its drops go on to the link's.
//
// This file sorts the packets, and classes_turns.go picks the next.
type classful struct {
	q       *Queue
	classes []class
	active  []*class
	// wanted is the sum of the active classes' minimums, and mostGuaranteed what they may have of it.
	wanted, mostGuaranteed Rate
	// served is, for each band, what the latest class had been charged when its turn came. A class that wakes starts from it.
	served [bands]Bytes
	// preferences has each band's over all the bands after it.
	preferences [lowBand]preference

	// The segments of a frame arrive together, and are classified once.
	lastFrame *packet.Frame
	lastClass *class
}

type class struct {
	*Class
	queue *Queue
	// limits is the class's rates at the link's present one.
	limits  Limits
	floor   meter
	ceiling ceiling
	// served orders the classes of a band: the one that has had the least goes next.
	served [bands]Bytes
	active bool
	// othersActive is set from the arrival of a packet that is not among the calls, until the discipline has been found empty.
	othersActive bool
	// These are when the calls or the others can send again, after all their hosts were found at their caps.
	callsHeldUntil, othersHeldUntil Time
	// number is the class's place among the classes.
	number uint8
}

// newClassful takes over the counters of the earlier classes that have the same names.
func newClassful(q *Queue, earlier discipline, now Time) *classful {
	line := q.env.Line
	c := &classful{q: q, classes: make([]class, len(q.spec.classes)), active: make([]*class, 0, len(q.spec.classes))}
	c.preferences = [...]preference{
		callsBand:  newCallsPreference(line),
		highBand:   newPreference(highRatio, 0, line),
		normalBand: newPreference(normalRatio, 0, line),
	}
	var accounts hostAccounts
	if q.spec.hostQueues {
		accounts = hostAccounts{}
	}
	callAccounts := hostAccounts{}
	deviceCeilings := newHostCeilings(Unlimited)
	for i := range c.classes {
		settings := &q.spec.classes[i]
		queue := queueNamed(settings.Name, earlier)
		queue.env = Env{Line: settings.Line(line), Random: q.env.Random, Dropped: q.drop, Charge: q.env.Charge}
		queue.sharesLine = true
		queue.spareSets = q.spareSets
		queue.yields = settings.Priority < Normal
		queue.each = eachAt(settings, line.Rate)
		queue.eachByFrame = settings.MaxEachByFrame
		if settings.MaxEachByFrame {
			queue.ceilings = deviceCeilings
		} else {
			queue.ceilings = newHostCeilings(queue.each)
		}
		spec := settings.Qdisc
		spec.callsFirst = q.spec.callsFirst
		queue.run(spec, now)
		queue.takesControl = settings.Name == DefaultClass
		if queue.hosts != nil {
			queue.hosts.accounts = accounts
		}
		if queue.calls != nil {
			queue.calls.accounts = callAccounts
		}
		c.classes[i] = class{Class: settings, queue: queue, number: uint8(i)}
	}
	c.setLimits()
	return c
}

// queueNamed returns the queue of an earlier class, or a new one.
func queueNamed(name string, earlier discipline) *Queue {
	if old, ok := earlier.(*classful); ok {
		if at := slices.IndexFunc(old.classes, func(k class) bool { return k.Name == name }); at >= 0 {
			return old.classes[at].queue
		}
	}
	return new(Queue)
}

// eachAt returns a class's cap for each host. It is 0 only for a class that has none at any rate of the link.
func eachAt(c *Class, link Rate) Rate {
	each := c.LimitsAt(link).MaxEach
	if c.MaxEachByFrame || each == 0 && c.capsEach() {
		return Unlimited
	}
	return each
}

func (c *classful) rateChanged() {
	line := c.q.env.Line
	c.preferences[callsBand].setBurst(callsBurstOn(line), line)
	c.setLimits()
	for i := range c.classes {
		k := &c.classes[i]
		k.queue.each = eachAt(k.Class, line.Rate)
		k.queue.SetRate(k.Line(line).Rate)
	}
}

// setLimits puts in force the classes' rates for the link's.
func (c *classful) setLimits() {
	c.mostGuaranteed = mostGuaranteed(c.q.env.Rate)
	c.wanted = 0
	for i := range c.classes {
		k := &c.classes[i]
		k.limits = k.LimitsAt(c.q.env.Rate)
		k.limits.Min = min(k.limits.Min, units.MaxRate)
		k.ceiling.setRate(k.limits.Max)
		if k.active {
			c.wanted += k.limits.Min
		}
	}
	c.setFloors()
}

// setFloors gives the active classes their minimums. Those of idle classes shrink nobody's.
func (c *classful) setFloors() {
	for _, k := range c.active {
		k.floor.pace = units.PaceOf(shrink(k.limits.Min, c.wanted, c.mostGuaranteed))
	}
}

func (c *classful) activate(k *class, now Time) {
	k.active = true
	c.active = append(c.active, k)
	k.floor.wake(now)
	k.ceiling.all.wake(now)
	if k.limits.Min > 0 {
		c.wanted += k.limits.Min
		c.setFloors()
	}
}

func (c *classful) deactivate(k *class) {
	k.active = false
	c.active = slices.DeleteFunc(c.active, func(other *class) bool { return other == k })
	if k.limits.Min > 0 {
		c.wanted -= k.limits.Min
		c.setFloors()
	}
}

func (c *classful) fallback() *class { return &c.classes[len(c.classes)-1] }

func (c *classful) classify(p *packet.Packet, now Time) *class {
	if c.fallback().queue.control.allows(p, now) {
		return c.fallback()
	}
	if p.First() || p.Frame != c.lastFrame {
		at := 0
		for !c.classes[at].Matches(p.Frame) { // the last class matches all
			at++
		}
		c.lastFrame = p.Frame
		c.lastClass = &c.classes[at]
	}
	return c.lastClass
}

func (c *classful) enqueue(p *packet.Packet, now Time) Reason {
	k := c.classify(p, now)
	p.Frame.Class = k.number
	if !k.active {
		c.activate(k, now)
	}
	reason := accepted
	if c.q.restoring {
		k.queue.restore(p, now)
	} else {
		reason = k.queue.offer(p, now)
	}
	k.callsHeldUntil, k.othersHeldUntil = 0, 0
	k.othersActive = k.othersActive || !k.queue.callsWait() || k.queue.othersWait()
	return reason
}

func (c *classful) drain(out *packet.List) {
	for i := range c.classes {
		k := &c.classes[i]
		k.queue.drain(out)
		k.othersActive = k.active // its next turn then finds it empty
	}
}

// settle squares each class's counters after packets have moved between classes or out of all of them.
func (c *classful) settle() {
	for i := range c.classes {
		q := c.classes[i].queue
		counters := &q.counters
		backlog := q.Backlog()
		packets := backlog.Packets - (counters.Enqueued.Packets - counters.Dequeued.Packets)
		bytes := backlog.Bytes - (counters.Enqueued.Bytes - counters.Dequeued.Bytes)
		came := Tally{Packets: max(packets, 0), Bytes: max(bytes, 0)}
		went := Tally{Packets: max(-packets, 0), Bytes: max(-bytes, 0)}
		counters.Received = counters.Received.Plus(came)
		counters.Enqueued = counters.Enqueued.Plus(came)
		counters.Dequeued = counters.Dequeued.Plus(went)
		counters.Sent = counters.Sent.Plus(went)
	}
}

func (c *classful) backlog() (total Tally) {
	for _, k := range c.active {
		total = total.Plus(k.queue.Backlog())
	}
	return total
}

func (c *classful) report(now Time, stats *Stats) {
	wanted := Rate(0)
	for i := range c.classes {
		wanted += c.classes[i].limits.Min
	}
	for i := range c.classes {
		k := &c.classes[i]
		stats.Classes = append(stats.Classes, ClassStats{
			Stats: k.queue.Stats(now), Class: k.Name,
			Min: shrink(k.limits.Min, wanted, c.mostGuaranteed), Max: k.limits.Max, MaxEach: k.limits.MaxEach,
		})
	}
}
