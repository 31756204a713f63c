package demo

import (
	"fmt"
	"math"
	"time"

	"aqmd/internal/render/chart"
	"aqmd/internal/render/report"
	"aqmd/internal/render/table"
	"aqmd/units"
)

func (r Results) table() table.Table {
	if r.scenario.call != 0 {
		return r.callTable()
	}
	return r.pingTable()
}

func (r Results) callTable() (t table.Table) {
	t.Add("", "call alone", "beside the uploads", "lost", "added delay, p95", "uploads")
	for _, run := range r.runs {
		t.Add(run.name, inMbit(run.idleCall.Rate), inMbit(run.call.Rate), fmt.Sprintf("%.1f%%", 100*run.call.Lost),
			units.Delay(run.call.P95-run.idleCall.Shortest), inMbit(run.goodput))
	}
	return t
}

func inMbit(rate units.Rate) string { return fmt.Sprintf("%.1f Mbit/s", rate.Mbps()) }

func (r Results) pingTable() (t table.Table) {
	t.Add("", "idle ping", "loaded ping", "p90", "p99", "pings lost", "goodput")
	for _, run := range r.runs {
		loaded := func(q float64) string { return units.Delay(run.loaded.Percentile(q)) }
		t.Add(run.name, units.Delay(run.idle.Percentile(0.5)), loaded(0.5), loaded(0.9), loaded(0.99),
			fmt.Sprintf("%d of %d", run.loaded.Lost(), len(run.loaded)), inMbit(run.goodput))
	}
	return t
}

// String returns the results side by side, for a terminal.
func (r Results) String() string {
	text := r.scenario.description + "\n\n" + r.table().String()
	if warning := r.strain.warning(); warning != "" {
		text += "\n" + warning + "\n"
	}
	return text
}

// plot draws a line for each contender.
func (r Results) plot(c chart.Chart, draw func(*result, *chart.Line)) chart.Chart {
	for i := range r.runs {
		line := chart.Line{Name: r.runs[i].name, Colour: i}
		draw(&r.runs[i], &line)
		c.Lines = append(c.Lines, line)
	}
	return c
}

// leastShown is the bottom of the logarithmic delay axes, in milliseconds. Less is lost in the noise of a busy machine.
const leastShown = 1

func added(run *result, rtt time.Duration) float64 {
	return units.Milliseconds(rtt - run.idle.Percentile(0.5))
}

// PingChart charts what the load adds to a ping.
func (r Results) PingChart() chart.Chart {
	return r.plot(chart.Chart{Title: "Delay added to a ping while the line is full (ms)", XUnit: " s", LogFloor: leastShown}, func(run *result, line *chart.Line) {
		for at := time.Duration(0); at < r.scenario.loadTime; at += meterEvery {
			median := math.NaN()
			if pings := run.pings.Between(run.start.Add(at), run.start.Add(at+meterEvery)); pings.Lost() < len(pings) {
				median = added(run, pings.Percentile(0.5))
			}
			line.Add((at + meterEvery/2).Seconds(), median)
		}
	})
}

func addSeries(line *chart.Line, series []units.Rate) {
	for i, rate := range series {
		line.Add((float64(i)+0.5)*meterEvery.Seconds(), rate.Mbps())
	}
}

// Report returns a page about the results of some scenarios.
func Report(all []Results) report.Page {
	page := report.Page{Title: "aqmd demo"}
	for _, r := range all {
		section := report.Section{Intro: r.scenario.description + " " + r.strain.warning(), Table: r.table()}
		if r.scenario.call != 0 {
			section.Lead = r.CallChart()
		} else {
			section.Lead, section.Charts = r.PingChart(), r.detailCharts()
		}
		page.Sections = append(page.Sections, section)
	}
	return page
}

// CallChart charts the rate of the video call.
func (r Results) CallChart() chart.Chart {
	return r.plot(chart.Chart{Title: "A video call's rate while its own laptop fills the upload (Mbit/s)", XUnit: " s"}, func(run *result, line *chart.Line) {
		addSeries(line, run.callSeries)
	})
}

func (r Results) detailCharts() []chart.Figure {
	distribution := r.plot(chart.Chart{Title: "Added delay (ms) that a share of the pings stayed within", XUnit: "%", LogFloor: leastShown},
		func(run *result, line *chart.Line) {
			for percentile := 1.0; percentile < 100; percentile++ {
				line.Add(percentile, added(run, run.loaded.Percentile(percentile/100)))
			}
		})
	capacity := chart.Line{Name: "the line", Colour: len(r.runs)}
	for at := time.Duration(0); at < r.scenario.loadTime; at += meterEvery / 10 {
		capacity.Add(at.Seconds(), r.scenario.capacityAt(at).Mbps())
	}
	goodput := r.plot(chart.Chart{Title: "Goodput (Mbit/s)", XUnit: " s", Lines: []chart.Line{capacity}}, func(run *result, line *chart.Line) {
		addSeries(line, run.series)
	})
	return []chart.Figure{distribution, goodput}
}
