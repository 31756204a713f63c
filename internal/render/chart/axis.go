package chart

import (
	"math"
	"strconv"
)

// axis is a range in equal steps.
type axis struct {
	low, high float64
	ticks     int
}

// at returns the value of a tick, counted from 0.
func (a axis) at(tick int) float64 { return a.low + (a.high-a.low)*float64(tick)/float64(a.ticks) }

// roundAxis returns an axis from low to high or a little beyond, in at most most round steps.
func roundAxis(low, high float64, most int) axis {
	if high <= low {
		high = low + 1
	}
	step := math.Pow(10, math.Floor(math.Log10((high-low)/float64(most))))
	for _, factor := range []float64{1, 2, 2.5, 5, 10} {
		if ticks := int(math.Ceil((high-low)/(step*factor) - 1e-9)); ticks <= most {
			return axis{low: low, high: low + float64(ticks)*step*factor, ticks: ticks}
		}
	}
	return axis{low: low, high: high, ticks: most}
}

func (c Chart) xAxis() axis {
	if c.XStep != 0 {
		return axis{low: c.XMin, high: 0, ticks: int(math.Round(-c.XMin / c.XStep))}
	}
	high := 0.0
	for _, line := range c.Lines {
		if n := len(line.Points); n > 0 {
			high = max(high, 0.96*line.Points[n-1].X) // a short tail is not worth a whole step more
		}
	}
	return roundAxis(0, high, 6)
}

// fitY chooses the Y axis, and turns the series' values into positions on it. What cannot be drawn becomes NaN.
func (c Chart) fitY(series [][]float64) axis {
	low, high := math.Inf(1), math.Inf(-1)
	for _, values := range series {
		for i, v := range values {
			if c.LogFloor > 0 {
				v = math.Log10(max(v, c.LogFloor))
			}
			if math.IsNaN(v) || math.IsInf(v, 0) {
				v = math.NaN()
			} else {
				low, high = min(low, v), max(high, v)
			}
			values[i] = v
		}
	}
	if c.LogFloor == 0 {
		return roundAxis(0, high, 5)
	}
	if low > high {
		low = math.Log10(c.LogFloor)
	}
	low = math.Floor(low)
	high = max(math.Ceil(high), low+1)
	return axis{low: low, high: high, ticks: int(high - low)}
}

// yLabel returns the value that a position on the Y axis stands for.
func (c Chart) yLabel(position float64) string {
	if c.LogFloor > 0 {
		return number(math.Pow(10, math.Round(position)))
	}
	return number(position)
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
