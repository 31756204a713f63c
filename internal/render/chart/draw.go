package chart

import (
	"bytes"
	"fmt"
	"math"
	"strconv"
	"strings"
	"unicode/utf8"

	g "maragu.dev/gomponents"
)

// The layout, in pixels.
const (
	margin     = 8
	titleSize  = 15
	labelSize  = 12
	rowHeight  = 18
	swatchSize = 10
	// letterWidth is a generous mean for a label, since the reader's font is not known.
	letterWidth = 6.8
)

// ink is a grey that shows on both light and dark pages.
const ink = "#7d8590"

var palette = []string{"#e5484d", "#3e8ef7", "#30a46c", "#f0a000", "#a06cd5", "#12a5b8", "#e255a1", "#8d9a2e"}

// Styles is how many series can be told apart: each colour solid, and then dashed.
const Styles = 16

func colour(style int) string { return palette[style%len(palette)] }

func dashed(style int) bool { return style%Styles >= len(palette) }

func stroke(style int) g.Node {
	return g.Group{g.Attr("stroke", colour(style)), g.If(dashed(style), g.Attr("stroke-dasharray", "3 4"))}
}

// key is an entry of the legend. Its symbol is drawn around a middle.
type key struct {
	name   string
	symbol func(x, y float64) g.Node
}

// plot is a drawing: a title, a legend, and the area between two axes.
type plot struct {
	Size
	heading                  g.Group
	left, top, right, bottom float64
	x, y                     axis
}

// newPlot lays the legend out in rows below the title. Rows beyond the second make the drawing taller.
func newPlot(title string, keys []key, size Size, xAxis, yAxis axis) *plot {
	p := &plot{Size: size, x: xAxis, y: yAxis, heading: g.Group{text(margin, margin+titleSize, title, pixels("font-size", titleSize))}}
	x, y := float64(margin), float64(margin+titleSize+rowHeight+2)
	rows := 1
	for _, k := range keys {
		name := shorten(k.name)
		needs := swatchSize + margin/2 + width(name)
		if x > margin && x+needs > float64(size.Width) {
			x = margin
			y += rowHeight
			rows++
		}
		p.heading = append(p.heading, k.symbol(x+swatchSize/2, y-labelSize/3), text(x+swatchSize+margin/2, y, name))
		x += needs + margin
	}
	p.Height += max(rows-2, 0) * rowHeight
	p.top = y + rowHeight
	p.bottom = float64(p.Height) - margin - rowHeight
	for tick := range yAxis.ticks + 1 {
		p.left = max(p.left, 2*margin+width(yAxis.label(tick)))
	}
	return p
}

// xLabel is a text below a position of the X axis.
type xLabel struct {
	at   float64
	text string
}

func (a axis) labels(unit string) (all []xLabel) {
	for tick := range a.ticks + 1 {
		all = append(all, xLabel{at: a.at(tick), text: a.label(tick) + unit})
	}
	return all
}

// grid returns the labels of both axes, and a faint rule at each of Y's. It sets the right edge, so it comes first.
func (p *plot) grid(labels []xLabel) (nodes g.Group) {
	p.right = float64(p.Width) - margin - width(labels[len(labels)-1].text)/2
	var rules strings.Builder
	for tick := range p.y.ticks + 1 {
		y := p.height(p.y.at(tick))
		fmt.Fprintf(&rules, "M%.1f %.1fH%.1f", p.left, y, p.right)
		nodes = append(nodes, text(p.left-margin, y+labelSize/3, p.y.label(tick), g.Attr("text-anchor", "end")))
	}
	free := math.Inf(-1)
	for _, label := range labels {
		x := p.across(label.at)
		fmt.Fprintf(&rules, "M%.1f %.1fv4", x, p.bottom)
		if half := width(label.text) / 2; x-half >= free {
			nodes = append(nodes, text(x, p.bottom+rowHeight, label.text, g.Attr("text-anchor", "middle")))
			free = x + half
		}
	}
	return append(nodes, g.El("path", g.Attr("d", rules.String()), g.Attr("stroke", ink), g.Attr("stroke-opacity", "0.25")))
}

func (p *plot) render(grid, data g.Node) ([]byte, error) {
	var out bytes.Buffer
	err := g.El("svg", g.Attr("xmlns", "http://www.w3.org/2000/svg"), g.Attr("viewBox", fmt.Sprintf("0 0 %d %d", p.Width, p.Height)),
		g.Attr("font-family", "system-ui, sans-serif"), pixels("font-size", labelSize), g.Attr("fill", ink), p.heading, grid,
		g.El("g", g.Attr("fill", "none"), pixels("stroke-width", 1.5), g.Attr("stroke-linejoin", "round"), g.Attr("stroke-linecap", "round"), data),
	).Render(&out)
	return out.Bytes(), err
}

// path joins positions. A NaN breaks the line, and a lone point is a dot.
func (p *plot) path(points []Point) g.Node {
	var d strings.Builder
	joined := false
	for _, point := range points {
		switch x, y := p.across(point.X), p.height(point.Y); {
		case math.IsNaN(x + y):
			joined = false
		case joined:
			fmt.Fprintf(&d, "L%.1f %.1f", x, y)
		default:
			fmt.Fprintf(&d, "M%.1f %.1fh0", x, y)
			joined = true
		}
	}
	return g.Attr("d", d.String())
}

func (p *plot) across(position float64) float64 { return p.left + (p.right-p.left)*p.x.share(position) }
func (p *plot) height(position float64) float64 {
	return p.bottom - (p.bottom-p.top)*p.y.share(position)
}

func rectangle(x, y, width, height float64, attributes ...g.Node) g.Node {
	return g.El("rect", pixels("x", x), pixels("y", y), pixels("width", width), pixels("height", height), g.Group(attributes))
}

// faint fills a shape so that what lies below it still shows.
func faint(style int) g.Node {
	return g.Group{g.Attr("fill", colour(style)), g.Attr("fill-opacity", "0.15")}
}

func text(x, y float64, content string, attributes ...g.Node) g.Node {
	return g.El("text", pixels("x", x), pixels("y", y), g.Group(attributes), g.Text(content))
}

func pixels(name string, v float64) g.Node {
	return g.Attr(name, strconv.FormatFloat(math.Round(v*10)/10, 'f', -1, 64))
}

func width(label string) float64 { return letterWidth * float64(utf8.RuneCountInString(label)) }

// shorten keeps both ends of a long name, since either may be what tells it from the others.
func shorten(name string) string {
	const half = 22 // characters kept at each end, so that a legend's entry fits the width of a Cell
	if runes := []rune(name); len(runes) > 2*half {
		return string(runes[:half]) + "…" + string(runes[len(runes)-half+1:])
	}
	return name
}
