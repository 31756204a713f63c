package experiment

import (
	"fmt"
	"iter"
	"math"
	"slices"
	"strings"
	"time"

	"aqmd/internal/render/chart"
	"aqmd/internal/sim"
	"aqmd/qdisc"
	"aqmd/units"
)

// step is a sample, with what happened since the one before.
type step struct {
	*sim.Sample
	before *sim.Sample
	part   part
}

func steps(r *sim.Result) iter.Seq[step] {
	return func(yield func(step) bool) {
		before := &sim.Sample{Groups: make([]sim.Counts, len(r.Groups))}
		for i := range r.Series {
			s := &r.Series[i]
			if !yield(step{Sample: s, before: before, part: newPart(r, &sim.Figures{Length: s.At - before.At, Counts: s.Since(before.Counts)})}) {
				return
			}
			before = s
		}
	}
}

func (s step) gauge(g qdisc.Gauge) float64 {
	if value, ok := s.Reading(g); ok {
		return value
	}
	return math.NaN()
}

// chartedGauges is the controller state that is worth a chart.
var chartedGauges = []struct {
	gauge       qdisc.Gauge
	name, title string
	scale       float64
}{
	{qdisc.AverageQueue, "average-queue", "RED's average queue (kB)", 1e-3},
	{qdisc.MaxProbability, "max-p", "RED's max_p (%)", 100},
	{qdisc.Count, "count", "CoDel's count", 1},
	{qdisc.DropProbability, "probability", "Drop probability (%)", 100},
	{qdisc.DelayEstimate, "delay-estimate", "The controller's delay estimate (ms)", 1e3},
	{qdisc.OldFlows, "standing-flows", "Flows with a standing queue", 1},
}

// span is the part of a run that a chart covers.
type span struct{ from, to time.Duration }

func (s span) line(name string, colour int, r *sim.Result, value func(step) float64) (line chart.Line, telling bool) {
	line = chart.Line{Name: name, Colour: colour}
	for step := range steps(r) {
		if step.At > s.from && step.At <= s.to {
			y := value(step)
			line.Add(step.At.Seconds(), y)
			telling = telling || !math.IsNaN(y)
		}
	}
	return line, telling
}

// overTime charts a value of each step of each contender's first run. The value is NaN where there is none.
func (r *Results) overTime(title string, s span, value func(step) float64) chart.Chart {
	c := chart.Chart{Title: title, XUnit: " s", XMin: s.from.Seconds()}
	for i, name := range shortNames(r.Cells[0].Contenders) {
		if line, telling := s.line(name, i, &r.Cells[i].Runs[0], value); telling {
			c.Lines = append(c.Lines, line)
		}
	}
	return c
}

// timeCharts is for an experiment of one point. All but the start-up's cover the steady state.
func (r *Results) timeCharts() []named {
	warmup := r.Points[0].Warmup
	settled := span{from: warmup, to: math.MaxInt64}
	delayOf := func(s step) float64 { return meanDelay.of(s.part) * milliseconds.scale }
	delay := r.overTime("Queueing delay (ms)", settled, delayOf)
	delay.LogFloor = delayFloor(r.Cells)
	all := []named{{"delay", delay}}
	if r.Senders != nil {
		all = append(all, tradeOffs(r.Cells, nil, "", "")...)
	}
	all = append(all,
		named{"distribution", r.distribution()},
		named{"queue", r.overTime("Queue (kB)", settled, func(s step) float64 { return float64(s.Queued) / 1e3 })},
		named{"throughput", r.overTime("Throughput (Mbit/s)", settled, func(s step) float64 { return s.part.Throughput().Mbps() })},
		named{"drops", r.overTime("Drops so far", settled, func(s step) float64 { return float64(s.Dropped) })})
	if slices.ContainsFunc(r.Cells, func(c Cell) bool { return c.Runs[0].Marked > 0 }) {
		all = append(all, named{"marks", r.overTime("Marks so far", settled, func(s step) float64 { return float64(s.Marked) })})
	}
	all = slices.Concat(all, r.gaugeCharts(settled), r.groupCharts(settled))
	if warmup > 0 {
		c := r.overTime("Queueing delay during the start-up (ms)", span{to: warmup}, delayOf)
		c.LogFloor = delay.LogFloor
		all = append(all, named{"startup", c})
	}
	return all
}

func (r *Results) distribution() chart.Chart {
	c := chart.Chart{Title: "Percentiles of the queueing delay (ms)", XUnit: "%", LogFloor: delayFloor(r.Cells)}
	for i, name := range shortNames(r.Cells[0].Contenders) {
		line := chart.Line{Name: name, Colour: i}
		for n, delay := range r.Cells[i].Runs[0].Percentiles {
			line.Add(float64(n+1), units.Milliseconds(delay))
		}
		c.Lines = append(c.Lines, line)
	}
	return c
}

func (r *Results) gaugeCharts(s span) (all []named) {
	for _, g := range chartedGauges {
		c := r.overTime(g.title, s, func(s step) float64 { return s.gauge(g.gauge) * g.scale })
		if g.gauge == qdisc.AverageQueue {
			c.Bands = r.targetBands(g.scale)
		}
		if len(c.Lines) > 0 {
			all = append(all, named{g.name, c})
		}
	}
	return all
}

// targetBands returns where each Adaptive RED tries to hold its average: the middle fifth between its thresholds.
func (r *Results) targetBands(scale float64) (bands []chart.Band) {
	for i, c := range r.Cells {
		run := &c.Runs[0]
		least, _ := run.Reading(qdisc.MinThreshold)
		most, _ := run.Reading(qdisc.MaxThreshold)
		if run.Name == "ared" || slices.Contains(strings.Fields(run.Qdisc.Describe(run.Line)), "adaptive") {
			fifth := (most - least) / 5
			bands = append(bands, chart.Band{Name: "target band", Colour: i, Low: (least + 2*fifth) * scale, High: (least + 3*fifth) * scale})
		}
	}
	return bands
}

// groupCharts shows for each contender how the groups share the link.
func (r *Results) groupCharts(s span) (all []named) {
	groups := r.Points[0].Load.Groups
	if len(groups) < 2 {
		return nil
	}
	for i, name := range shortNames(r.Cells[0].Contenders) {
		c := chart.Chart{Title: "Goodput (Mbit/s) with " + name, XUnit: " s", XMin: s.from.Seconds()}
		for n, g := range groups {
			line, _ := s.line(g.Label, n, &r.Cells[i].Runs[0], func(s step) float64 {
				return units.RateOf(s.Groups[n].Payload-s.before.Groups[n].Payload, s.part.Length).Mbps()
			})
			c.Lines = append(c.Lines, line)
		}
		all = append(all, named{fmt.Sprint("shares-", i+1), c})
	}
	return all
}
