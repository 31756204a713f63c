package pathdelay

import (
	"slices"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// Reading is the queue beyond the shaper in one direction.
type Reading struct {
	// Known is unset if too little has been heard lately.
	Known bool
	// Delay is the least of the recent samples, so a burst or a delayed acknowledgement does not raise it.
	Delay time.Duration
	// Passed is when the packet that met that delay passed the WAN.
	Passed units.Time
	// Lone is set if one host alone was heard, so the queue may be at its end.
	Lone bool
	// MayBeHosts is set if the host that showed it has traffic that could fill a queue of its own.
	MayBeHosts bool
	// Refuted is set at the moment when a host's queue, which earlier readings may have shown, has proved to be its own.
	Refuted bool
	// Directed is set if the other direction's queue is known not to be part of Delay.
	Directed bool
	// Sank is how far each of the latest round trips has fallen below any before it.
	Sank time.Duration
	// Unproven is set if it rests on echoes that have not been seen to meet the line's queue.
	Unproven bool
	// Passive is set if the traffic itself showed it.
	Passive bool
	// Stalling is set while the line often falls silent for a moment. It is valid even if Known is not.
	Stalling bool

	// shownBy is the host that showed it, or nil.
	shownBy *host
}

// Sinking reports whether the floors keep falling. They were first measured in a queue, which is draining.
func (r Reading) Sinking() bool { return r.Sank >= leastSinking }

// Read returns the readings, by packet.Direction, and starts the next ones.
// bulk says, also by direction, whether bulk traffic flows.
func (e *Estimator) Read(now units.Time, bulk [2]bool) (readings [2]Reading) {
	e.line.bulk = bulk
	e.line.loaded = bulk[packet.Upload] || bulk[packet.Download]
	e.sweep(now)
	e.speaking = slices.DeleteFunc(e.speaking, func(h *host) bool {
		h.speaking = now.Sub(h.heard) < lately
		return !h.speaking
	})

	var byTimestamps [2]Reading
	var refuted [2]bool
	for _, d := range packet.Directions {
		refuted[d] = e.findSlowHosts(d, now)
		votes := poll{direction: d}
		for _, h := range e.speaking {
			votes.add(h, &h.directed[d], 0, now)
		}
		byTimestamps[d] = votes.count(now)
	}
	for _, d := range packet.Directions {
		readings[d] = e.choose(d, byTimestamps[d].Known, byTimestamps[1-d], now)
		readings[d].Refuted = refuted[d]
		readings[d].Stalling = e.line.silence.frequent(now)
		if readings[d].Known {
			e.Queue[d].Observe(readings[d].Delay)
			e.Lone[d] = readings[d].Lone
		}
	}
	e.closeWindows()
	return readings
}

// choose returns the reading of the best source: the traffic, then probes, then reflectors, then routers.
func (e *Estimator) choose(d packet.Direction, hasTimestamps bool, otherWay Reading, now units.Time) Reading {
	traffic := e.readTraffic(d, otherWay.Delay, now)
	traffic.Directed = hasTimestamps || otherWay.Known
	traffic.Passive = true
	probes := e.readAnswers(d, otherWay, now)
	pings := e.readReflectors(otherWay, now)
	e.credit[d].age()

	ambiguous := !traffic.Directed && e.line.bulk[1-d]
	switch {
	case !traffic.Known && probes.Known && (!probes.Unproven || !pings.Known):
		return probes
	case !traffic.Known && pings.Known:
		return pings
	case !traffic.Known:
		return e.routers.read(d, otherWay, now)
	case ambiguous && probes.Directed:
		return probes
	case traffic.Lone && probes.Known && !probes.Unproven && (!probes.Lone || probes.shownBy != traffic.shownBy):
		return lesser(traffic, probes)
	}
	if ping, pinged := e.latestPing(now); pinged && e.credit[d].overrules(traffic, ping, otherWay.Delay) {
		return pings
	}
	return traffic
}

// lesser returns what a lone host's traffic and the answers of others agree on.
func lesser(traffic, probes Reading) Reading {
	agreed := probes
	if traffic.Delay < probes.Delay {
		agreed = traffic
	}
	agreed.Lone = probes.Lone && traffic.shownBy.voter == probes.shownBy.voter
	return agreed
}

// readTraffic counts the votes of TCP flows. A bare round trip has both queues in it, so otherWay is taken off those.
func (e *Estimator) readTraffic(d packet.Direction, otherWay time.Duration, now units.Time) Reading {
	votes := poll{direction: d}
	for _, h := range e.speaking {
		if h.directed[d].fresh(now) || h.directed[d].latest().at >= h.roundTrip.latest().at {
			votes.add(h, &h.directed[d], 0, now)
		} else {
			votes.add(h, &h.roundTrip, otherWay, now)
		}
	}
	return votes.count(now)
}

func (e *Estimator) readReflectors(otherWay Reading, now units.Time) Reading {
	votes := poll{slack: pingSlack}
	for _, r := range e.reflectors {
		votes.add(nil, &r.roundTrip, otherWay.Delay, now)
	}
	reading := votes.count(now)
	reading.Directed = otherWay.Known
	return reading
}

func (e *Estimator) closeWindows() {
	for _, h := range e.speaking {
		h.directed[packet.Upload].windowOpen = false
		h.directed[packet.Download].windowOpen = false
		h.roundTrip.windowOpen = false
	}
	for _, r := range e.reflectors {
		r.roundTrip.windowOpen = false
	}
}
