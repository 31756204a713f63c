package tcpmodel

import (
	"slices"
	"time"

	"aqmd/units"
)

// Algorithm is a congestion control.
type Algorithm string

// The algorithms.
const (
	CUBIC Algorithm = "cubic"
	Reno  Algorithm = "reno"
	// Scalable is DCTCP's control (RFC 8257) with pacing and ECT(1), for the L4S queue of dualpi2.
	Scalable Algorithm = "scalable"
	// LEDBAT yields as soon as a queue forms (RFC 6817).
	LEDBAT Algorithm = "ledbat"
)

// Algorithms lists them all.
func Algorithms() []Algorithm { return []Algorithm{CUBIC, Reno, Scalable, LEDBAT} }

// window is the congestion window and the end of slow start, in segments.
type window struct {
	size, threshold int
	// credit counts the acknowledged segments that have not yet grown it.
	credit int
}

// slowStart returns the segments that are left over at the threshold.
func (w *window) slowStart(acked int) (left int) {
	used := min(acked, max(w.threshold-w.size, 0))
	w.size += used
	return acked - used
}

// growEvery adds a segment for each so many that are acknowledged.
func (w *window) growEvery(segments, acked int) {
	if w.credit >= segments {
		// Credit from a slower pace is worth only one step.
		w.credit = 0
		w.size++
	}
	w.credit += acked
	w.size += w.credit / segments
	w.credit %= segments
}

// controller is one connection's congestion control.
type controller interface {
	// observe sees every acknowledgement, and grow those that make progress outside a reduction.
	observe(s *sender, a *ack, now units.Time)
	grow(w *window, acked int, now units.Time)
	// backOff returns the window to shrink to, after a mark or else a loss.
	backOff(size int, marked bool) int
	// reset follows a timeout.
	reset()
}

func newController(a Algorithm) controller {
	switch a {
	case Reno:
		return reno{}
	case Scalable:
		return &scalable{markedShare: 1}
	case LEDBAT:
		return new(ledbat)
	default:
		return new(cubic)
	}
}

// reno is RFC 5681.
type reno struct{}

func (reno) observe(*sender, *ack, units.Time) {}
func (reno) backOff(size int, _ bool) int      { return size / 2 }
func (reno) reset()                            {}

func (reno) grow(w *window, acked int, _ units.Time) {
	if left := w.slowStart(acked); left > 0 {
		w.growEvery(w.size, left)
	}
}

// scalable backs off in proportion to the share of its segments that are marked.
type scalable struct {
	reno
	// markedShare is alpha of RFC 8257. The counts are of the round that ends at roundEnd.
	markedShare      float64
	segments, marked int
	roundEnd         Seq
	// owed is the fraction of a segment that earlier reductions have left.
	owed float64
}

func (c *scalable) observe(s *sender, a *ack, _ units.Time) {
	const gain = 1.0 / 16
	c.segments += a.segments
	c.marked += a.marked
	if a.next > c.roundEnd {
		c.markedShare += gain * (float64(c.marked)/float64(c.segments) - c.markedShare)
		c.segments = 0
		c.marked = 0
		c.roundEnd = s.board.next()
	}
	if s.state == reducing {
		// Marks come in nearly every round trip, so the window must grow during reductions too.
		c.owed -= float64(a.segments) / float64(s.reduction.from)
	}
}

func (c *scalable) backOff(size int, marked bool) int {
	if !marked {
		return size / 2
	}
	c.owed += float64(size) * c.markedShare / 2
	whole := int(c.owed)
	c.owed -= float64(whole)
	return size - whole
}

// The values that RFC 7928 advises for LEDBAT.
const (
	ledbatTarget = 5 * time.Millisecond
	ledbatGain   = 10
)

type ledbat struct {
	reno
	// recent is the last samples of the queueing delay, whose least counts.
	recent   [4]time.Duration
	samples  int
	fraction float64
}

func (c *ledbat) observe(s *sender, _ *ack, _ units.Time) {
	c.recent[c.samples%len(c.recent)] = s.rtt.latest - s.rtt.least
	c.samples++
}

func (c *ledbat) grow(w *window, acked int, _ units.Time) {
	offTarget := 1 - float64(slices.Min(c.recent[:]))/float64(ledbatTarget)
	c.fraction += ledbatGain * offTarget * float64(acked) / float64(w.size)
	whole := int(c.fraction)
	c.fraction -= float64(whole)
	w.size = max(w.size+min(whole, acked), 2)
}
