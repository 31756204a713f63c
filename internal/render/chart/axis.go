package chart

import (
	"math"
	"strconv"
)

// axis is a range in equal steps.
type axis struct {
	low, high float64
	ticks     int
	// log says that these are powers of ten.
	log bool
}

// label returns the value that a tick stands for.
func (a axis) label(tick int) string {
	if a.log {
		return number(math.Pow(10, math.Round(a.at(tick))))
	}
	return number(a.at(tick))
}

// share returns how far along the axis a position lies, from 0 to 1.
func (a axis) share(position float64) float64 {
	return (max(position, a.low) - a.low) / (a.high - a.low)
}

// at returns the value of a tick, counted from 0.
func (a axis) at(tick int) float64 { return a.low + (a.high-a.low)*float64(tick)/float64(a.ticks) }

// roundAxis returns an axis from low to high, or a little beyond each, in at most most round steps.
func roundAxis(low, high float64, most int) axis {
	if high <= low {
		high = low + 1
	}
	step := math.Pow(10, math.Floor(math.Log10((high-low)/float64(most))))
	for _, factor := range []float64{1, 2, 2.5, 5, 10, 20} {
		from := math.Floor(low/(step*factor)+1e-9) * step * factor
		if ticks := int(math.Ceil((high-from)/(step*factor) - 1e-9)); ticks <= most {
			return axis{low: from, high: from + float64(ticks)*step*factor, ticks: ticks}
		}
	}
	return axis{low: low, high: high, ticks: most}
}

func (c Chart) xAxis() axis {
	if c.XStep != 0 {
		return axis{low: c.XMin, high: 0, ticks: int(math.Round(-c.XMin / c.XStep))}
	}
	high := c.XMin
	for _, line := range c.Lines {
		if n := len(line.Points); n > 0 {
			high = max(high, c.XMin+0.96*(line.Points[n-1].X-c.XMin)) // a short tail is not worth a whole step more
		}
	}
	return roundAxis(c.XMin, high, 6)
}

// position returns where a value lies on an axis that is logarithmic if it has a floor. What cannot be drawn becomes NaN.
func position(value, logFloor float64) float64 {
	if logFloor > 0 {
		value = math.Log10(max(value, logFloor))
	}
	if math.IsInf(value, 0) {
		return math.NaN()
	}
	return value
}

// fit returns an axis for some positions. A linear one begins at 0 unless it is to be tight.
func fit(positions []float64, logFloor float64, tight bool) axis {
	low, high := math.Inf(1), math.Inf(-1)
	for _, p := range positions {
		if !math.IsNaN(p) {
			low = min(low, p)
			high = max(high, p)
		}
	}
	if low > high {
		low = position(0, logFloor)
		high = low
	}
	switch {
	case logFloor > 0:
		low = math.Floor(low)
		high = max(math.Ceil(high), low+1)
		return axis{low: low, high: high, ticks: int(high - low), log: true}
	case tight:
		// Differences of less than a hundredth are not worth the whole height.
		return roundAxis(max(min(low, 0.99*high), 0), high, 5)
	default:
		return roundAxis(0, high, 5)
	}
}

func number(v float64) string {
	const fine = 1e9 // rounding to nine decimals hides floating-point noise, as in 0.30000000000000004
	return strconv.FormatFloat(math.Round(v*fine)/fine+0, 'f', -1, 64)
}

// resample gives the line's value at each of columns+1 even positions: the
// mean of the points there, or else a point on the way between its neighbours.
func resample(points []Point, x axis, columns int) []float64 {
	values := make([]float64, columns+1)
	width := (x.high - x.low) / float64(columns)
	next := 0
	for i := range values {
		at := x.low + float64(i)*width
		sum := 0.0
		count := 0.0
		first := next
		for ; next < len(points) && points[next].X < at+width/2; next++ {
			if p := points[next]; !math.IsNaN(p.Y) && (i > 0 || p.X >= at-width) {
				sum += p.Y
				count++
			}
		}
		values[i] = sum / count
		if next == first && next > 0 && next < len(points) {
			a, b := points[next-1], points[next]
			values[i] = a.Y + (b.Y-a.Y)*(at-a.X)/(b.X-a.X)
		}
	}
	return values
}
