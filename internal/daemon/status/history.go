package status

import (
	"math"
	"time"

	"aqmd/internal/daemon/snapshot"
	"aqmd/units"
)

const (
	// Span is how far back the charts go. At a moment a second, it makes about as many points as a chart has columns.
	Span = 5 * time.Minute
	// maxPoints is the number of seconds in Span, since the daemon adds a moment each second.
	maxPoints = int(Span / time.Second)
	// recentMoments is how many moments are kept whole, for reports. A few seconds steady the rates, yet soon show a change.
	recentMoments = 5
)

// figures is what the charts show of one direction between two moments. NaN is a gap in a chart.
type figures struct {
	throughput   float64 // Mbit/s sent, framing included
	rate         float64 // Mbit/s being shaped to
	capacity     float64 // Mbit/s that an automatic rate estimates the line to carry
	here         float64 // mean milliseconds in aqmd's queue
	beyond       float64 // mean milliseconds in queues beyond aqmd
	drops, marks float64 // packets a second
}

type point struct {
	time       time.Time
	directions [2]*figures // indexed by packet.Direction; nil for one that was not shaped
}

// History keeps the last minutes, in bounded memory.
type History struct {
	recent []*snapshot.Snapshot
	points []point
}

// Add records m, which must be later than every moment before it, and forgets what has grown too old.
func (h *History) Add(m *snapshot.Snapshot) {
	if before := h.Latest(); before != nil {
		h.points = appendBounded(h.points, newPoint(before, m), maxPoints)
	}
	h.recent = appendBounded(h.recent, m, recentMoments)
}

// appendBounded appends item, and drops the oldest items so that at most limit remain.
func appendBounded[T point | *snapshot.Snapshot](items []T, item T, limit int) []T {
	excess := max(len(items)+1-limit, 0)
	return append(items[excess:], item)
}

func newPoint(before, now *snapshot.Snapshot) point {
	p := point{time: now.Time}
	for i := range now.Directions {
		is := &now.Directions[i]
		if was := before.Direction(is.Direction); was.Name != "" {
			p.directions[is.Direction] = newFigures(was, is, now.Time.Sub(before.Time))
		}
	}
	return p
}

func newFigures(was, is *snapshot.Direction, elapsed time.Duration) *figures {
	f := &figures{
		throughput: units.RateOf(is.SentWire-was.SentWire, elapsed).Mbps(),
		rate:       is.Rate.BytesPerSecond() * 8 / 1e6,
		capacity:   math.NaN(),
		here:       meanMilliseconds(&is.Sojourn, &was.Sojourn),
		beyond:     meanMilliseconds(&is.PathQueue, &was.PathQueue),
		drops:      float64(is.AllDropped().Packets-was.AllDropped().Packets) / elapsed.Seconds(),
		marks:      float64(is.Marked-was.Marked) / elapsed.Seconds(),
	}
	if is.Auto != nil && is.Auto.Capacity != 0 {
		f.capacity = is.Auto.Capacity.Mbps()
	} else if is.Auto != nil {
		f.rate = math.NaN() // until the capacity is known the rate is far above it, and would flatten the chart
	}
	return f
}

func meanMilliseconds(now, before *units.Histogram) float64 {
	if now.Count() == before.Count() {
		return math.NaN()
	}
	recent := now.Since(before)
	return units.Milliseconds(recent.Mean())
}

// Latest returns the last moment, or nil.
func (h *History) Latest() *snapshot.Snapshot {
	if len(h.recent) == 0 {
		return nil
	}
	return h.recent[len(h.recent)-1]
}

// Earlier returns the moment that a report should start from, a few seconds ago. It panics before the first Add.
func (h *History) Earlier() *snapshot.Snapshot { return h.recent[0] }
