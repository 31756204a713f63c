package autorate

import (
	"time"

	"aqmd/units"
)

// phase is what the controller is doing. Every phase that holds traffic back ends at a deadline.
type phase uint8

const (
	// resting holds nothing back, and keeps its rate until traffic reaches that.
	resting phase = iota
	// guarding holds new traffic back beside a call, while the capacity is not known.
	guarding
	// probing raises the rate gently towards a capacity that it has just met.
	probing
	// searching raises it ever faster, since that capacity is not where it was.
	searching
	// stalled keeps the rate while the line delivers next to nothing.
	stalled
	// draining stays below the capacity while a queue shrinks.
	draining
	// testingDelay has halved the rate, to learn whether a delay is a queue at all.
	testingDelay
	// testingLoss stays just below what the line delivers, to learn whether a loss is a policer's.
	testingLoss
	// policed stays there, since the loss has ended.
	policed
)

const (
	// probingLasts is beyond the time that a gentle rise takes to meet the capacity again.
	probingLasts = 2500 * time.Millisecond
	// It is the time of probingPackets on a line that takes longer to show a queue.
	probingPackets = 200
	// probingReadings are added to that, which matters where readings are sparse.
	probingReadings = 2
	// restAfter is how long the shaper must not have been the limit before a search ends.
	restAfter = 2 * time.Second
)

// inEpisode reports whether the phase answers a queue.
func (p phase) inEpisode() bool { return p == stalled || p == draining || p == testingDelay }

// belowPolicer reports whether it answers a loss.
func (p phase) belowPolicer() bool { return p == testingLoss || p == policed }

func (c *Controller) enter(p phase, deadline units.Time) { c.phase, c.deadline = p, deadline }

func (c *Controller) rest() { c.enter(resting, units.Never) }

func (c *Controller) beginProbing(now units.Time) {
	lasts := min(max(probingLasts, c.capacity.TimeFor(probingPackets*fullPacket)), 2*probingLasts)
	c.enter(probing, now.Add(lasts+probingReadings*c.gauge.gap))
}

// beginSearch takes stale if the capacity is old or disproved, and so no reason for caution.
func (c *Controller) beginSearch(now units.Time, stale bool) {
	c.search = search{stale: stale}
	c.prolongSearch(now, 0)
}

// expire ends a phase at its deadline. It returns what Update does.
func (c *Controller) expire(o Observation, threshold time.Duration) (rebase bool) {
	// Had the delay gone, the episode would have ended before its deadline.
	delayStands := o.Queue.Known && o.Bulk && c.episode.hasCut()
	switch c.phase {
	case resting:
	case guarding:
		c.endGuard()
	case probing:
		c.beginSearch(o.Now, false)
	case searching:
		c.rest()
	case stalled:
		c.awaitProgress(o.Now)
	case draining:
		if !delayStands || o.Queue.Delay <= threshold {
			c.settle(o.Now)
			return delayStands // a delay that is tolerated needs no trial to become the path's own
		}
		c.halve(o)
	case testingDelay:
		if delayStands {
			c.undoEpisode(o.Now)
			return true
		}
		c.settle(o.Now)
	case testingLoss:
		c.judgeLoss(o.Now)
	case policed:
		c.policer.lossBelow = lossOf(c.policer.windows).share()
		c.beginProbing(o.Now)
	}
	return false
}
