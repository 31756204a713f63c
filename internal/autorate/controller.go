// Package autorate keeps a direction's rate just below a capacity that it is not told.
//
// While a queue stands outside, the line works flat out, so what it delivers is
// its capacity. The controller goes straight below that until the queue has
// drained. Otherwise it raises the rate while the shaper is the limit: gently
// near the last capacity, and fast once the line has shown that it carries more.
//
// The code is passive, and is handed the time.
package autorate

import (
	"time"

	"aqmd/internal/autorate/pathdelay"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// Step is how often Update should be called while traffic flows.
const Step = 25 * time.Millisecond

const (
	// A queue counts from tolerated, or from three packets' time on a slow line.
	tolerated = 6 * time.Millisecond
	// A queue of drainScale would be answered with no rate at all, were it not for deepestCut.
	drainScale           = 200 * time.Millisecond
	deepestCut, lightCut = 0.4, 0.93
	cruise               = 0.96
	// The shaper is the limit while the line carries this much of the rate, and for a while after it has signalled.
	limiting, signalLasts = 0.9, 200 * time.Millisecond

	// Near the capacity the rate rises by fastestProbe a second. That slows
	// once the capacity has held for calmAfter, so that a steady line stays quiet.
	fastestProbe, slowestProbe = 0.25, 0.03
	calmAfter                  = 15 * time.Second
	// moved is the change of capacity that counts as one.
	moved = 0.15
	// That stops at furthestProbe times what the line is known to carry.
	furthestProbe = 1.08
	// While the traffic grows beyond that, the rate runs ahead of it by twice its growth in growthSpan, up to mostHeadroom.
	growing, mostHeadroom, growthSpan = 1.04, 0.5, 400 * time.Millisecond

	// A collapse to under a tenth that lasts less than longestStall is a stall.
	collapse     = 0.1
	longestStall = 1500 * time.Millisecond
	// A delay that cuts have not lowered after patience is put on trial: the rate
	// is halved for trialTime, which a queue on this line cannot outlast.
	patience, trialTime = 500 * time.Millisecond, 250 * time.Millisecond

	fullPacket units.Bytes = 1514
)

// Range bounds the rate.
type Range struct {
	Min, Max units.Rate
}

// Start returns the first rate. It is high: a rate that is too high shows at
// once, as a queue, whereas TCP takes many seconds to outgrow a low one.
func (r Range) Start() units.Rate { return max(min(r.Max, units.Gbit), r.Min) }

// Observation is one direction at one time.
type Observation struct {
	Now   units.Time
	Queue pathdelay.Reading
	// Line counts what has entered the line (upload) or left it (download), in bytes with framing.
	Line qdisc.Tally
	// Signals counts the shaper's own drops and marks.
	Signals qdisc.Packets
}

// episode is a time with a queue outside.
type episode struct {
	began units.Time
	peak  time.Duration
	// rate and capacity are those from before.
	rate, capacity units.Rate
	cut            bool
	// verdictAt is 0 before a trial. flood is set if one showed a line that is full whatever we do.
	verdictAt units.Time
	flood     bool
}

// Controller is that of one direction.
type Controller struct {
	limits Range
	gauge  gauge
	state  State

	rate units.Rate
	// capacity is the last that was measured, or 0. It has been about the same since steady.
	capacity units.Rate
	steady   units.Time
	// proven trails what the line has carried without a queue since then.
	proven    units.Rate
	episode   *episode
	signals   qdisc.Packets
	signalled units.Time
}

// New returns a controller that knows nothing of the line.
func New(d packet.Direction, limits Range) *Controller {
	return &Controller{limits: limits, gauge: gauge{direction: d}, rate: limits.Start()}
}

// SetRange changes the bounds, and keeps what has been learnt.
func (c *Controller) SetRange(limits Range) {
	c.limits, c.rate = limits, min(max(c.rate, limits.Min), limits.Max)
}

// Rate returns the rate to shape to.
func (c *Controller) Rate() units.Rate { return c.rate }

// State returns what there is to show.
func (c *Controller) State() State {
	state := c.state
	if state.Min, state.Max = c.limits.Min, c.limits.Max; c.capacity != 0 {
		state.Capacity = c.proven
	}
	return state
}

// Update adjusts the rate. It returns true if the delay has proved not to be a
// queue, so that its measurer should take it as the path's own.
func (c *Controller) Update(o Observation) (rebase bool) {
	const packetsTolerated = 3
	speed := c.rate
	if c.episode != nil && c.episode.cut {
		speed = c.capacity
	}
	threshold := max(tolerated, speed.TimeFor(packetsTolerated*fullPacket))
	quiet := o.Now.Sub(c.gauge.lastNews)
	c.state.Evidence = o.Queue.Known
	if o.Signals != c.signals {
		c.signals, c.signalled = o.Signals, o.Now
	}

	switch {
	case !c.gauge.record(o, threshold/3):
		if c.episode != nil && quiet > 2*patience {
			c.settle() // the traffic has ended, and its queue with it
		}
	case o.Queue.Delay > threshold:
		return c.drain(o, threshold)
	case o.Queue.Delay > threshold/2:
		c.hover(o.Now)
	case c.episode != nil:
		c.settle()
	default:
		c.raise(o, min(quiet, 8*Step))
	}
	return false
}

func (c *Controller) set(rate units.Rate, reason Reason) {
	if rate = min(max(rate, c.limits.Min), c.limits.Max); rate != c.rate {
		if c.state.Reason != reason {
			c.state.Changes[reason]++
		}
		c.rate, c.state.Reason = rate, reason
	}
}

func (c *Controller) drain(o Observation, threshold time.Duration) (rebase bool) {
	measured, ok := c.gauge.capacity()
	if !ok || !c.gauge.recent(o.Now, 10*Step).Bulk() {
		return false
	}
	if c.episode == nil {
		// Light traffic says little about the capacity, and a wobble in its delay must not cap the line at it.
		lately := units.RateOf(c.gauge.recent(o.Now, time.Second).Bytes, time.Second)
		if light := c.capacity == 0 || lately < c.capacity/2; light && (o.Queue.Delay < 2*threshold || c.gauge.stoodFor() < longSpan/3) {
			return false
		}
		c.episode = &episode{began: o.Now, rate: c.rate, capacity: c.capacity}
	}
	e, delay := c.episode, o.Queue.Delay
	age := o.Now.Sub(e.began)
	if e.peak = max(e.peak, delay); measured < e.capacity.Scale(collapse) && age < longestStall {
		return false
	}

	stuck := delay > e.peak*3/4
	switch {
	case !stuck:
		e.verdictAt = 0
	case e.flood:
	case e.verdictAt == 0 && e.cut && age > patience+2*e.peak:
		e.verdictAt = o.Now.Add(trialTime + 2*delay)
		c.set(min(c.rate, c.capacity/2, measured/2), Queue)
		return false
	case o.Now < e.verdictAt:
		return false
	case e.verdictAt != 0:
		// A line with a real queue goes on delivering more than we now let by.
		if e.flood = measured > c.rate.Scale(1.5); !e.flood {
			c.learn(e.capacity, o.Now)
			c.set(e.rate, FalseAlarm)
			c.episode, c.gauge.standing = nil, nil
			return true
		}
	}
	c.learn(measured, o.Now)
	factor := min(max(1-float64(delay)/float64(drainScale), deepestCut), lightCut)
	if e.cut = true; e.flood {
		factor = lightCut
	}
	c.set(min(c.capacity.Scale(factor), e.rate), Queue)
	return false
}

func (c *Controller) learn(capacity units.Rate, now units.Time) {
	if capacity < c.capacity.Scale(1-moved) || capacity > c.capacity.Scale(1+moved) {
		c.steady = now
	}
	c.capacity, c.proven = capacity, capacity
}

// hover learns from a queue that is too short to drain, so that the rate does not stay far above the line's.
func (c *Controller) hover(now units.Time) {
	measured, ok := c.gauge.capacity()
	if ok && c.capacity != 0 && c.episode == nil && c.gauge.stoodFor() > longSpan/2 && measured > c.proven.Scale(1-moved) && c.gauge.recent(now, longSpan).Bulk() {
		c.learn(measured, now)
		c.set(min(c.rate, measured.Scale(furthestProbe)), Queue)
	}
}

func (c *Controller) settle() {
	if c.episode.cut {
		c.set(c.capacity.Scale(cruise), Drained)
	}
	c.episode = nil
}

func (c *Controller) raise(o Observation, elapsed time.Duration) {
	const fewestPackets = 40
	carried := c.gauge.delivered(o.Queue, min(max(6*Step, c.rate.TimeFor(fewestPackets*fullPacket)), time.Second))
	growth := carried.Mbps() / c.proven.Mbps()
	if growth > 1 {
		c.proven += (carried - c.proven).Scale(float64(elapsed) / float64(growthSpan))
	}
	switch {
	case growth > growing:
		c.set(max(c.rate, min(carried, c.rate).Scale(1+min(2*(growth-1), mostHeadroom))), Room)
	case carried > c.rate.Scale(limiting), o.Now.Sub(c.signalled) < signalLasts:
		speed := min(max(fastestProbe*float64(calmAfter)/float64(o.Now.Sub(c.steady)+1), slowestProbe), fastestProbe)
		c.set(max(c.rate, min(c.rate.Scale(1+speed*elapsed.Seconds()), c.proven.Scale(furthestProbe))), Probe)
	}
}
