// Package chart draws line and scatter charts as SVG, legible on light and dark pages alike.
// It uses no chart library: those embed a font and a rasteriser, a megabyte of a router's flash and ten of its memory.
package chart

// Point is a value at a position. A NaN Y is a gap.
type Point struct{ X, Y float64 }

// Line is points in rising order of X.
type Line struct {
	Name string
	// Colour picks from the palette, so that one thing looks alike in every chart. The first Styles all differ.
	Colour int
	Points []Point
}

// Add appends a point.
func (l *Line) Add(x, y float64) { l.Points = append(l.Points, Point{X: x, Y: y}) }

// Chart is lines over one pair of axes.
type Chart struct {
	// Title names the quantity and its unit.
	Title string
	// XUnit follows each label of the X axis.
	XUnit string
	// With an XStep between labels, the X axis runs from XMin to 0. Otherwise it runs from XMin to the last point.
	XMin, XStep float64
	// LogFloor, if set, spaces Y by powers of ten, and is where smaller values are drawn.
	LogFloor float64
	Lines    []Line
	Bands    []Band
}

// Band shades a range of Y.
type Band struct {
	Name      string
	Colour    int
	Low, High float64
}

// Figure is a Chart or a Scatter.
type Figure interface {
	// SVG draws it. Its texts are escaped.
	SVG(Size) ([]byte, error)
	// Caption returns its title.
	Caption() string
}

// Caption returns the title.
func (c Chart) Caption() string { return c.Title }

// Size is the width and height of a drawing, in pixels.
type Size struct{ Width, Height int }

// The sizes: one cell of a page's grid, and a figure that stands alone.
var (
	Cell = Size{Width: 480, Height: 270}
	Wide = Size{Width: 820, Height: 320}
)
