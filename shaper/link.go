// Package shaper paces the packets of a queue discipline onto a line.
//
// A [Link] is the passive part: a queue, a token bucket and link framing,
// driven by whoever holds the clock. A [Pump] moves packets between a [Port]
// and a link, and a [Loop] runs a pump on a thread in real time.
package shaper

import (
	"math/rand/v2"
	"reflect"
	"time"

	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// Time is an instant in nanoseconds on a monotonic clock, real or virtual.
type Time = qdisc.Time

// Schedule is a rate that changes with time.
type Schedule interface {
	// At returns the rate at a time after the start, and when it next changes. If until
	// is not after elapsed, the rate holds for good. A rate of 0 means what it does in
	// a [qdisc.Line], so give units.MinRate for an outage.
	At(elapsed time.Duration) (rate qdisc.Rate, until time.Duration)
}

// Settings describes a link. The zero Settings is cake on an Ethernet link without a rate limit.
type Settings struct {
	// Line is the link's rate and MTU. If it has no rate, the words of Qdisc may give one.
	qdisc.Line
	Qdisc qdisc.Spec
	// Framing is what a packet costs beyond its length. If it is zero, the words of Qdisc may give one.
	Framing qdisc.Framing
	// IdleCredit is how much sending time an idle link saves up, beyond the one
	// packet that a free link always takes. A burst in tbf's words overrides it.
	IdleCredit time.Duration
	// Schedule, if set, overrides the rate. It starts when the link first gets it.
	Schedule Schedule
}

// withDefaults fills in what s leaves out, and takes a negative credit for none.
func (s Settings) withDefaults() Settings {
	s.Line = s.Qdisc.Resolve(s.Line)
	if s.Framing == (qdisc.Framing{}) && s.Qdisc.Link.Framing != nil {
		s.Framing = *s.Qdisc.Link.Framing
	}
	s.IdleCredit = max(s.IdleCredit, 0)
	return s
}

// sameSchedule is a == b, except that it compares the contents where == would panic, as on a slice.
func sameSchedule(a, b Schedule) bool {
	if a == nil || reflect.ValueOf(a).Comparable() {
		return a == b
	}
	return reflect.DeepEqual(a, b)
}

// Link is a queue and the line that drains it. Make one with [NewLink]. It is not safe for concurrent use.
type Link struct {
	queue    *qdisc.Queue
	settings Settings
	bucket   bucket
	peak     bucket // enforces tbf's peakrate, and is always free without one
	// idle is set once the free link has found nothing to send.
	idle bool
	// framed is set if a packet costs anything but its length.
	framed bool
	// packetTime is how long a full-size packet takes, and burstTime how long bulkBurst does.
	packetTime, burstTime time.Duration
	// arrivedWire counts the bytes of all arrivals, framing included.
	arrivedWire qdisc.Bytes
	// The schedule began at started, and next changes the rate at changeAt.
	started, changeAt Time
}

// NewLink returns an idle link. Each packet that it discards goes to dropped.
// Both random and dropped may be nil, as in a [qdisc.Env].
func NewLink(s Settings, random *rand.Rand, dropped func(*packet.Packet, qdisc.Reason), now Time) *Link {
	s = s.withDefaults()
	l := &Link{settings: s, idle: true, bucket: fullBucket(now), peak: fullBucket(now)}
	env := qdisc.Env{Line: s.Line, Random: random, Dropped: dropped, Charge: l.bucket.chargeDiscarded}
	l.queue = qdisc.New(s.Qdisc, env, now)
	l.tuneBuckets()
	l.started = now
	l.followSchedule(now)
	return l
}

// Queue returns the link's queue, for its counters.
func (l *Link) Queue() *qdisc.Queue { return l.queue }

// Configure changes the link, and keeps its packets and counters. The
// discipline keeps its state too, unless its own words or the MTU change.
func (l *Link) Configure(s Settings, now Time) {
	s = s.withDefaults()
	if s.MTU != l.settings.MTU || !s.Qdisc.Equal(l.settings.Qdisc) {
		l.queue.Replace(s.Qdisc, s.Line, now)
		l.wake(now)
	}
	if !sameSchedule(s.Schedule, l.settings.Schedule) {
		l.started = now
	}
	previous := l.settings.Rate
	l.settings = s
	l.changeRate(previous, now)
	l.followSchedule(now)
}

func (l *Link) followSchedule(now Time) {
	l.changeAt = qdisc.Never
	if l.settings.Schedule == nil {
		return
	}
	elapsed := now.Sub(l.started)
	rate, until := l.settings.Schedule.At(elapsed)
	l.SetRate(rate, now)
	if until > elapsed {
		l.changeAt = l.started.Add(min(until, qdisc.Never.Sub(max(l.started, 0))))
	}
}

// catchUp applies the schedule's changes that are due. Each has its effect from
// its own time, so one waits for the packets that should have left before it.
func (l *Link) catchUp(now Time) {
	for l.changeAt <= now && l.bucket.freeAt() > l.changeAt {
		l.followSchedule(l.changeAt)
	}
	if l.changeAt <= now && l.idle {
		l.followSchedule(now)
	}
}

// SetRate changes the rate alone. A rate of 0 means what it does in a [qdisc.Line].
func (l *Link) SetRate(r qdisc.Rate, now Time) {
	previous := l.settings.Rate
	l.settings.Rate = r
	l.settings.Line = l.settings.Qdisc.Resolve(l.settings.Line)
	l.changeRate(previous, now)
}

func (l *Link) changeRate(previous qdisc.Rate, now Time) {
	l.queue.SetRate(l.settings.Rate)
	l.bucket.rescale(previous, l.settings.Rate, now)
	l.tuneBuckets()
}

func (l *Link) tuneBuckets() {
	s := &l.settings
	words := l.settings.Qdisc.Link
	credit := s.IdleCredit
	peakRate := qdisc.Unlimited
	if words.Burst != 0 {
		credit = s.Rate.TimeFor(max(words.Burst-s.MTU, 0))
	}
	if words.PeakRate != 0 {
		peakRate = words.PeakRate
	}
	l.packetTime = s.Rate.TimeFor(s.MTU)
	l.burstTime = s.Rate.TimeFor(bulkBurst)
	l.framed = s.Framing != qdisc.Framing{}
	guaranteed := qdisc.Rate(0)
	for _, class := range s.Qdisc.Classes() {
		guaranteed += min(class.LimitsAt(s.Rate).Min, units.MaxRate)
	}
	l.bucket.tune(s.Rate, guaranteed, credit)
	l.peak.tune(peakRate, 0, peakRate.TimeFor(max(words.PeakBurst-s.MTU, 0)))
}

// Arrive takes over p.
func (l *Link) Arrive(p *packet.Packet, now Time) {
	if l.framed {
		p.Wire = wireSize(&l.settings.Framing, p)
	}
	l.arrivedWire += p.Wire
	if l.changeAt <= now {
		l.catchUp(now)
	}
	l.wake(now)
	l.queue.Enqueue(p, now)
}

// refuse drops an arrival for want of buffers.
func (l *Link) refuse(p *packet.Packet) {
	l.arrivedWire += wireSize(&l.settings.Framing, p)
	l.queue.Refuse(p)
}

func (l *Link) wake(now Time) {
	if l.idle {
		l.idle = false
		l.bucket.endIdle(now)
		l.peak.endIdle(now)
	}
}

// Depart returns the packet that starts to leave now, or nil if the line is
// busy or has nothing to send. Call it at NextAt and after arrivals, until it
// returns nil. A late call loses no sending time.
func (l *Link) Depart(now Time) *packet.Packet { return l.departDueBy(now, now) }

// departDueBy is Depart, but lets a packet leave early if the line is free by the given time.
func (l *Link) departDueBy(dueBy, now Time) *packet.Packet {
	if l.changeAt <= now {
		l.catchUp(now)
	}
	next := l.readyAt()
	if dueBy < next {
		return nil
	}
	l.wake(next)
	p := l.queue.Dequeue(now)
	if p == nil {
		l.idle = true
		return nil
	}
	l.bucket.charge(p.Wire, now)
	if l.settings.Qdisc.Link.PeakRate != 0 {
		l.peak.charge(p.Wire, now)
		// While one bucket holds packets back, the other fills only to its brim.
		l.bucket.endIdle(next)
		l.peak.endIdle(next)
	}
	return p
}

// NextAt returns when Depart has work, if nothing arrives before.
func (l *Link) NextAt() Time {
	ready := l.readyAt()
	if ready == qdisc.Never {
		return ready
	}
	return min(ready, l.changeAt)
}

func (l *Link) readyAt() Time {
	free := max(l.bucket.freeAt(), l.peak.freeAt())
	if l.idle {
		return max(free, l.queue.ReadyAt())
	}
	return free
}
