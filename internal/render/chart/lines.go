package chart

import (
	"fmt"

	g "maragu.dev/gomponents"
)

// SVG draws c. Its texts are escaped.
func (c Chart) SVG(size Size) ([]byte, error) {
	x := c.xAxis()
	columns := x.ticks * (size.Width / 2 / x.ticks)
	var keys []key
	var heights []float64
	lines := make([][]Point, len(c.Lines))
	for i, line := range c.Lines {
		keys = append(keys, key{name: line.Name, symbol: line.symbol})
		for column, value := range resample(line.Points, x, columns) {
			point := Point{X: x.low + (x.high-x.low)*float64(column)/float64(columns), Y: position(value, c.LogFloor)}
			lines[i] = append(lines[i], point)
			heights = append(heights, point.Y)
		}
	}
	for _, band := range c.Bands {
		keys = append(keys, key{name: band.Name, symbol: band.symbol})
		heights = append(heights, position(band.High, c.LogFloor))
	}
	p := newPlot(c.Title, keys, size, x, fit(heights, c.LogFloor, false))
	grid := p.grid(x.labels(c.XUnit))

	var data g.Group
	for _, band := range c.Bands {
		top, bottom := p.height(position(band.High, c.LogFloor)), p.height(position(band.Low, c.LogFloor))
		data = append(data, rectangle(p.left, top, p.right-p.left, bottom-top, faint(band.Colour)))
	}
	for i, points := range lines {
		data = append(data, g.El("path", p.path(points), stroke(c.Lines[i].Colour)))
	}
	return p.render(grid, data)
}

func (l Line) symbol(x, y float64) g.Node {
	if dashed(l.Colour) {
		dashes := fmt.Sprintf("M%.1f %.1fh%d", x-swatchSize/2, y, swatchSize)
		return g.El("path", g.Attr("d", dashes), stroke(l.Colour), pixels("stroke-width", 4))
	}
	return swatch(x, y, g.Attr("fill", colour(l.Colour)))
}

func (b Band) symbol(x, y float64) g.Node { return swatch(x, y, faint(b.Colour)) }

func swatch(x, y float64, attributes ...g.Node) g.Node {
	return rectangle(x-swatchSize/2, y-swatchSize/2, swatchSize, swatchSize, attributes...)
}
