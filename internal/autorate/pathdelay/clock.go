package pathdelay

import (
	"time"

	"aqmd/packet"
	"aqmd/units"
)

const (
	// learnSpan is enough ticks of a millisecond to tell their length within a tenth.
	learnSpan = 60 * time.Millisecond
	// checkSpan is how often a known clock is checked. A frozen one is found out after that long.
	checkSpan = time.Second
)

// remoteClock turns a remote end's timestamps into a time with an unknown origin.
type remoteClock struct {
	started bool
	// known is set while the timestamps keep time with our own clock.
	known bool
	// fine is set for microseconds. Until the tick is known it is taken to be a millisecond, as nearly all are.
	fine bool
	last packet.Serial
	// ticks counts from the first timestamp, across wraps.
	ticks int64
	// anchor is the round trip that the present span of comparison began with.
	anchor struct {
		ticks         int64
		left, arrived units.Time
	}
}

func (c *remoteClock) tick() time.Duration {
	if c.fine {
		return time.Microsecond
	}
	return time.Millisecond
}

// advance takes a timestamp, and returns the time that it stands for.
func (c *remoteClock) advance(stamp packet.Serial) units.Time {
	if c.started {
		c.ticks += int64(int32(stamp - c.last))
	}
	c.started = true
	c.last = stamp
	return c.now()
}

func (c *remoteClock) now() units.Time { return units.Time(c.ticks * int64(c.tick())) }

// compare takes the round trip that brought the latest timestamp. It reports whether the tick has turned out to be another.
func (c *remoteClock) compare(left, arrived units.Time) (changed bool) {
	if c.anchor.arrived == 0 {
		c.setAnchor(left, arrived)
		return false
	}
	// A queue that changes stretches one of our two spans, and the remote end's lies between them.
	leftSpan, arrivedSpan := left.Sub(c.anchor.left), arrived.Sub(c.anchor.arrived)
	short, long := min(leftSpan, arrivedSpan), max(leftSpan, arrivedSpan)
	ticks := c.ticks - c.anchor.ticks
	fits := func(tick time.Duration, tolerance time.Duration) bool {
		span := time.Duration(ticks) * tick
		return span > short-short/tolerance && span < long+long/tolerance
	}
	const (
		learnTolerance = 10 // a tenth tells a tick from its neighbours, such as 4 or 10 ms
		checkTolerance = 4  // a quarter keeps a known clock through any drift
		mostStretch    = 3  // spans that differ by more bound the tick too loosely to learn it
	)

	wasFine := c.fine
	switch {
	case c.known && short >= checkSpan:
		c.known = fits(c.tick(), checkTolerance)
	case c.known || short < learnSpan || long > mostStretch*short:
		if c.known || long < checkSpan {
			return false
		}
	case fits(time.Millisecond, learnTolerance):
		c.known, c.fine = true, false
	case fits(time.Microsecond, learnTolerance):
		c.known, c.fine = true, true
	}
	c.setAnchor(left, arrived)
	return c.fine != wasFine
}

func (c *remoteClock) setAnchor(left, arrived units.Time) {
	c.anchor.ticks = c.ticks
	c.anchor.left, c.anchor.arrived = left, arrived
}
