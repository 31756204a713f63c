package experiment

import (
	"math"
	"time"

	"aqmd/internal/render/chart"
	"aqmd/internal/sim"
	"aqmd/units"
)

// estimate is a mean over seeds, and half the width of its 95% confidence interval. What is not known is NaN.
type estimate struct{ mean, margin float64 }

// studentT is the 97.5th percentile of Student's t, by degrees of freedom from 1.
var studentT = []float64{12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228}

func criticalValue(degrees int) float64 {
	if degrees <= len(studentT) {
		return studentT[degrees-1]
	}
	// Fisher's expansion around the normal distribution is within 0.003 from here on.
	const z = 1.959964
	n := float64(degrees)
	return z + (z*z*z+z)/(4*n) + (5*math.Pow(z, 5)+16*z*z*z+3*z)/(96*n*n)
}

// estimateOf leaves out the samples that are NaN.
func estimateOf(samples []float64) estimate {
	var n, sum, squares float64
	for _, s := range samples {
		if !math.IsNaN(s) {
			n++
			sum += s
		}
	}
	mean := sum / n
	if n < 2 {
		return estimate{mean: mean, margin: math.NaN()}
	}
	for _, s := range samples {
		if !math.IsNaN(s) {
			squares += (s - mean) * (s - mean)
		}
	}
	return estimate{mean: mean, margin: criticalValue(int(n)-1) * math.Sqrt(squares/(n-1)/n)}
}

func (c *Cell) estimate(value func(*sim.Result) float64) estimate {
	samples := make([]float64, len(c.Runs))
	for i := range c.Runs {
		samples[i] = value(&c.Runs[i])
	}
	return estimateOf(samples)
}

// cloud is the sums of some points, their squares and their products.
type cloud struct{ n, x, y, xx, xy, yy float64 }

func (c *cloud) add(other cloud) {
	*c = cloud{n: c.n + other.n, x: c.x + other.x, y: c.y + other.y, xx: c.xx + other.xx, xy: c.xy + other.xy, yy: c.yy + other.yy}
}

// addInterval adds a point of the mean delay in milliseconds and the goodput in Mbit/s, unless nothing was sent.
func (c *cloud) addInterval(counts sim.Counts, length time.Duration) {
	if counts.Sent > 0 {
		x, y := units.Milliseconds(counts.MeanDelay()), units.RateOf(counts.Payload, length).Mbps()
		c.add(cloud{n: 1, x: x, y: y, xx: x * x, xy: x * y, yy: y * y})
	}
}

// mark returns the middle of the points, within their ellipse of one standard deviation.
func (c *cloud) mark() chart.Mark {
	m := chart.Mark{Point: chart.Point{X: c.x / c.n, Y: c.y / c.n}}
	// The Cholesky factor of the covariance turns a circle into that ellipse.
	across := math.Sqrt(max(c.xx/c.n-m.X*m.X, 0))
	var slant float64
	if across > 0 {
		slant = (c.xy/c.n - m.X*m.Y) / across
	}
	up := math.Sqrt(max(c.yy/c.n-m.Y*m.Y-slant*slant, 0))
	const corners = 48
	for i := range corners {
		sin, cos := math.Sincos(2 * math.Pi * float64(i) / corners)
		m.Outline = append(m.Outline, chart.Point{X: m.X + across*cos, Y: m.Y + slant*cos + up*sin})
	}
	return m
}

// clouds is a run's delay and goodput in each interval of its steady state: of all flows, and then of each group.
type clouds []cloud

// cloudsOf takes intervals of ten round trips, as RFC 7928 does, or of 200 ms if that is longer.
func cloudsOf(r *sim.Result) clouds {
	interval := 200 * time.Millisecond
	for _, g := range r.Groups {
		interval = max(interval, 10*g.RTT)
	}
	interval = min(interval, r.Steady.Length/2)
	all := make(clouds, 1+len(r.Groups))
	from := &sim.Sample{Groups: make([]sim.Counts, len(r.Groups))}
	for i := range r.Series {
		to := &r.Series[i]
		length := to.At - from.At
		if to.At > r.Startup.Length && length < interval {
			continue
		}
		if to.At > r.Startup.Length {
			all[0].addInterval(to.Since(from.Counts), length)
			for g := range to.Groups {
				all[1+g].addInterval(to.Groups[g].Since(from.Groups[g]), length)
			}
		}
		from = to
	}
	return all
}
