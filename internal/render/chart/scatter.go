package chart

import (
	"math"

	g "maragu.dev/gomponents"
)

// Scatter is marks over one pair of axes. The marks of a series are joined in their order.
type Scatter struct {
	// Title names the quantity of Y and its unit, and XTitle those of X.
	Title, XTitle string
	// Categories, if set, labels the positions 0, 1 and so on of X.
	Categories []string
	// XLogFloor and LogFloor are as in a Chart, for X and for Y.
	XLogFloor, LogFloor float64
	// Tight lets a linear Y begin above 0.
	Tight  bool
	Series []Series
}

// Series is the marks of one thing.
type Series struct {
	Name   string
	Colour int
	Marks  []Mark
}

// Mark is a measurement.
type Mark struct {
	Point
	// Label, if set, is written beside it.
	Label string
	// Error is drawn as a bar of that length above and below.
	Error float64
	// Outline, if set, is a shape to shade around it.
	Outline []Point
}

// Caption returns the title.
func (s Scatter) Caption() string { return s.Title }

func (s Scatter) positions(points ...Point) (all []Point) {
	for _, p := range points {
		all = append(all, Point{X: position(p.X, s.XLogFloor), Y: position(p.Y, s.LogFloor)})
	}
	return all
}

func (m Mark) bar() []Point { return []Point{{X: m.X, Y: m.Y - m.Error}, {X: m.X, Y: m.Y + m.Error}} }

func (s Scatter) axes() (x, y axis, labels []xLabel) {
	var xs, ys []float64
	for _, series := range s.Series {
		for _, m := range series.Marks {
			for _, p := range s.positions(append(m.bar(), m.Outline...)...) {
				xs = append(xs, p.X)
				ys = append(ys, p.Y)
			}
		}
	}
	y = fit(ys, s.LogFloor, s.Tight)
	if len(s.Categories) == 0 {
		x = fit(xs, s.XLogFloor, false)
		return x, y, x.labels("")
	}
	for i, name := range s.Categories {
		labels = append(labels, xLabel{at: float64(i), text: shorten(name)})
	}
	const edge = 0.25 // of a category's width, so that no mark sits on an axis
	return axis{low: -edge, high: float64(len(s.Categories)-1) + edge}, y, labels
}

// SVG draws s. Its texts are escaped.
func (s Scatter) SVG(size Size) ([]byte, error) {
	var keys []key
	for _, series := range s.Series {
		keys = append(keys, key{name: series.Name, symbol: series.symbol})
	}
	x, y, labels := s.axes()
	p := newPlot(s.Title, keys, size, x, y)
	p.bottom -= rowHeight
	grid := p.grid(labels)
	grid = append(grid, text((p.left+p.right)/2, p.bottom+2*rowHeight, s.XTitle, g.Attr("text-anchor", "middle")))

	var shapes, lines g.Group
	for _, series := range s.Series {
		var course []Point
		for _, m := range series.Marks {
			at := s.positions(m.Point)[0]
			course = append(course, at)
			if math.IsNaN(at.X + at.Y) {
				continue
			}
			if m.Outline != nil {
				shapes = append(shapes, g.El("path", p.path(s.positions(m.Outline...)), faint(series.Colour)))
			}
			if m.Error > 0 {
				lines = append(lines, g.El("path", p.path(s.positions(m.bar()...)), g.Attr("stroke", colour(series.Colour))))
			}
			lines = append(lines, series.symbol(p.across(at.X), p.height(at.Y)))
			if m.Label != "" {
				lines = append(lines, text(p.across(at.X), p.height(at.Y)-margin, m.Label, g.Attr("fill", colour(series.Colour)), g.Attr("text-anchor", "middle")))
			}
		}
		lines = append(lines, g.El("path", p.path(course), stroke(series.Colour)))
	}
	return p.render(grid, append(shapes, lines...))
}

// symbol is a dot, or for a dashed series a hollow square.
func (s Series) symbol(x, y float64) g.Node {
	const radius = 3.5
	if dashed(s.Colour) {
		return rectangle(x-radius, y-radius, 2*radius, 2*radius, g.Attr("fill", "none"), g.Attr("stroke", colour(s.Colour)), pixels("stroke-width", 1.5))
	}
	return g.El("circle", pixels("cx", x), pixels("cy", y), pixels("r", radius), g.Attr("fill", colour(s.Colour)))
}
