package autorate

import (
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// A video call that is squeezed once can take half a minute to come back. So the upload is steered more gently
// while it has one. The download is not: its queue drains only as the senders slow down, which can take the whole cut.

const (
	// A cut leaves roomForCalls times what calls were sending, since they get three quarters of the rate and come in bursts.
	// It does so up to the share cutBesideCalls of the capacity.
	roomForCalls   = 1.5
	cutBesideCalls = 0.8

	// Before the capacity is known, other traffic that jumps is held to guardFactor times what the line has carried.
	// It rises from there as the readings allow, and is let go after guardLasts.
	guardFactor = 2
	guardLasts  = time.Second
	// That is only for a call that has sent leastVideo for callSettles. A voice needs no
	// guard, and a new call tries the line with bursts that are not yet known as its own.
	leastVideo  = 500 * units.Kbit
	callSettles = 3 * time.Second
	// guardSpan is two steps, so that one late step does not look like a jump.
	guardSpan = 2 * Step
)

// callRate returns what calls have sent in the last second of an upload, and 0 for a download.
func (c *Controller) callRate(now units.Time) units.Rate {
	if c.gauge.direction != packet.Upload {
		return 0
	}
	return rateIn(c.gauge.calls, now, time.Second)
}

// leastForCalls returns the deepest cut of an episode.
func (c *Controller) leastForCalls() units.Rate {
	return min(c.episode.calls.Scale(roomForCalls), c.capacity.Scale(cutBesideCalls))
}

// guardCalls keeps the slow start of new flows from filling the modem before the first reading is back.
func (c *Controller) guardCalls(now units.Time) {
	if c.capacity != 0 || c.phase != resting {
		return
	}
	calls := c.callRate(now)
	if min(calls, c.callRate(now.Add(-callSettles))) < leastVideo {
		return
	}
	held := max(c.peak.Scale(guardFactor), c.guarded)
	others := c.gauge.offeredRate(now, guardSpan) - rateIn(c.gauge.calls, now, guardSpan)
	if calls+others > held && held < c.rate {
		c.set(held, Start)
		c.enter(guarding, now.Add(guardLasts))
	}
}

// endGuard lets go of traffic that has met no queue.
func (c *Controller) endGuard() {
	c.guarded = c.rate
	c.set(max(c.rate, c.limits.Start()), Start)
	c.rest()
}
