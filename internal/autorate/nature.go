package autorate

import (
	"math"
	"time"

	"aqmd/units"
)

// nature is what has been learnt of the line. Whether that is slow or moving sets how much delay is tolerated, and how boldly the rate is steered.
type nature struct {
	// capacity is what the line delivered when it was last full, or 0 if it never was.
	capacity units.Rate
	// proven is the capacity, or the most that the line has carried without a queue since.
	proven units.Rate
	// peak is the most that has passed in a second.
	peak units.Rate
	// agreed counts the episodes in a row that have found the same capacity.
	agreed int
	// volatility is a moving average of the share by which it changes from one episode to the next.
	volatility float64
	// stalling repeats the latest reading.
	stalling bool
}

func (n *nature) learn(capacity units.Rate) { n.capacity, n.proven = capacity, capacity }

// When a delay counts as a queue.
const (
	// tolerated is just above CoDel's target, and above the time slots of cable.
	tolerated = 6 * time.Millisecond
	// On a slow line toleratedPackets count instead: a packet's own time, and a little more.
	toleratedPackets = 1.2
	// radioQueue is tolerated in addition on a radio, which can use a sudden gain only if packets are waiting.
	radioQueue = 9 * time.Millisecond
	// probedRadioQueue replaces it for probes, which are too few to find the moments when the queue is shortest.
	probedRadioQueue = 16 * time.Millisecond
)

// How far a line's capacity changes from one episode to the next, on average.
const (
	// calmChange is what errors of measurement and rare jumps add up to.
	calmChange = 0.1
	// wildChange is about what recordings of LTE show.
	wildChange = 0.25
)

// wildness is 0 for a line whose capacity holds, and 1 for one that moves and stalls as a radio does.
func (c *Controller) wildness() float64 {
	if !c.stalling {
		return 0
	}
	return min(max((c.volatility-calmChange)/(wildChange-calmChange), 0), 1)
}

// threshold returns the delay from which there is a queue.
func (c *Controller) threshold() time.Duration {
	speed := c.rate
	if c.phase.inEpisode() && c.episode.hasCut() {
		speed = c.capacity
	}
	allowance := radioQueue
	if !c.gauge.passive {
		allowance = probedRadioQueue
	}
	return max(tolerated+time.Duration(c.wildness()*float64(allowance)), time.Duration(toleratedPackets*float64(speed.TimeFor(fullPacket))))
}

// compare holds the capacity against the one that the episode before found.
func (c *Controller) compare(before units.Rate) {
	const (
		weight  = 1.0 / 8 // the average covers a few seconds of episodes
		largest = 0.5     // one jump of a steady line must not make it a radio
	)
	change := math.Abs(math.Log(c.capacity.Mbps() / before.Mbps()))
	c.volatility += (min(change, largest) - c.volatility) * weight
	c.agreed++
	if change > sameCapacity*c.coarseness() {
		c.agreed = 0
	}
}

// coarseness returns how many times less exactly a slow line's rate is measured, from its fewer packets.
func (c *Controller) coarseness() float64 { return math.Sqrt(c.slowness()) }

// slowness returns how many times longer a packet takes than on a line that is just not slow, and at least 1.
// A slow line gives readings as much more seldom, and each packet too many costs as much more delay.
func (c *Controller) slowness() float64 {
	if c.rate > c.capacity.Scale(outgrown) {
		return 1
	}
	return max(float64(slowLine)/float64(max(c.peak, c.capacity, c.limits.Min)), 1)
}
