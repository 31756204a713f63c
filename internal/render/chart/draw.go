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

func (l Line) colour() string { return palette[l.Colour%len(palette)] }

// plot is the area between the axes.
type plot struct {
	left, top, right, bottom float64
	x, y                     axis
}

// SVG draws c. Its texts are escaped.
func (c Chart) SVG(size Size) ([]byte, error) {
	legend, below := c.legend(float64(size.Width))
	p := plot{top: below + rowHeight, bottom: float64(size.Height) - margin - rowHeight, x: c.xAxis()}
	columns := p.x.ticks * (size.Width / 2 / p.x.ticks)
	series := make([][]float64, len(c.Lines))
	for i, line := range c.Lines {
		series[i] = resample(line.Points, p.x, columns)
	}
	p.y = c.fitY(series)
	for tick := range p.y.ticks + 1 {
		p.left = max(p.left, 2*margin+width(c.yLabel(p.y.at(tick))))
	}
	p.right = float64(size.Width) - margin - width(number(p.x.high)+c.XUnit)/2

	var lines g.Group
	for i, values := range series {
		lines = append(lines, g.El("path", g.Attr("d", p.path(values)), g.Attr("stroke", c.Lines[i].colour())))
	}
	var out bytes.Buffer
	err := g.El("svg", g.Attr("xmlns", "http://www.w3.org/2000/svg"), g.Attr("viewBox", fmt.Sprintf("0 0 %d %d", size.Width, size.Height)),
		g.Attr("font-family", "system-ui, sans-serif"), pixels("font-size", labelSize), g.Attr("fill", ink),
		text(margin, margin+titleSize, c.Title, pixels("font-size", titleSize)),
		legend,
		c.grid(p),
		g.El("g", g.Attr("fill", "none"), pixels("stroke-width", 1.5), g.Attr("stroke-linejoin", "round"), g.Attr("stroke-linecap", "round"), lines),
	).Render(&out)
	return out.Bytes(), err
}

// legend lays the lines' names out in rows below the title, and returns where the last row ends.
func (c Chart) legend(fullWidth float64) (entries g.Group, below float64) {
	x, y := float64(margin), float64(margin+titleSize+rowHeight+2)
	for _, line := range c.Lines {
		name := shorten(line.Name)
		needs := swatchSize + margin/2 + width(name)
		if x > margin && x+needs > fullWidth {
			x, y = margin, y+rowHeight
		}
		swatch := g.El("rect", pixels("x", x), pixels("y", y-swatchSize), pixels("width", swatchSize), pixels("height", swatchSize), g.Attr("fill", line.colour()))
		entries = append(entries, swatch, text(x+swatchSize+margin/2, y, name))
		x += needs + margin
	}
	return entries, y
}

// grid returns the labels of both axes, and a faint rule at each of Y's.
func (c Chart) grid(p plot) (nodes g.Group) {
	var rules strings.Builder
	for tick := range p.y.ticks + 1 {
		y := p.height(p.y.at(tick))
		fmt.Fprintf(&rules, "M%.1f %.1fH%.1f", p.left, y, p.right)
		nodes = append(nodes, text(p.left-margin, y+labelSize/3, c.yLabel(p.y.at(tick)), g.Attr("text-anchor", "end")))
	}
	for tick := range p.x.ticks + 1 {
		x := p.across(tick, p.x.ticks)
		fmt.Fprintf(&rules, "M%.1f %.1fv4", x, p.bottom)
		nodes = append(nodes, text(x, p.bottom+rowHeight, number(p.x.at(tick))+c.XUnit, g.Attr("text-anchor", "middle")))
	}
	return append(nodes, g.El("path", g.Attr("d", rules.String()), g.Attr("stroke", ink), g.Attr("stroke-opacity", "0.25")))
}

// path joins evenly spaced values. A NaN breaks the line, and a lone value is a dot.
func (p plot) path(values []float64) string {
	var d strings.Builder
	joined := false
	for i, v := range values {
		switch x, y := p.across(i, len(values)-1), p.height(v); {
		case math.IsNaN(v):
		case joined:
			fmt.Fprintf(&d, "L%.1f %.1f", x, y)
		default:
			fmt.Fprintf(&d, "M%.1f %.1fh0", x, y)
		}
		joined = !math.IsNaN(v)
	}
	return d.String()
}

func (p plot) across(step, steps int) float64 {
	return p.left + (p.right-p.left)*float64(step)/float64(steps)
}

func (p plot) height(v float64) float64 {
	return p.bottom - (p.bottom-p.top)*(max(v, p.y.low)-p.y.low)/(p.y.high-p.y.low)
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
