package status

import (
	"math"
	"time"

	"aqmd/internal/render/chart"
	"aqmd/packet"
	"aqmd/units"
)

const (
	// Span is how far back the charts go, at a moment a second.
	Span = 5 * time.Minute
	// recentMoments is how many a report covers.
	recentMoments = 5
)

// figures is one direction's second. NaN is a gap.
type figures struct {
	throughput, rate, capacity float64 // Mbit/s
	here, beyond               float64 // ms
	drops, marks               float64 // a second
}

type point struct {
	time       time.Time
	directions [2]*figures
}

// History keeps the last minutes, in bounded memory.
type History struct {
	recent []*Moment
	points []point
}

// Add takes the next moment.
func (h *History) Add(m *Moment) {
	if before := h.Latest(); before != nil {
		p, elapsed := point{time: m.Time}, m.Time.Sub(before.Time)
		for i := range m.Directions {
			is := &m.Directions[i]
			was := before.Direction(is.Direction)
			if was.Name == "" {
				continue
			}
			f := &figures{
				throughput: units.RateOf(is.SentWire-was.SentWire, elapsed).Mbps(), rate: is.Rate.BytesPerSecond() * 8 / 1e6,
				here: meanMilliseconds(&is.Sojourn, &was.Sojourn), beyond: meanMilliseconds(&is.PathQueue, &was.PathQueue),
				drops: float64(is.AllDropped().Packets-was.AllDropped().Packets) / elapsed.Seconds(),
				marks: float64(is.Marked-was.Marked) / elapsed.Seconds(),
			}
			if f.capacity = math.NaN(); is.Auto != nil && is.Auto.Capacity != 0 {
				f.capacity = is.Auto.Capacity.Mbps()
			} else if is.Auto != nil {
				f.rate = math.NaN() // it is still far above the line, and would flatten the chart
			}
			p.directions[is.Direction] = f
		}
		h.points = append(h.points[max(len(h.points)+1-int(Span/time.Second), 0):], p)
	}
	h.recent = append(h.recent[max(len(h.recent)+1-recentMoments, 0):], m)
}

func meanMilliseconds(now, before *units.Histogram) float64 {
	if now.Count() == before.Count() {
		return math.NaN()
	}
	recent := now.Since(before)
	return units.Milliseconds(recent.Mean())
}

// Latest returns the last moment, or nil.
func (h *History) Latest() *Moment {
	if len(h.recent) == 0 {
		return nil
	}
	return h.recent[len(h.recent)-1]
}

// Earlier returns the moment that a report should start from. There must be one.
func (h *History) Earlier() *Moment { return h.recent[0] }

// Charts draws the history up to now.
func (h *History) Charts(now time.Time) (charts []chart.Chart) {
	// A young daemon's first minutes fill the width.
	span := min(time.Duration(len(h.points)/60+1)*time.Minute, Span)
	line := func(d packet.Direction, name string, colour int, value func(*figures) float64) chart.Line {
		l := chart.Line{Name: name, Colour: colour}
		for _, p := range h.points {
			if f := p.directions[d]; f != nil {
				l.Add(p.time.Sub(now).Seconds(), value(f))
			}
		}
		return l
	}
	add := func(title string, lines ...chart.Line) {
		charts = append(charts, chart.Chart{Title: title, XUnit: " s", XMin: -span.Seconds(), XStep: span.Seconds() / 6, Lines: lines})
	}
	const red, blue, green, amber = 0, 1, 2, 3
	for i := range h.Latest().Directions {
		d := h.Latest().Directions[i].Direction
		name := [...]string{packet.Upload: "Upload", packet.Download: "Download"}[d]
		add(name+" (Mbit/s)",
			line(d, "throughput", blue, func(f *figures) float64 { return f.throughput }),
			line(d, "rate", amber, func(f *figures) float64 { return f.rate }))
		if speed := &charts[len(charts)-1]; h.Latest().Directions[i].Auto != nil {
			speed.Lines = append(speed.Lines, line(d, "estimated capacity", green, func(f *figures) float64 { return f.capacity }))
		}
		add(name+": mean delay (ms)",
			line(d, "in aqmd", green, func(f *figures) float64 { return f.here }),
			line(d, "queue beyond it", red, func(f *figures) float64 { return f.beyond }))
		add(name+": drops and marks a second",
			line(d, "drops", red, func(f *figures) float64 { return f.drops }),
			line(d, "marks", green, func(f *figures) float64 { return f.marks }))
	}
	if half := len(charts) / 2; len(h.Latest().Directions) == 2 {
		// Each direction gets a column.
		charts = []chart.Chart{charts[0], charts[half], charts[1], charts[half+1], charts[2], charts[half+2]}
	}
	return charts
}
