package status

import (
	"time"

	"aqmd/internal/daemon/snapshot"
	"aqmd/internal/render/chart"
	"aqmd/packet"
)

// The first colours of package chart's palette.
const (
	red = iota
	blue
	green
	amber
)

// Charts draws the speed, the delay and the drops of each direction up to now. With two
// directions their charts alternate, so that each fills one column of a page.
func (h *History) Charts(now time.Time) (charts []chart.Chart) {
	directions := h.Latest().Directions
	for i := range directions {
		charts = append(charts, h.directionCharts(&directions[i], now)...)
	}
	if len(directions) == 2 {
		first, second := charts[:3], charts[3:]
		return []chart.Chart{first[0], second[0], first[1], second[1], first[2], second[2]}
	}
	return charts
}

func (h *History) directionCharts(d *snapshot.Direction, now time.Time) []chart.Chart {
	// The axis grows by whole minutes, so that a young daemon's history fills the width.
	span := min(time.Duration(len(h.points)/60+1)*time.Minute, Span)
	line := func(name string, colour int, value func(*figures) float64) chart.Line {
		l := chart.Line{Name: name, Colour: colour}
		for _, p := range h.points {
			if f := p.directions[d.Direction]; f != nil {
				l.Add(p.time.Sub(now).Seconds(), value(f))
			}
		}
		return l
	}
	plot := func(title string, lines ...chart.Line) chart.Chart {
		return chart.Chart{Title: title, XUnit: " s", XMin: -span.Seconds(), XStep: span.Seconds() / 6, Lines: lines}
	}

	name := [...]string{packet.Upload: "Upload", packet.Download: "Download"}[d.Direction]
	speed := plot(name+" (Mbit/s)",
		line("throughput", blue, func(f *figures) float64 { return f.throughput }),
		line("rate", amber, func(f *figures) float64 { return f.rate }))
	if d.Auto != nil {
		speed.Lines = append(speed.Lines, line("estimated capacity", green, func(f *figures) float64 { return f.capacity }))
	}
	delay := plot(name+": mean delay (ms)",
		line("in aqmd", green, func(f *figures) float64 { return f.here }),
		line("queue beyond it", red, func(f *figures) float64 { return f.beyond }))
	signals := plot(name+": drops and marks a second",
		line("drops", red, func(f *figures) float64 { return f.drops }),
		line("marks", green, func(f *figures) float64 { return f.marks }))
	return []chart.Chart{speed, delay, signals}
}
