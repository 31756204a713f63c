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
	// Directed is set if the other direction's queue is known not to be part of Delay.
	Directed bool
	// Sinking is set while round trips keep falling below any before them. They were first measured in a queue, which is draining.
	Sinking bool
	// Unproven is set if it rests on echoes that have not been seen to meet the line's queue.
	Unproven bool
	// Passive is set if the traffic itself showed it.
	Passive bool
	// Stalling is set while the line often falls silent for a moment. It is valid even if Known is not.
	Stalling bool
}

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
	for _, d := range packet.Directions {
		var b ballot
		for _, h := range e.speaking {
			b.add(&h.directed[d], 0, h.since, now)
		}
		byTimestamps[d] = b.count()
	}
	for _, d := range packet.Directions {
		readings[d] = e.choose(d, byTimestamps[d].Known, byTimestamps[1-d], now)
		readings[d].Stalling = e.line.silence.frequent(now)
		if readings[d].Known {
			e.Queue[d].Observe(readings[d].Delay)
			e.Lone[d] = readings[d].Lone
		}
	}
	e.closeWindows()
	return readings
}

// choose returns the reading of the best source: the traffic, then probes, then reflectors.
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
	case !traffic.Known:
		return pings
	case ambiguous && probes.Directed:
		return probes
	case traffic.Lone && probes.Known && !probes.Lone && !probes.Unproven:
		return probes
	}
	if ping, pinged := e.latestPing(now); pinged && e.credit[d].overrules(traffic, ping, otherWay.Delay) {
		return pings
	}
	return traffic
}

// readTraffic counts the votes of TCP flows. A bare round trip has both queues in it, so otherWay is taken off those.
func (e *Estimator) readTraffic(d packet.Direction, otherWay time.Duration, now units.Time) Reading {
	var b ballot
	for _, h := range e.speaking {
		if h.directed[d].fresh(now) || h.directed[d].latest().at >= h.roundTrip.latest().at {
			b.add(&h.directed[d], 0, h.since, now)
		} else {
			b.add(&h.roundTrip, otherWay, h.since, now)
		}
	}
	return b.count()
}

func (e *Estimator) readReflectors(otherWay Reading, now units.Time) Reading {
	b := ballot{slack: pingSlack}
	for _, r := range e.reflectors {
		b.add(&r.roundTrip, otherWay.Delay, 0, now)
	}
	reading := b.count()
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
