package qdisc

import (
	"slices"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// DefaultClass names the class of the packets that match no other.
const DefaultClass = "default"

// Class is a part of the traffic with a queue of its own.
type Class struct {
	Name string
	Match
	// Min is a rate that the class gets before any other, and Max one that it never exceeds.
	// A rate of 0 or less means no guarantee, or no cap.
	Min, Max Rate
	// MaxEach, if more than 0, is a cap for each inside host. It needs cake, which replaces any other discipline.
	MaxEach Rate
	// Qdisc is the class's discipline. A rate in its words has no effect here: use Max.
	Qdisc Spec
}

// ClassStats is a class at one instant.
type ClassStats struct {
	Stats
	Class             string
	Min, Max, MaxEach Rate
}

// WithClasses returns a Spec that sorts each packet into the first class that
// matches it, and the rest into a default class that runs s. Classes share
// equally what their minimums leave of the link. Names must differ.
func (s Spec) WithClasses(classes []Class) Spec {
	if len(classes) == 0 {
		return s
	}
	outer := s.orDefault()
	outer.classes = append(slices.Clone(classes), Class{Name: DefaultClass, Qdisc: s})
	for i := range outer.classes {
		class := &outer.classes[i]
		if class.MaxEach > 0 && class.Qdisc.Name() != "cake" {
			class.Qdisc = Spec{}
		}
		class.Qdisc = class.Qdisc.orDefault()
	}
	outer.needsInside = true
	return outer
}

// Classes returns the classes given to WithClasses.
func (s Spec) Classes() []Class { return s.classes[:max(len(s.classes)-1, 0)] }

// Line returns what the class's discipline sees of the link.
func (c *Class) Line(link Line) Line {
	if c.Max > 0 && (link.Rate <= 0 || link.Rate > c.Max) {
		link.Rate = c.Max
	}
	return link
}

const (
	// classCredit is the sending time that an idle class saves up. The daemon lets an idle link save as much.
	classCredit = 500 * time.Microsecond
	// classSlack is the sending time that a busy class may make up after the link or
	// the timer kept it waiting. It also bounds the burst with which the class does so.
	classSlack = 20 * time.Millisecond
)

// meter holds a class to a rate.
type meter struct {
	pace  units.Pace
	clock Time // when the class is next within the rate
}

func (m *meter) charge(size Bytes, now Time) {
	m.clock = max(m.clock, now.Add(-classSlack)).Add(m.pace.Cost(size))
}

type class struct {
	*Class
	queue          *Queue
	floor, ceiling meter
	// served orders the classes: the one that has had the least goes next.
	served Bytes
	active bool
	// heldUntil is when a class whose hosts are all at their caps can send again.
	heldUntil Time
	// number is the class's place among the classes.
	number uint8
}

// readyAt returns when the class's caps next let it send.
func (k *class) readyAt() Time { return max(k.ceiling.clock, k.heldUntil) }

// classful shares the link between classes. Each keeps its own books, and its drops go on to the link's.
type classful struct {
	q       *Queue
	classes []class
	active  []*class
	// served is the count of bytes that the latest class had when its turn came. A class that wakes starts from it.
	served Bytes

	// The segments of a frame arrive together, and are classified once.
	lastFrame *packet.Frame
	lastClass *class
}

// newClassful takes over the books of the earlier classes that have the same names.
func newClassful(q *Queue, earlier discipline, now Time) *classful {
	c := &classful{q: q, classes: make([]class, len(q.spec.classes))}
	for i := range c.classes {
		settings := &q.spec.classes[i]
		queue := new(Queue)
		if old, ok := earlier.(*classful); ok {
			if at := slices.IndexFunc(old.classes, func(k class) bool { return k.Name == settings.Name }); at >= 0 {
				queue = old.classes[at].queue
			}
		}
		queue.env = Env{Line: settings.Line(q.env.Line), Random: q.env.Random, Dropped: q.drop, Charge: q.env.Charge}
		queue.sharesLine = true
		queue.each = max(settings.MaxEach, 0)
		queue.run(settings.Qdisc, now)
		queue.takesControl = settings.Name == DefaultClass
		k := class{Class: settings, queue: queue, number: uint8(i), floor: meter{pace: units.PaceOf(settings.Min), clock: Never}}
		if settings.Min > 0 {
			k.floor.clock = 0
		}
		if settings.Max > 0 {
			k.ceiling.pace = units.PaceOf(settings.Max)
		}
		c.classes[i] = k
	}
	c.active = make([]*class, 0, len(c.classes))
	return c
}

func (c *classful) rateChanged() {
	for i := range c.classes {
		k := &c.classes[i]
		k.queue.SetRate(k.Line(c.q.env.Line).Rate)
	}
}

func (c *classful) fallback() *class { return &c.classes[len(c.classes)-1] }

func (c *classful) classify(p *packet.Packet, now Time) *class {
	if c.fallback().queue.control.allows(p, now) {
		return c.fallback()
	}
	if p.First() || p.Frame != c.lastFrame {
		at := 0
		for !c.classes[at].matches(p.Frame) { // the last class matches all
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
	k.heldUntil = 0
	if !k.active {
		k.active = true
		c.active = append(c.active, k)
		k.served = max(k.served, c.served)
		k.floor.clock = max(k.floor.clock, now.Add(-classCredit))
		k.ceiling.clock = max(k.ceiling.clock, now.Add(-classCredit))
	}
	if c.q.restoring {
		k.queue.restore(p, now)
		return accepted
	}
	return k.queue.offer(p, now)
}

// choose returns the class to serve, or nil, and whether that is to meet its minimum.
func (c *classful) choose(now Time) (chosen *class, guaranteed bool) {
	if k := c.fallback(); k.queue.control.Packets > 0 {
		return k, false
	}
	for _, k := range c.active {
		switch {
		case k.readyAt() > now:
		case k.floor.clock <= now:
			if !guaranteed || k.floor.clock < chosen.floor.clock {
				chosen, guaranteed = k, true
			}
		case !guaranteed && (chosen == nil || max(k.served, c.served) < max(chosen.served, c.served)):
			chosen = k
		}
	}
	// Multicast comes after the minimums, and like them is not counted against the class's share.
	if k := c.fallback(); !guaranteed && k.queue.multicast.due(now) {
		return k, true
	}
	return chosen, guaranteed
}

func (c *classful) dequeue(now Time) *packet.Packet {
	for {
		k, guaranteed := c.choose(now)
		if k == nil {
			return nil
		}
		p := k.queue.Dequeue(now)
		if p == nil && k.queue.Backlog().Packets > 0 {
			k.heldUntil = max(k.queue.ReadyAt(), now+1)
			continue
		}
		if p == nil {
			k.active = false
			c.active = slices.DeleteFunc(c.active, func(other *class) bool { return other == k })
			continue
		}
		k.ceiling.charge(p.Wire, now)
		if guaranteed {
			k.floor.charge(p.Wire, now)
		} else {
			c.served = max(c.served, k.served)
			k.served = c.served + p.Wire
		}
		return p
	}
}

func (c *classful) readyAt() Time {
	ready := Never
	for _, k := range c.active {
		ready = min(ready, k.readyAt())
	}
	return ready
}

func (c *classful) drain(out *packet.List) {
	for i := range c.classes {
		c.classes[i].queue.drain(out)
	}
}

// settle squares each class's books after packets have moved between classes or out of all of them.
func (c *classful) settle() {
	for i := range c.classes {
		q := c.classes[i].queue
		books := &q.counters
		backlog := q.Backlog()
		packets := backlog.Packets - (books.Enqueued.Packets - books.Dequeued.Packets)
		bytes := backlog.Bytes - (books.Enqueued.Bytes - books.Dequeued.Bytes)
		came := Tally{Packets: max(packets, 0), Bytes: max(bytes, 0)}
		went := Tally{Packets: max(-packets, 0), Bytes: max(-bytes, 0)}
		books.Received = books.Received.Plus(came)
		books.Enqueued = books.Enqueued.Plus(came)
		books.Dequeued = books.Dequeued.Plus(went)
		books.Sent = books.Sent.Plus(went)
	}
}

func (c *classful) backlog() (total Tally) {
	for _, k := range c.active {
		total = total.Plus(k.queue.Backlog())
	}
	return total
}

func (c *classful) report(now Time, stats *Stats) {
	for i := range c.classes {
		k := &c.classes[i]
		stats.Classes = append(stats.Classes, ClassStats{Stats: k.queue.Stats(now), Class: k.Name, Min: k.Min, Max: k.Max, MaxEach: k.MaxEach})
	}
}
