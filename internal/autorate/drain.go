package autorate

import (
	"math"
	"slices"
	"time"

	"aqmd/units"
)

// How a queue is drained.
const (
	// drainScale is the time in which a cut is meant to drain the queue: a few round trips.
	drainScale = 200 * time.Millisecond
	// deepestCut is the least share of the capacity. Below it TCP times out, and takes seconds to recover.
	deepestCut = 0.4
	// lightCut is the most, since a measured capacity can be a few percent too high.
	lightCut = 0.93
	// sinkingCut is the share while a queue of unknown length drains. It takes a second to drain 250 ms.
	sinkingCut = 0.75
	// cruise is the share of the capacity that the rate goes to once the queue has gone.
	cruise = 0.96
	// On a radio it is at least radioReturn of the rate before the queue, since most dips are brief.
	radioReturn = 0.5
	// On a line that has never carried slowLine it is less, down to slowestCruise.
	slowLine      = 12 * units.Mbit
	slowestCruise = 0.88
)

// How a queue is told from other delay.
const (
	// A fall to less than the share collapse of the capacity is a stall, unless it outlasts longestStall.
	// Radios stall for up to a second at a hand-over.
	collapse     = 0.1
	longestStall = 1500 * time.Millisecond
	// trialAfter is how long cuts may fail to lower a delay, beyond twice the delay, before it is put on trial.
	trialAfter = 500 * time.Millisecond
	// The rate is then halved for trialTime, beyond twice the delay. No queue on this line can outlast that.
	trialTime = 250 * time.Millisecond
	// stuckShare of its peak is where a delay counts as not lowered.
	stuckShare = 0.75
	// floodFactor times the rate still arriving shows senders that ignore drops, and so a real queue.
	floodFactor = 1.5
	// blameBothAfter is how long a queue that may be the other direction's is left to that direction.
	blameBothAfter = 600 * time.Millisecond
)

// episode is a time with a queue outside.
type episode struct {
	began units.Time
	// peak is the longest delay so far.
	peak time.Duration
	// rate and capacity are the controller's from before the episode.
	rate, capacity units.Rate
	// measured is the latest capacities that the cuts went by.
	measured []units.Rate
	// cut is set once the rate has been cut.
	cut bool
	// verdictAt is when the running trial ends, or 0 if there is none.
	verdictAt units.Time
	// flood is set if a trial has shown a line that is full whatever the shaper does.
	flood bool
}

// drain handles a reading that shows a queue.
func (c *Controller) drain(o Observation, threshold time.Duration) (notAQueue bool) {
	measured, ok := c.gauge.capacity()
	if !ok || !o.Bulk {
		return false
	}
	if c.episode == nil {
		if c.mayBeWobble(o, threshold) || o.Ambiguous && c.keepsUp(measured) {
			return false
		}
		c.episode = &episode{began: o.Now, rate: c.rate, capacity: c.capacity}
	}
	e, delay := c.episode, o.Queue.Delay
	e.peak = max(e.peak, delay)
	age := o.Now.Sub(e.began)
	if measured < e.capacity.Scale(collapse) && age < longestStall {
		return false
	}

	stuck := float64(delay) > stuckShare*float64(e.peak)
	switch {
	case !stuck:
		e.verdictAt = 0
	case e.flood:
	case e.verdictAt == 0 && e.cut && age > trialAfter+2*e.peak:
		e.verdictAt = o.Now.Add(trialTime + 2*delay)
		c.set(min(c.rate, c.capacity/2, measured/2), Queue)
		return false
	case o.Now < e.verdictAt:
		return false
	case e.verdictAt != 0 && measured > c.rate.Scale(floodFactor):
		e.flood = true
	case e.verdictAt != 0:
		c.acquit()
		return true
	}
	c.cut(measured, delay)
	c.witness, c.doubted = o.OnlyPeer, false
	return false
}

// mayBeWobble reports whether a delay is too slight or too brief to act on, for traffic
// that is light. Such traffic says little about the capacity, and must not cap the line.
func (c *Controller) mayBeWobble(o Observation, threshold time.Duration) bool {
	light := c.capacity == 0 || c.carried(o.Now) < c.capacity/2
	return light && (o.Queue.Delay < 2*threshold || c.gauge.stoodFor() < longSpan/3)
}

// keepsUp reports whether this direction is an unlikely cause of a young queue: the line
// delivers all that the shaper lets by, and that is less than the line has carried before.
func (c *Controller) keepsUp(measured units.Rate) bool {
	return c.rate < c.capacity && measured > c.rate.Scale(cruise) && c.gauge.queuedFor() < blameBothAfter
}

// cut goes below the capacity, the further the longer the queue is.
func (c *Controller) cut(measured units.Rate, delay time.Duration) {
	e := c.episode
	const keptMeasurements = 64
	e.measured = append(e.measured[max(len(e.measured)+1-keptMeasurements, 0):], measured)
	// One measurement of a slow line rests on a few packets, and can be out by half.
	if c.slowness() > 2 && c.wildness() == 0 {
		measured = units.Percentile(slices.Clone(e.measured), 0.5)
	}
	c.learn(measured)
	e.cut = true
	// A radio's short dip mostly ends by itself, and TCP would be slow to come back from a cut. So there it is squared.
	depth := math.Pow(float64(delay)/float64(drainScale), 1+c.wildness())
	share := min(max(1-depth, deepestCut), lightCut)
	if e.flood {
		share = lightCut // a deeper cut would only add to the harm
	}
	c.set(min(c.capacity.Scale(share), e.rate), Queue)
}

// acquit undoes an episode whose delay was no queue.
func (c *Controller) acquit() {
	c.learn(c.episode.capacity)
	c.set(c.episode.rate, FalseAlarm)
	c.episode = nil
	c.gauge.standing = nil
}

func (c *Controller) learn(capacity units.Rate) {
	c.capacity, c.proven = capacity, capacity
}

// hover handles a delay that is too short to drain, and reports whether the rate must be held.
// It learns from such a queue, so that the rate does not stay far above the line's.
func (c *Controller) hover(o Observation) (hold bool) {
	const mostFall = 0.85 // a lower figure is more likely that of light traffic
	measured, ok := c.gauge.capacity()
	if !ok || c.capacity == 0 || c.gauge.stoodFor() <= longSpan/2 {
		return true
	}
	if measured > c.proven.Scale(mostFall) && o.Bulk {
		c.learn(measured)
		c.set(min(c.rate, measured.Scale(furthestProbe)), Queue)
	}
	// A delay that stays this short for long is the line's jitter.
	return c.gauge.queuedFor() < 2*longSpan
}

// settle ends an episode.
func (c *Controller) settle() {
	e := c.episode
	c.episode = nil
	if !e.cut {
		return
	}
	if e.capacity != 0 {
		c.compare(e.capacity)
	}
	share := max(1-(1-cruise)*c.slowness(), slowestCruise)
	c.set(max(c.capacity.Scale(share), e.rate.Scale(radioReturn*c.wildness())), Drained)
}
