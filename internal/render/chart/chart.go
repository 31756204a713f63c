// Package chart draws line charts as SVG, legible on light and dark pages alike.
package chart

import (
	"fmt"
	"math"
	"strconv"

	"github.com/go-analyze/charts"
)

// Point is a value at a position. A NaN Y is a gap.
type Point struct{ X, Y float64 }

// Line is points in rising order of X.
type Line struct {
	Name string
	// Colour picks from the palette, so that one thing looks alike in every chart.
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
	// With an XStep between labels, the X axis runs from XMin to 0. Otherwise it runs from 0 to the last point.
	XMin, XStep float64
	// LogFloor, if set, spaces Y by powers of ten, and is where smaller values are drawn.
	LogFloor float64
	Lines    []Line
}

// Size is the width and height of a drawing, in pixels.
type Size struct{ Width, Height int }

// The sizes: one cell of a page's grid, and a figure that stands alone.
var (
	Cell = Size{Width: 480, Height: 270}
	Wide = Size{Width: 820, Height: 320}
)

var palette = []string{"#e5484d", "#3e8ef7", "#30a46c", "#f0a000", "#a06cd5", "#12a5b8", "#e255a1", "#8d9a2e"}

// SVG draws c.
func (c Chart) SVG(size Size) ([]byte, error) {
	x := c.xAxis()
	columns := x.ticks * (size.Width / 2 / x.ticks)
	var series charts.LineSeriesList
	var colours []charts.Color
	for _, line := range c.Lines {
		series = append(series, charts.LineSeries{Name: shorten(line.Name), Values: resample(line.Points, x, columns)})
		colours = append(colours, charts.ParseColor(palette[line.Colour%len(palette)]))
	}
	y, yLabel := c.fitY(series)
	labels := make([]string, columns+1)
	for i := range labels {
		labels[i] = number(x.low+(x.high-x.low)*float64(i)/float64(columns)) + c.XUnit
	}

	ink := charts.ParseColor("#7d8590") // a grey that shows on both light and dark pages
	faint := ink.WithAlpha(60)
	small := charts.FontStyle{FontSize: 9.5, FontColor: ink}
	painter := charts.NewPainter(charts.PainterOptions{OutputFormat: charts.ChartOutputSVG, Width: size.Width, Height: size.Height})
	err := painter.LineChart(charts.LineChartOption{
		Theme: charts.MakeTheme(charts.ThemeOption{
			BackgroundColor: charts.ColorTransparent, TextColor: ink, AxisStrokeColor: faint, AxisSplitLineColor: faint,
			SeriesColors: append(colours, ink),
		}),
		Padding:         charts.NewBox(6, 6, 14, 4),
		SeriesList:      series,
		LineStrokeWidth: 1.5,
		Symbol:          charts.Symbol{Shape: charts.SymbolNone},
		Title:           charts.TitleOption{Text: c.Title, FontStyle: charts.FontStyle{FontSize: 11.5, FontColor: ink}},
		Legend: charts.LegendOption{
			FontStyle: small, Symbol: charts.SymbolSquare, Offset: charts.OffsetStr{Left: charts.PositionLeft, Top: "22"},
			OverlayChart: charts.Ptr(false),
		},
		XAxis: charts.XAxisOption{Labels: labels, LabelCount: x.ticks + 1, BoundaryGap: charts.Ptr(false), LabelFontStyle: small},
		YAxis: []charts.YAxisOption{{Min: &y.low, Max: &y.high, LabelCount: y.ticks + 1, ValueFormatter: yLabel, LabelFontStyle: small}},
	})
	if err != nil {
		return nil, fmt.Errorf("draw %q: %w", c.Title, err)
	}
	return painter.Bytes()
}

// shorten keeps both ends of a long name, since either may be what tells it from the others.
func shorten(name string) string {
	const half = 22 // characters kept at each end, so that a legend's entry fits the width of a Cell
	if runes := []rune(name); len(runes) > 2*half {
		return string(runes[:half]) + "…" + string(runes[len(runes)-half+1:])
	}
	return name
}

func number(v float64) string {
	const fine = 1e9 // rounding to nine decimals hides floating-point noise, as in 0.30000000000000004
	return strconv.FormatFloat(math.Round(v*fine)/fine+0, 'f', -1, 64)
}
