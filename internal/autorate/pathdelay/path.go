package pathdelay

import (
	"time"

	"aqmd/packet"
	"aqmd/units"
)

const (
	// boundLife is how long a one-way delay is believed after a round trip has last bounded it.
	// It rests on another host's clock, which may do anything.
	boundLife = 2 * time.Second
	// leakDivisor moves 500 parts in a million of the time from one direction's queue to the other's.
	leakDivisor = 2000
)

// reply is a download from a remote end.
type reply struct {
	arrived units.Time
	// left is when an upload left that it shows to have arrived, or 0.
	left units.Time
	// prompt is set if it was sent as soon as that upload came, so that the two make a true round trip.
	prompt bool
	// waited is the longest that the remote end can have sat on that upload, if prompt is unset.
	waited time.Duration
	// stamp is the remote end's timestamp, if hasStamp is set.
	stamp    packet.Serial
	hasStamp bool
}

// rises is the queues that a reply has met.
type rises struct {
	// total is both directions' together. It is known only for a prompt reply.
	total time.Duration
	// download is the download's part, if directed is set.
	download time.Duration
	directed bool
}

// path is one way to a remote end and back.
type path struct {
	roundTrip floor
	clock     remoteClock
	// oneWay is the floor of the time from a timestamp to its arrival, which includes the clocks' offset.
	oneWay floor
	// bounded is when a round trip last bounded that time.
	bounded units.Time
	// leastQueue is what both directions held together at least, in that round trip.
	leastQueue time.Duration
	// idleWay is the rise in the direction without bulk traffic.
	idleWay stepWatch
}

// stepWatch tells a delay that came at once, as by a change of route, from one that clocks have drifted into.
type stepWatch struct {
	// followed trails the delay at the speed of the worst drift.
	followed time.Duration
	stepped  bool
}

func (w *stepWatch) add(delay, elapsed time.Duration) {
	w.followed = min(delay, w.followed+2*elapsed/time.Duration(clockDrift))
	w.stepped = delay-w.followed > 2*noQueue || w.stepped && delay > noQueue
}

func (p *path) measure(r reply, line *line) (out rises) {
	if r.prompt {
		out.total = p.roundTrip.rise(r.arrived.Sub(r.left), r.arrived, routeDrift, line)
	}
	if !r.hasStamp {
		return out
	}
	sent := p.clock.advance(r.stamp)
	if r.left != 0 && p.clock.compare(r.left, r.arrived) {
		p.oneWay = floor{}
		sent = p.clock.now()
	}
	elapsed := r.arrived.Sub(p.oneWay.at)
	download := p.oneWay.rise(r.arrived.Sub(sent), r.arrived, clockDrift, line)

	if r.left != 0 && p.roundTrip.at != 0 {
		// One way cannot hold more than both do, even if the remote end took its time. The rest is its clock's error.
		both := max(r.arrived.Sub(r.left)-p.roundTrip.value, 0)
		p.oneWay.shift(max(download-both, 0))
		p.bounded = r.arrived
		p.leastQueue = both - r.waited
	}
	p.leak(elapsed, line)
	out.download = p.oneWay.lastRise
	out.directed = p.clock.known && r.arrived.Sub(p.bounded) < boundLife+p.roundTrip.lastRise
	return out
}

// leak slowly puts a long queue down to the only direction that can be filling it.
// Two clocks that drift apart would otherwise move it to the other direction within minutes.
func (p *path) leak(elapsed time.Duration, line *line) {
	total, download := p.leastQueue, p.oneWay.lastRise
	switch {
	case line.only(packet.Download):
		p.idleWay.add(max(total-download, 0), elapsed)
	case line.only(packet.Upload):
		p.idleWay.add(download, elapsed)
	}
	if total < smallQueue || elapsed > boundLife || p.idleWay.stepped {
		return
	}
	most := elapsed / leakDivisor
	switch {
	case line.only(packet.Download) && download < smallQueue:
		p.oneWay.shift(-min(most+elapsed/time.Duration(clockDrift), total-download)) // against the floor's own creep
	case line.only(packet.Download):
		p.oneWay.shift(-max(min(most, total-download), 0))
	case line.only(packet.Upload):
		p.oneWay.shift(min(most, download))
	}
}

// rebase forgets the floors, and keeps what is known of the clock.
func (p *path) rebase() {
	p.roundTrip = floor{}
	p.oneWay = floor{}
	p.leastQueue = 0
	p.idleWay = stepWatch{}
}
