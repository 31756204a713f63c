package experiment

import (
	"fmt"
	"math"
	"strings"
	"time"

	"aqmd/internal/sim"
	"aqmd/units"
)

// unit is how a table and a chart show a value, which is kept in seconds, in bits a second or as a share.
type unit struct {
	scale  float64
	symbol string
}

var (
	milliseconds = unit{scale: 1e3, symbol: " ms"}
	megabits     = unit{scale: 1e-6, symbol: " Mbit/s"}
	percent      = unit{scale: 100, symbol: "%"}
	plain        = unit{scale: 1}
)

// format gives three digits, or three decimals for a small value, and the margin to as many places.
func (u unit) format(e estimate) string {
	value := e.mean * u.scale
	if math.IsNaN(value) {
		return "-"
	}
	if value == 0 {
		return "0" + u.symbol
	}
	decimals := int(min(max(2-math.Floor(math.Log10(value)), 0), 3))
	if math.IsNaN(e.margin) {
		return fmt.Sprintf("%.*f%s", decimals, value, u.symbol)
	}
	return fmt.Sprintf("%.*f ±%.*f%s", decimals, value, decimals, e.margin*u.scale, u.symbol)
}

// measure is one figure of a part of a run. It is NaN where it has no meaning.
type measure struct {
	// heading is for tables, title for charts, and column for CSV.
	heading, title, column string
	unit
	of func(part) float64
}

// part is the figures of a phase, a group or a flow, with what only some of those have.
type part struct {
	*sim.Figures
	// hasGoodput is not set for a trace.
	hasGoodput           bool
	fairness, completion float64
}

func newPart(r *sim.Result, f *sim.Figures) part {
	return part{Figures: f, hasGoodput: len(r.Groups) > 0, fairness: math.NaN(), completion: math.NaN()}
}

// selector picks a part of each run.
type selector func(*sim.Result) part

func startup(r *sim.Result) part { return newPart(r, &r.Startup) }

func steady(r *sim.Result) part {
	p := newPart(r, &r.Steady)
	if index, ok := r.Fairness(); ok {
		p.fairness = index
	}
	return p
}

func groupAt(i int) selector {
	return func(r *sim.Result) part {
		g := &r.Groups[i]
		p := newPart(r, &g.Figures)
		if g.Transfers > 0 {
			p.completion = g.Completion.Median.Seconds()
		}
		return p
	}
}

func flowAt(i int) selector {
	return func(r *sim.Result) part { return newPart(r, &r.Flows[i].Figures) }
}

func (c *Cell) measure(pick selector, m measure) estimate {
	return c.estimate(func(r *sim.Result) float64 { return m.of(pick(r)) })
}

func delayMeasure(heading, title string, of func(part) time.Duration) measure {
	column := strings.TrimSuffix(heading, " delay") + "_delay_seconds"
	return measure{heading: heading, title: title, column: column, unit: milliseconds, of: func(p part) float64 {
		if p.Sent == 0 {
			return math.NaN()
		}
		return of(p).Seconds()
	}}
}

func rateMeasure(heading, title string, of func(part) (units.Rate, bool)) measure {
	return measure{heading: heading, title: title, column: heading + "_bits_per_second", unit: megabits, of: func(p part) float64 {
		if rate, known := of(p); known && p.Length > 0 {
			return float64(rate)
		}
		return math.NaN()
	}}
}

var (
	meanDelay  = delayMeasure("mean delay", "Mean delay", func(p part) time.Duration { return p.MeanDelay() })
	median     = delayMeasure("median", "Median delay", func(p part) time.Duration { return p.Delay.Median })
	p90        = delayMeasure("p90", "90th percentile of the delay", func(p part) time.Duration { return p.Delay.P90 })
	p99        = delayMeasure("p99", "99th percentile of the delay", func(p part) time.Duration { return p.Delay.P99 })
	maxDelay   = delayMeasure("max", "Longest delay", func(p part) time.Duration { return p.Delay.Max })
	throughput = rateMeasure("throughput", "Throughput", func(p part) (units.Rate, bool) { return p.Throughput(), true })
	goodput    = rateMeasure("goodput", "Goodput", func(p part) (units.Rate, bool) { return p.Goodput(), p.hasGoodput })
	dropped    = measure{heading: "dropped", title: "Packets dropped", column: "dropped_share", unit: percent, of: func(p part) float64 { return p.Share(p.Dropped) }}
	marked     = measure{heading: "marked", title: "Packets marked", column: "marked_share", unit: percent, of: func(p part) float64 { return p.Share(p.Marked) }}
	fairness   = measure{heading: "fairness", title: "Jain's index of fairness", column: "fairness", unit: plain, of: func(p part) float64 { return p.fairness }}
	completion = measure{heading: "a transfer takes", column: "median_completion_seconds", unit: milliseconds, of: func(p part) float64 { return p.completion }}
)
