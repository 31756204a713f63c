package autorate

import (
	"math"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// How a capacity is found that has risen.
const (
	// A search raises the rate by firstSearch a second. That doubles in each searchDoubles, up to fastestSearch.
	firstSearch   = 0.1
	searchDoubles = 500 * time.Millisecond
	fastestSearch = 2.0
	// searchLead is how far the rate may run ahead of the traffic.
	searchLead = 1.25

	// Traffic that stays at leastOverload times the rate for two overloadSpans cannot slow down, as TCP would have.
	leastOverload = 1.1
	overloadSpan  = 200 * time.Millisecond
	// An overload of surge times that of the latest episode is new traffic's, whichever host it goes to.
	surge = 2
	// overloadCatchUp is how many times in a second the rate then makes up what it lacks.
	overloadCatchUp = 3

	// disproof times the capacity is more than an error of measurement.
	disproof = 1.25
)

// search is a time in which the shaper is the limit, and meets no queue.
type search struct {
	// lasted leaves out the moments in which it was not the limit.
	lasted time.Duration
	// stale is set if the capacity is old or disproved.
	stale bool
	// urgent is set once it has then met traffic that cannot slow down. It goes on without evidence.
	urgent bool
}

func (c *Controller) prolongSearch(now units.Time, elapsed time.Duration) {
	c.search.lasted += elapsed
	c.enter(searching, now.Add(restAfter))
}

// searchSpeed returns the share by which the rate rises in a second.
func (c *Controller) searchSpeed(now units.Time) float64 {
	speed := min(firstSearch*math.Exp2(float64(c.search.lasted)/float64(searchDoubles)), fastestSearch)
	// A slow line's search has begun late and gently, and must now make up for that.
	if c.peak < slowLine && c.rate > c.capacity.Scale(outgrown) {
		speed = fastestSearch
	}
	if c.lagsBehind(now) {
		speed += overloadCatchUp * (c.overload(now)*searchLead - 1)
	}
	return speed
}

// lagsBehind reports whether a stale capacity holds back traffic that cannot slow down.
// Near a fresh capacity, an overload is just what the shaper is there to stop.
func (c *Controller) lagsBehind(now units.Time) bool {
	return c.search.stale && c.overload(now) > leastOverload
}

// overload returns how many times the rate the traffic has been in each of the last two spans.
func (c *Controller) overload(now units.Time) float64 {
	const fewestPackets = 30 // one more or less then does not look like an overload
	span := min(max(overloadSpan, c.rate.TimeFor(fewestPackets*fullPacket)), 2*overloadSpan)
	offered := min(c.gauge.offeredRate(now, span), c.gauge.offeredRate(now.Add(-span), span))
	return offered.Mbps() / c.rate.Mbps()
}

// hasNewOverload reports whether there is traffic that cannot slow down, and that has not met the line's queue.
// That is worth a look beyond the capacity, which may be out of date, or only that of other hosts' paths.
func (c *Controller) hasNewOverload(o Observation) bool {
	overload := c.overload(o.Now)
	return o.Newcomer && overload > leastOverload || overload > surge*max(c.episode.overload, 1)
}

// heedArrivals gives up a download's capacity that the line has plainly exceeded. That needs no reading.
func (c *Controller) heedArrivals(now units.Time) {
	if c.gauge.direction != packet.Download || c.capacity == 0 || c.phase.inEpisode() {
		return
	}
	const fewestPackets = 20 // one more or less is then far from a disproof
	span := min(max(overloadSpan, c.proven.TimeFor(fewestPackets*fullPacket)), time.Second)
	if c.policer.rate != 0 {
		span = time.Second // a policer lets bursts by
	}
	arrivals := c.gauge.offeredRate(now, span)
	if arrivals < c.proven.Scale(disproof) {
		return
	}
	c.proven, c.policer.rate = arrivals, 0
	c.set(max(c.rate, arrivals.Scale(furthestProbe)), Room)
	if c.phase != searching {
		c.beginSearch(now, true)
	}
}
