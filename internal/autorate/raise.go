package autorate

import (
	"time"

	"aqmd/internal/autorate/pathdelay"
	"aqmd/units"
)

// How the rate is raised.
const (
	// The shaper is the limit while the line carries the share limiting of the rate. TCP's sawtooth stays above that.
	limiting = 0.9
	// It is also the limit for signalLasts after it has dropped or marked a packet: two of CoDel's intervals.
	signalLasts = 200 * time.Millisecond
	// Below the share leastSignalling of the rate, the drops are those of a class's cap.
	leastSignalling = 0.5

	// fastestProbe is the rise in a second near a capacity that has just moved. It keeps up with a fading radio.
	fastestProbe = 0.25
	// radioProbe is added on a radio, whose capacity can double within a second.
	radioProbe = 0.75
	// slowestProbe is the rise near one that holds. It meets a queue about once in a second and a half.
	slowestProbe = 0.06
	// A rate of beyondCapacity times the capacity would have met a queue by then, so the capacity has moved.
	beyondCapacity = 1.03
	// A slow line is no longer treated as one from outgrown times its capacity.
	outgrown = 1.35
	// sameCapacity is how far two measurements of a steady line differ.
	sameCapacity = 0.05
	// furthestProbe bounds the rate, as a multiple of what the line is known to carry.
	furthestProbe = 1.08

	// growing is how far the traffic must exceed what the line was known to carry, to show that there is room.
	growing = 1.04
	// The rate then runs ahead of the traffic by twice its growth in growthSpan, which is what TCP can follow.
	growthSpan = 400 * time.Millisecond
	// mostHeadroom bounds that lead, and so the queue when the room ends.
	mostHeadroom = 0.5

	// blindAfter is how long there must be no evidence before a shaper that is the limit raises its rate without.
	// It outlasts a stall.
	blindAfter = 2 * time.Second
	// mostHalvings of the rise's speed take it below slowestProbe.
	mostHalvings = 8
)

// raise handles a reading that shows no queue, and has come after a quiet time.
func (c *Controller) raise(now units.Time, reading pathdelay.Reading, quiet time.Duration) {
	if c.phase.belowPolicer() {
		return
	}
	const (
		longestStep   = 16 * Step // so that sparse readings raise the rate more slowly
		shortestSpan  = 6 * Step  // several round trips, so that TCP's bursts even out
		fewestPackets = 40        // one more or less is then too little to look like growth
	)
	elapsed := min(quiet, longestStep)
	span := min(max(shortestSpan, c.rate.TimeFor(fewestPackets*fullPacket)), time.Second)
	carried := c.gauge.delivered(reading, span)
	growth := carried.Mbps() / c.proven.Mbps()
	if growth > 1 {
		c.proven += (carried - c.proven).Scale(float64(elapsed) / float64(growthSpan))
	}
	nearPolicer := c.rate < c.policer.rate.Scale(policerBurst)
	if c.rate > c.capacity.Scale(beyondCapacity) && !nearPolicer {
		c.agreed = 0
	}
	switch {
	case nearPolicer && c.limited(now):
		// What a policer lets by beyond its rate is a burst, and no room.
		c.probe(now, c.policer.rate.Scale(policerBurst), elapsed)
	case c.phase == searching && c.lagsBehind(now):
		c.probe(now, c.proven.Scale(furthestProbe), elapsed)
	case growth > 1+(growing-1)*c.coarseness():
		headroom := min(2*(growth-1), mostHeadroom)
		c.set(max(c.rate, min(carried, c.rate).Scale(1+headroom)), Room)
	case c.gauge.signalling(now) && carried > c.rate.Scale(leastSignalling):
		// TCP that is told to slow down does not show by itself that there is room.
		c.probe(now, max(c.proven.Scale(furthestProbe), carried.Scale(1+mostHeadroom)), elapsed)
	case carried > c.rate.Scale(limiting):
		c.probe(now, c.proven.Scale(furthestProbe), elapsed)
	}
}

// probe raises a rate that is the limit.
func (c *Controller) probe(now units.Time, ceiling units.Rate, elapsed time.Duration) {
	speed := c.probeSpeed()
	if c.phase == resting {
		c.beginSearch(now, true)
	}
	if c.phase == searching {
		c.prolongSearch(now, max(elapsed, c.gauge.gap))
		speed = max(speed, c.searchSpeed(now))
		ceiling = max(ceiling, c.gauge.offeredRate(now, overloadSpan).Scale(searchLead))
	}
	next := min(c.rate.Scale(1+speed*elapsed.Seconds()), ceiling)
	c.set(max(c.rate, next), Probe)
}

// probeSpeed returns the share by which the rate rises in a second. It halves each time that the same capacity is met.
func (c *Controller) probeSpeed() float64 {
	return max(fastestProbe/float64(int(1)<<min(c.agreed, mostHalvings))/c.slowness(), slowestProbe) + radioProbe*c.wildness()
}
