// Package autorate keeps each direction's rate just below a capacity that it is not told.
//
// A Tuner gathers evidence of the line's queue, from the traffic or else by probes, and
// hands it to a Controller for each direction. While a queue stands outside, the line
// works flat out, so what it delivers is its capacity. The controller goes straight
// below that until the queue has drained. Otherwise it raises the rate while the shaper
// is the limit: the more gently, the more often it has met the same capacity. A line
// that drops without queueing shows its capacity by TCP's repeats.
//
// The code is passive, and is handed the time.
package autorate

import (
	"time"

	"aqmd/internal/autorate/pathdelay"
	"aqmd/packet"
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
	// Waits is set while it is the other direction's turn to raise its rate.
	Waits bool
	// Newcomer is set if a remote host has just begun bulk traffic.
	Newcomer bool
	// Loss is the window that has just ended, or nil.
	Loss *LossWindow
	// Pause is the longest time without a large packet that has ended since the last observation.
	Pause time.Duration
}

// Controller steers the rate of one direction.
type Controller struct {
	limits Range
	gauge  gauge
	state  State
	rate   units.Rate

	// phase lasts until the deadline, unless the evidence ends it sooner.
	phase    phase
	deadline units.Time
	// Each of these belongs to its phases.
	episode episode
	search  search
	policer policer
	// guarded is the rate that the latest guarding reached.
	guarded units.Rate

	nature
}

// New returns a controller that knows nothing of the line.
func New(d packet.Direction, limits Range) *Controller {
	c := &Controller{limits: limits, gauge: gauge{direction: d}, rate: limits.Start()}
	c.rest()
	return c
}

// SetRange changes the bounds, and keeps what has been learnt.
func (c *Controller) SetRange(limits Range) {
	c.limits = limits
	c.rate = limits.clamp(c.rate)
}

// Rate returns the rate to shape to.
func (c *Controller) Rate() units.Rate { return c.rate }

// State returns what there is to show, but for Evidence and Blind, which Tuner.State adds.
func (c *Controller) State() State {
	state := c.state
	state.Min, state.Max = c.limits.Min, c.limits.Max
	state.Policed = c.phase == policed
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
	return c.gauge.signalling(now) || c.carried(now) > c.rate.Scale(limiting)
}

// dropsForRate reports whether the shaper's drops can be for the rate, and not only for a class's cap.
func (c *Controller) dropsForRate(now units.Time) bool {
	return c.gauge.offeredRate(now, overloadSpan) > c.rate.Scale(leastSignalling)
}

// Update adjusts the rate. It returns true if the present delays
// are no queue on the line, so that their measurer should take them as the paths' own.
func (c *Controller) Update(o Observation) (rebase bool) {
	c.stalling = o.Queue.Stalling
	threshold := c.threshold()
	quiet := o.Now.Sub(c.gauge.lastNews)
	news := c.gauge.record(o, threshold/3)
	// On a radio a pause is more likely the line's own, with a queue behind it.
	if !c.phase.inEpisode() && !c.limited(o.Now) && c.wildness() == 0 {
		c.gauge.notePause(o, threshold)
	}
	c.peak = max(c.peak, c.carried(o.Now))

	if o.Queue.Refuted && c.phase.inEpisode() {
		c.undoEpisode(o.Now)
	}
	if (c.phase == probing || c.phase == searching && !c.search.stale) && c.hasNewOverload(o) {
		c.beginSearch(o.Now, true)
	}
	c.guardCalls(o.Now)
	c.heedArrivals(o.Now)
	if news {
		c.heedQueue(o, threshold, quiet)
	} else {
		c.goOnWithout(o.Now)
	}
	c.heedLoss(o)
	if o.Now < c.deadline {
		return false
	}
	return c.expire(o, threshold)
}

// heedQueue handles a new reading, which has come after a quiet time.
func (c *Controller) heedQueue(o Observation, threshold, quiet time.Duration) {
	// A queue that hides in the floors shows only once the rest has drained, and so after the episode has ended.
	if c.phase == probing && o.Queue.Sank > threshold/2 && o.Bulk && c.episode.hasCut() {
		c.awaitProgress(o.Now)
	}
	inEpisode := c.phase.inEpisode()
	if inEpisode {
		c.noteProgress(o)
	}
	switch delay := o.Queue.Delay; {
	case inEpisode && o.Queue.Sinking() && c.episode.hasCut():
		c.set(min(c.rate, c.capacity.Scale(sinkingCut)), Queue)
	case delay > threshold:
		c.drain(o, threshold)
	case inEpisode && delay > threshold/2:
	case inEpisode:
		c.settle(o.Now)
	case delay > threshold/2 && c.hover(o):
	case o.Waits && (c.phase == probing || c.phase == searching):
		c.deadline = c.deadline.Add(quiet)
	default:
		c.raise(o.Now, o.Queue, quiet)
	}
}

// goOnWithout handles a step without a new reading.
func (c *Controller) goOnWithout(now units.Time) {
	// A rate that was never cut has nothing to recover from, and raising it could bury the first evidence in a queue.
	if c.capacity == 0 || c.phase.inEpisode() || !c.limited(now) {
		return
	}
	blindFor := now.Sub(c.gauge.knownAt)
	if blindFor > 0 && c.lagsBehind(now) {
		c.search.urgent = true
	}
	if blindFor > blindAfter || blindFor > 0 && c.phase == searching && c.search.urgent {
		c.raise(now, pathdelay.Reading{Passed: now}, Step)
	}
}

// startOver forgets a capacity that may have been a server's.
func (c *Controller) startOver(now units.Time) {
	c.restore(now, c.rate, 0)
	c.gauge.standing = nil
}

// restore undoes a cut that had no ground. Without a capacity, nothing is held back.
func (c *Controller) restore(now units.Time, rate, capacity units.Rate) {
	if capacity == 0 {
		rate = max(rate, c.limits.Start())
	}
	c.learn(capacity)
	c.set(rate, FalseAlarm)
	c.beginSearch(now, true)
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
