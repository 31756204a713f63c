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
	// stuckShare of its peak is where a delay counts as not lowered yet.
	stuckShare = 0.75
	// After longestEpisode no lowering counts, so a delay that merely wanders comes to trial too.
	longestEpisode = 2 * time.Second
	// blameBothAfter is how long a queue that may be the other direction's is left to that direction.
	blameBothAfter = 600 * time.Millisecond
)

// episode is a time with a queue outside.
type episode struct {
	began units.Time
	// lowered is when the delay last fell, and peak the longest delay since.
	lowered units.Time
	peak    time.Duration
	// longest is the longest delay of all.
	longest time.Duration
	// rate and capacity are the controller's from before the episode.
	rate, capacity units.Rate
	// calls is what calls were sending then.
	calls units.Rate
	// overload is how many times the rate the traffic was at the end.
	overload float64
	// measured is the latest capacities that the cuts went by.
	measured []units.Rate
}

func (e *episode) hasCut() bool { return len(e.measured) > 0 }

// drain handles a reading that shows a queue.
func (c *Controller) drain(o Observation, threshold time.Duration) {
	measured, ok := c.gauge.capacity()
	if !ok || !o.Bulk || c.phase == testingDelay {
		return
	}
	e := &c.episode
	if !c.phase.inEpisode() {
		if c.mayBeWobble(o, threshold) || o.Ambiguous && c.keepsUp(measured, o.Waits) {
			return
		}
		*e = episode{began: o.Now, peak: o.Queue.Delay, rate: c.rate, capacity: c.capacity, calls: c.callRate(o.Now)}
	}
	if stallEnds := e.began.Add(longestStall); measured < e.capacity.Scale(collapse) && o.Now < stallEnds {
		c.enter(stalled, stallEnds)
		return
	}
	if c.phase != draining {
		c.awaitProgress(o.Now)
	}
	c.cut(measured, o.Queue.Delay)
}

// awaitProgress gives the cuts time, from now, to lower the delay.
func (c *Controller) awaitProgress(now units.Time) {
	c.episode.lowered = now
	c.enter(draining, now.Add(trialAfter+c.timeToShow(c.episode.peak)))
}

// timeToShow returns how long a change of the rate may take to show in the readings, behind a queue.
func (c *Controller) timeToShow(queue time.Duration) time.Duration { return 2*queue + 2*c.gauge.gap }

// noteProgress takes a reading within an episode, and moves the deadline.
func (c *Controller) noteProgress(o Observation) {
	e, delay := &c.episode, o.Queue.Delay
	e.peak = max(e.peak, delay)
	e.longest = max(e.longest, e.peak)
	lowered := float64(delay) < stuckShare*float64(e.peak) || o.Queue.Sinking()
	switch {
	case c.phase == stalled:
	case lowered && o.Now.Sub(e.began) < longestEpisode+c.timeToShow(2*e.longest):
		e.peak = delay
		c.awaitProgress(o.Now)
	case c.phase == draining:
		c.awaitProgress(e.lowered)
	}
}

// halve puts a delay on trial that the cuts have not lowered.
func (c *Controller) halve(o Observation) {
	c.set(min(c.rate, c.capacity/2), Queue)
	c.enter(testingDelay, o.Now.Add(trialTime+c.timeToShow(o.Queue.Delay)))
}

// mayBeWobble reports whether a delay is too slight or too brief to act on, for traffic
// that is light. Such traffic says little about the capacity, and must not cap the line.
func (c *Controller) mayBeWobble(o Observation, threshold time.Duration) bool {
	light := c.capacity == 0 || c.carried(o.Now) < c.capacity*3/4
	return light && (o.Queue.Delay < 2*threshold || c.gauge.stoodFor() < longSpan/3)
}

// keepsUp reports whether this direction is an unlikely cause of a young queue: the line
// delivers all that the shaper lets by, and that is no more than the line has carried before.
func (c *Controller) keepsUp(measured units.Rate, waits bool) bool {
	const roughly = 0.8 // the other direction's queue distorts a measurement
	deliversAll := c.rate < c.capacity && measured > c.rate.Scale(cruise) || waits && measured > c.rate.Scale(roughly)
	return deliversAll && c.gauge.queuedFor() < blameBothAfter
}

// cut goes below the capacity, the further the longer the queue is.
func (c *Controller) cut(measured units.Rate, delay time.Duration) {
	e := &c.episode
	const keptMeasurements = 64
	e.measured = append(e.measured[max(len(e.measured)+1-keptMeasurements, 0):], measured)
	// One measurement of a slow line rests on a few packets, and can be out by half.
	if c.slowness() > 2 && c.wildness() == 0 {
		measured = units.Percentile(slices.Clone(e.measured), 0.5)
	}
	c.learn(measured)
	// A radio's short dip mostly ends by itself, and TCP would be slow to come back from a cut. So there it is squared.
	depth := math.Pow(float64(delay)/float64(max(drainScale, c.gauge.gap)), 1+c.wildness())
	share := min(max(1-depth, deepestCut), lightCut)
	c.set(min(max(c.capacity.Scale(share), c.leastForCalls()), e.rate), Queue)
}

// undoEpisode undoes an episode whose delay was no queue.
func (c *Controller) undoEpisode(now units.Time) {
	c.restore(now, c.episode.rate, c.episode.capacity)
	c.gauge.standing = nil
}

// hover handles a delay that is too short to drain, and reports whether the rate must be held.
// It learns from such a queue, so that the rate does not stay far above the line's.
func (c *Controller) hover(o Observation) (hold bool) {
	const mostFall = 0.85 // a lower figure is more likely that of light traffic
	measured, ok := c.gauge.capacity()
	if !ok || c.capacity == 0 || c.gauge.stoodFor() <= longSpan/2 {
		return true
	}
	if measured > c.proven.Scale(mostFall) && o.Bulk && !o.Waits {
		c.learn(measured)
		c.set(min(c.rate, measured.Scale(furthestProbe)), Queue)
	}
	// A delay that stays this short for long is the line's jitter.
	return c.gauge.queuedFor() < 2*longSpan
}

// settle ends an episode.
func (c *Controller) settle(now units.Time) {
	e := &c.episode
	c.beginProbing(now)
	if !e.hasCut() {
		return
	}
	if e.capacity != 0 {
		c.compare(e.capacity)
	}
	share := max(1-(1-cruise)*c.slowness(), slowestCruise)
	c.set(max(c.capacity.Scale(share), e.rate.Scale(radioReturn*c.wildness())), Drained)
	e.overload = c.overload(now)
}
