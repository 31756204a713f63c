package sim

import (
	"math"
	"slices"

	"aqmd/internal/render/chart"
	"aqmd/internal/render/report"
	"aqmd/qdisc"
	"aqmd/units"
)

// chartedGauges is the controller state that is worth a chart.
var chartedGauges = []struct {
	gauge qdisc.Gauge
	title string
	scale float64
}{
	{qdisc.AverageQueue, "RED's average queue (kB)", 1e-3},
	{qdisc.MaxProbability, "RED's max_p (%)", 100},
	{qdisc.Count, "CoDel's count", 1},
	{qdisc.DropProbability, "Drop probability (%)", 100},
	{qdisc.DelayEstimate, "The controller's delay estimate (ms)", 1e3},
	{qdisc.OldFlows, "Flows with a standing queue", 1},
}

// leastDelayShown is the bottom of the logarithmic delay axes, in milliseconds. Less is as good as no queue.
const leastDelayShown = 0.1

// overTime charts a value of each step, which is NaN where it has none.
func overTime(title string, results []Result, value func(before, after *sample, seconds float64) float64) chart.Chart {
	c := chart.Chart{Title: title, XUnit: " s"}
	for i := range results {
		r := results[i].recorder
		line := chart.Line{Name: results[i].Label, Colour: i}
		before := new(sample)
		for n := range r.samples {
			line.Add(float64(n+1)*r.step.Seconds(), value(before, &r.samples[n], r.step.Seconds()))
			before = &r.samples[n]
		}
		if slices.ContainsFunc(line.Points, func(p chart.Point) bool { return !math.IsNaN(p.Y) }) {
			c.Lines = append(c.Lines, line)
		}
	}
	return c
}

// DelayChart charts the mean queueing delay over time.
func DelayChart(results []Result) chart.Chart {
	c := overTime("Queueing delay (ms)", results, func(before, after *sample, _ float64) float64 {
		return 1e3 * (after.waited - before.waited) / float64(after.sent.Packets-before.sent.Packets)
	})
	c.LogFloor = leastDelayShown
	return c
}

func distributionChart(results []Result) chart.Chart {
	c := chart.Chart{Title: "Delay (ms) that a share of the packets stayed within", XUnit: "%", LogFloor: leastDelayShown}
	for i := range results {
		line := chart.Line{Name: results[i].Label, Colour: i}
		for percentile := 0.5; percentile < 100; percentile += 0.5 {
			line.Add(percentile, units.Milliseconds(results[i].Delay(percentile/100)))
		}
		c.Lines = append(c.Lines, line)
	}
	return c
}

// Report returns a page about the results. The setting says what was simulated.
func Report(setting string, results []Result) report.Page {
	section := report.Section{Intro: setting, Table: Table(results), Charts: []chart.Chart{
		DelayChart(results),
		distributionChart(results),
		overTime("Queue (kB)", results, func(_, after *sample, _ float64) float64 { return float64(after.queued) / 1e3 }),
		overTime("Throughput (Mbit/s)", results, func(before, after *sample, seconds float64) float64 {
			return float64(after.sent.Bytes-before.sent.Bytes) * 8 / 1e6 / seconds
		}),
		overTime("Drops so far", results, func(_, after *sample, _ float64) float64 { return float64(after.dropped.Packets) }),
	}}
	if slices.ContainsFunc(results, func(r Result) bool { return r.Marked > 0 }) {
		section.Charts = append(section.Charts, overTime("Marks so far", results, func(_, after *sample, _ float64) float64 { return float64(after.marked) }))
	}
	for _, g := range chartedGauges {
		c := overTime(g.title, results, func(_, after *sample, _ float64) float64 {
			if value, ok := (&qdisc.Stats{State: after.state}).Reading(g.gauge); ok {
				return value * g.scale
			}
			return math.NaN()
		})
		if len(c.Lines) > 0 {
			section.Charts = append(section.Charts, c)
		}
	}
	page := report.Page{Title: "aqmd simulation", Sections: []report.Section{section}}
	for i := range results {
		r := &results[i]
		page.Notes = append(page.Notes, r.Qdisc.Describe(r.Line))
	}
	return page
}
