package experiment

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"aqmd/internal/render/chart"
	"aqmd/internal/render/report"
)

// named is a chart and the stem of its file's name.
type named struct {
	name string
	chart.Figure
}

// charts returns the most telling one first.
func (r *Results) charts() []named {
	if len(r.Variables) == 0 {
		return r.timeCharts()
	}
	return r.sweepCharts()
}

// delayFloor returns the bottom of a logarithmic axis of delay in milliseconds, or 0 if a linear one shows all cells well.
func delayFloor(cells []Cell) float64 {
	const (
		leastShown = 0.1 // less is as good as no queue
		widest     = 25  // the ratio of the longest mean delay to the shortest, which counts as 1 ms or more
	)
	least, most := math.Inf(1), 0.0
	for i := range cells {
		if delay := cells[i].measure(steady, meanDelay).mean * milliseconds.scale; !math.IsNaN(delay) {
			least = min(least, delay)
			most = max(most, delay)
		}
	}
	if most > widest*max(least, 1) {
		return leastShown
	}
	return 0
}

// sweepCharts puts the variable with the most values on X, and repeats its charts for each combination of the others.
func (r *Results) sweepCharts() (all []named) {
	x := 0
	for i, v := range r.Variables {
		if len(v.Values) > len(r.Variables[x].Values) {
			x = i
		}
	}
	// Points that differ only in X lie a stride apart.
	stride := 1
	for _, v := range r.Variables[x+1:] {
		stride *= len(v.Values)
	}
	contenders, values := len(r.Links[0]), len(r.Variables[x].Values)
	for n := range len(r.Points) / values {
		first := n/stride*stride*values + n%stride
		var cells []Cell
		for i := range values {
			from := (first + i*stride) * contenders
			cells = append(cells, r.Cells[from:from+contenders]...)
		}
		var suffix, subtitle string
		if len(r.Variables) > 1 {
			suffix = fmt.Sprint("-", n+1)
			subtitle = r.describeOthers(&r.Points[first], x)
		}
		all = append(all, against(r.Variables[x], cells, suffix, subtitle)...)
		if r.Senders != nil {
			all = append(all, tradeOffs(cells, r.Variables[x].Values, suffix, subtitle)...)
		}
	}
	return all
}

func (r *Results) describeOthers(p *Point, except int) (text string) {
	for i, v := range r.Variables {
		if i != except {
			text += "; " + v.Name + " " + p.Values[i]
		}
	}
	return text
}

// series gives each contender a mark for each of its cells.
func series(cells []Cell, mark func(c *Cell, place int) chart.Mark) (all []chart.Series) {
	for i, name := range shortNames(cells[0].Contenders) {
		all = append(all, chart.Series{Name: name, Colour: i})
	}
	for i := range cells {
		s := &all[cells[i].Contender]
		s.Marks = append(s.Marks, mark(&cells[i], len(s.Marks)))
	}
	return all
}

// against charts the steady state over the values of a variable, with the confidence intervals as bars.
func against(x Variable, cells []Cell, suffix, subtitle string) (all []named) {
	for _, m := range []measure{median, p99, goodput, throughput, dropped, fairness} {
		c := chart.Scatter{Title: m.title, XTitle: x.Name, Categories: x.Values, Tight: m.unit == megabits || m.unit == plain}
		if m.symbol != "" {
			c.Title += " (" + strings.TrimSpace(m.symbol) + ")"
		}
		c.Title += subtitle
		if m.unit == milliseconds {
			c.LogFloor = delayFloor(cells)
		}
		telling := false
		c.Series = series(cells, func(cell *Cell, place int) chart.Mark {
			e := cell.measure(steady, m)
			telling = telling || !math.IsNaN(e.mean)
			mark := chart.Mark{Point: chart.Point{X: float64(place), Y: e.mean * m.scale}}
			if !math.IsNaN(e.margin) {
				mark.Error = e.margin * m.scale
			}
			return mark
		})
		if telling {
			all = append(all, named{m.heading + suffix, c})
		}
	}
	return all
}

// tradeOffs is the chart of RFC 7928, section 2.7: for all flows, and in a mix for each group too.
// In a sweep, the labels are the values of its variable, and name the ends of each line.
func tradeOffs(cells []Cell, labels []string, suffix, subtitle string) (all []named) {
	groups := cells[0].Load.Groups
	charts := 1
	if len(groups) > 1 && !slices.ContainsFunc(cells, func(c Cell) bool { return len(c.Load.Groups) != len(groups) }) {
		charts += len(groups)
	}
	for i := range charts {
		name, title := "tradeoff", "Goodput (Mbit/s) against delay"
		if i > 0 {
			name += fmt.Sprint("-group", i)
			title += fmt.Sprintf(": group %d, %s", i, groups[i-1].Kind)
		}
		c := chart.Scatter{Title: title + subtitle, XTitle: "queueing delay (ms): the mean of intervals, ± one deviation", XLogFloor: delayFloor(cells), Tight: true}
		c.Series = series(cells, func(cell *Cell, place int) chart.Mark {
			var sum cloud
			for _, clouds := range cell.clouds {
				sum.add(clouds[i])
			}
			mark := sum.mark()
			if labels != nil && (place == 0 || place == len(labels)-1) {
				mark.Label = labels[place]
			}
			return mark
		})
		all = append(all, named{name + suffix, c})
	}
	return all
}

// Report returns a page with the tables and the charts.
func (r *Results) Report() report.Page {
	page := report.Page{Title: "aqmd simulation", Sections: []report.Section{{Intro: r.Setting()}}}
	for _, t := range r.tables() {
		page.Sections = append(page.Sections, report.Section{Intro: t.heading, Table: t.Table})
	}
	charts := r.charts()
	steadyState := &page.Sections[1]
	steadyState.Lead = charts[0].Figure
	for _, c := range charts[1:] {
		section := steadyState
		if c.name == "startup" {
			section = &page.Sections[len(page.Sections)-1]
		}
		section.Charts = append(section.Charts, c.Figure)
	}
	for _, link := range r.Links {
		for _, c := range link {
			if words := c.Qdisc.Describe(c.Line); !slices.Contains(page.Notes, words) {
				page.Notes = append(page.Notes, words)
			}
		}
	}
	return page
}
