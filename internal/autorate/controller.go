// Package autorate keeps each direction's rate just below a capacity that it is not told.
//
// A Tuner gathers evidence of the line's queue, from the traffic or else by probes, and
// hands it to a Controller for each direction. While a queue stands outside, the line
// works flat out, so what it delivers is its capacity. The controller goes straight
// below that until the queue has drained. Otherwise it raises the rate while the shaper
// is the limit: the more gently, the more often it has met the same capacity.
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

// Step is how often the rates should be adjusted while traffic flows. It is about a round trip to a nearby server.
const Step = 25 * time.Millisecond

const fullPacket units.Bytes = 1514

// Range bounds the rate.
type Range struct {
	Min, Max units.Rate
}

// Start returns the first rate. It is high: a rate that is too high shows at
// once, as a queue, whereas TCP takes many seconds to outgrow a low one.
func (r Range) Start() units.Rate { return r.clamp(units.Gbit) }

func (r Range) clamp(rate units.Rate) units.Rate { return max(min(rate, r.Max), r.Min) }

// Observation is one direction at one time.
type Observation struct {
	Counts
	Queue pathdelay.Reading
	// Bulk is set while large packets flow. Mere acknowledgements suffer from a queue, and do not cause it.
	Bulk bool
	// Ambiguous is set if the queue may just as well be the other direction's.
	Ambiguous bool
	// OnlyPeer is the remote end of all the recent bulk traffic, or zero if there are several.
	OnlyPeer packet.Addr
	// Pause is the longest time without a large packet that has ended since the last observation.
	Pause time.Duration
}

// Controller steers the rate of one direction.
type Controller struct {
	limits Range
	gauge  gauge
	state  State
	rate   units.Rate

	// capacity is what the line delivered while a queue last stood, or 0 if none has.
	capacity units.Rate
	// agreed counts the episodes in a row that have found the same capacity.
	agreed int
	// volatility is a moving average of the share by which it changes from one episode to the next.
	volatility float64
	// witness is the only host that the capacity was measured with, or zero.
	witness packet.Addr
	// doubted is set once others have traffic. The capacity may have been that host's own.
	doubted bool
	// stalling repeats the latest reading.
	stalling bool
	// proven is the capacity, or the most that the line has carried without a queue since.
	proven units.Rate
	// peak is the most that has passed in a second.
	peak units.Rate
	// episode is nil while there is no queue.
	episode *episode
	// signals is the shaper's count of drops and marks, which last changed at signalled.
	signals   qdisc.Packets
	signalled units.Time
	// evidenceAt is when the queue was last known.
	evidenceAt units.Time
}

// New returns a controller that knows nothing of the line.
func New(d packet.Direction, limits Range) *Controller {
	return &Controller{limits: limits, gauge: gauge{direction: d}, rate: limits.Start()}
}

// SetRange changes the bounds, and keeps what has been learnt.
func (c *Controller) SetRange(limits Range) {
	c.limits = limits
	c.rate = limits.clamp(c.rate)
}

// Rate returns the rate to shape to.
func (c *Controller) Rate() units.Rate { return c.rate }

// State returns what there is to show.
func (c *Controller) State() State {
	state := c.state
	state.Min, state.Max = c.limits.Min, c.limits.Max
	if c.capacity != 0 {
		state.Capacity = c.proven
	}
	return state
}

// carried returns what has passed in the last second.
func (c *Controller) carried(now units.Time) units.Rate {
	return units.RateOf(c.gauge.recent(now, time.Second).Bytes, time.Second)
}

// limited reports whether the shaper is what holds the traffic back.
func (c *Controller) limited(now units.Time) bool {
	return now.Sub(c.signalled) < signalLasts || c.carried(now) > c.rate.Scale(limiting)
}

// Update adjusts the rate. It returns true if the delay has proved not to be a
// queue, so that its measurer should take it as the path's own.
func (c *Controller) Update(o Observation) (notAQueue bool) {
	c.state.Evidence = o.Queue.Known && !o.Queue.Unproven
	c.stalling = o.Queue.Stalling
	if c.witness != (packet.Addr{}) && o.OnlyPeer != c.witness {
		c.doubted = true
	}
	if o.Signals != c.signals {
		c.signals, c.signalled = o.Signals, o.Now
	}
	threshold := c.threshold()
	quiet := o.Now.Sub(c.gauge.lastNews)
	news := c.gauge.record(o, threshold/3)
	if c.episode == nil && !c.limited(o.Now) {
		c.gauge.notePause(o, threshold)
	}
	c.peak = max(c.peak, c.carried(o.Now))
	if o.Queue.Known {
		c.evidenceAt = o.Now
	}

	switch {
	case !news:
		c.goOnWithout(o, quiet)
	case o.Queue.Sinking && c.episode != nil && c.episode.cut:
		c.set(min(c.rate, c.capacity.Scale(sinkingCut)), Queue)
	case o.Queue.Delay > threshold:
		return c.drain(o, threshold)
	case o.Queue.Delay > threshold/2 && c.episode == nil && c.hover(o):
	case o.Queue.Delay > threshold/2 && c.episode != nil:
	case c.episode != nil:
		c.settle()
	default:
		const longestStep = 8 * Step
		c.raise(o.Now, o.Queue, min(quiet, longestStep))
	}
	return false
}

// goOnWithout handles a step without a new reading.
func (c *Controller) goOnWithout(o Observation, quiet time.Duration) {
	if c.episode != nil && quiet > 2*trialAfter {
		c.settle() // the traffic has ended, and its queue with it
	}
	// A rate that was never cut has nothing to recover from, and raising it could bury the first evidence in a queue.
	if c.capacity != 0 && o.Now.Sub(c.evidenceAt) > searchAfter && c.limited(o.Now) {
		c.raise(o.Now, pathdelay.Reading{Passed: o.Now}, Step)
	}
}

func (c *Controller) set(rate units.Rate, reason Reason) {
	rate = c.limits.clamp(rate)
	if rate == c.rate {
		return
	}
	if c.state.Reason != reason {
		c.state.Changes[reason]++
	}
	c.rate = rate
	c.state.Reason = reason
}
