package experiment

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"aqmd/internal/render/table"
	"aqmd/internal/sim"
	"aqmd/internal/sim/workload"
	"aqmd/qdisc"
	"aqmd/units"
)

// mostFlowsShown keeps the table of single flows on one screen. The CSV and the JSON have them all.
const mostFlowsShown = 16

// headed is a table under a line that says what it covers.
type headed struct {
	heading string
	table.Table
}

// String returns the setting and the tables, for a terminal.
func (r *Results) String() string {
	text := r.Setting() + "\n"
	for _, t := range r.tables() {
		if t.heading != "" {
			text += "\n" + t.heading
		}
		text += "\n" + t.String()
	}
	return text
}

// tables returns the steady state first.
func (r *Results) tables() []headed {
	first := &r.Cells[0]
	if r.Senders == nil && len(r.Variables) == 0 && len(r.Seeds) == 1 && first.Warmup == 0 {
		return []headed{{Table: r.countsTable()}}
	}
	rate, heading := throughput, "The whole run"
	if r.Senders != nil {
		rate = goodput
	}
	warmups := r.warmups()
	if warmups != "0s" {
		heading = "Steady state, after " + warmups
	}
	all := []headed{{heading + ". The times are the delay in the queue:", r.tabulate(nil, phaseRows(steady), median, p99, maxDelay, rate, dropped, marked, fairness)}}
	if r.mixed() {
		all = append(all, headed{"Each group of flows:", r.tabulate([]string{"group"}, groupRows, goodput, median, p99, dropped, marked, completion)})
	}
	if flows := first.Runs[0].Flows; len(r.Points) == 1 && len(flows) > len(first.Load.Groups) && len(flows) <= mostFlowsShown {
		all = append(all, headed{"Each flow's goodput:", r.flowsTable()})
	}
	if warmups != "0s" && len(r.Points) == 1 {
		all = append(all, headed{"Start-up, the first " + warmups + ":", r.tabulate(nil, phaseRows(startup), median, p99, maxDelay, rate, dropped, marked)})
	}
	return all
}

func (r *Results) mixed() bool {
	return slices.ContainsFunc(r.Points, func(p Point) bool {
		return len(p.Load.Groups) > 1 || len(p.Load.Groups) == 1 && p.Load.Groups[0].Transfer > 0
	})
}

func (r *Results) warmups() string {
	least, most := r.Points[0].Warmup, r.Points[0].Warmup
	for _, p := range r.Points {
		least = min(least, p.Warmup)
		most = max(most, p.Warmup)
	}
	if least == most {
		return least.String()
	}
	return fmt.Sprintf("%v to %v", least, most)
}

// row is a part of a cell's runs, with the texts that tell it from the cell's other rows.
type row struct {
	names []string
	pick  selector
	// group is nil for a row of all flows.
	group *workload.Group
}

func phaseRows(phase selector) func(*Cell) []row {
	return func(*Cell) []row { return []row{{pick: phase}} }
}

func groupRows(c *Cell) (rows []row) {
	for i, g := range c.Load.Groups {
		rows = append(rows, row{names: []string{g.Label}, pick: groupAt(i), group: &c.Load.Groups[i]})
	}
	return rows
}

// tabulate leaves out the columns that would be empty, and that of marks if there are none.
func (r *Results) tabulate(headings []string, rowsOf func(*Cell) []row, measures ...measure) table.Table {
	t := table.Table{slices.Concat([]string{"qdisc"}, texts(r.Variables, func(v Variable) string { return v.Name }), headings)}
	var figures [][]estimate
	for i := range r.Cells {
		c := &r.Cells[i]
		for _, row := range rowsOf(c) {
			t.Add(slices.Concat([]string{c.Runs[0].Label}, c.Values, row.names)...)
			var estimates []estimate
			for _, m := range measures {
				estimates = append(estimates, c.measure(row.pick, m))
			}
			figures = append(figures, estimates)
		}
	}
	for column, m := range measures {
		telling := func(e []estimate) bool {
			return !math.IsNaN(e[column].mean) && (e[column].mean != 0 || m.heading != marked.heading)
		}
		if !slices.ContainsFunc(figures, telling) {
			continue
		}
		t[0] = append(t[0], m.heading)
		for i, estimates := range figures {
			t[1+i] = append(t[1+i], m.format(estimates[column]))
		}
	}
	return t
}

func (r *Results) flowsTable() (t table.Table) {
	first := &r.Cells[0]
	t.Add(append([]string{"flow"}, shortNames(first.Contenders)...)...)
	for i, f := range first.Runs[0].Flows {
		kind, _, _ := strings.Cut(first.Load.Groups[f.Group].Label, " ")
		cells := []string{fmt.Sprintf("%d, %s", i, kind)}
		for n := range r.Cells {
			cells = append(cells, goodput.format(r.Cells[n].measure(flowAt(i), goodput)))
		}
		t.Add(cells...)
	}
	return t
}

// countsTable is for one replay of a trace, where each packet counts.
func (r *Results) countsTable() (t table.Table) {
	t.Add("qdisc", "packets", "dropped", "marked", "throughput", "mean delay", "median", "p99", "max")
	for _, c := range r.Cells {
		t.Add(countsRow(&c.Runs[0])...)
	}
	return t
}

func countsRow(r *sim.Result) []string {
	share := func(n qdisc.Packets) string { return fmt.Sprintf("%d (%.2f%%)", n, 100*r.Steady.Share(n)) }
	return []string{
		r.Label, fmt.Sprint(r.Received.Packets), share(r.AllDropped().Packets), share(r.Marked), r.Throughput().String(),
		units.Delay(r.Sojourn.Mean()), units.Delay(r.Delay.Median), units.Delay(r.Delay.P99), units.Delay(r.Delay.Max),
	}
}
