package experiment

import (
	"fmt"
	"slices"

	"aqmd/internal/sim"
	"aqmd/internal/sim/tcpmodel"
	"aqmd/internal/sim/workload"
)

// Warnings names what may make the figures mean something other than was intended.
func (r *Results) Warnings() (all []string) {
	for i := range r.Cells {
		for _, warning := range r.Cells[i].warnings(r.Senders != nil && r.Scenario != nil) {
			if !slices.Contains(all, warning) {
				all = append(all, warning)
			}
		}
	}
	return all
}

// warnings passes over the changes of a scenario, which are its purpose.
func (c *Cell) warnings(isScenario bool) (all []string) {
	run := &c.Runs[0]
	asksForMarks := func(g sim.GroupResult) bool { return g.ECN || g.Kind == workload.Kind(tcpmodel.Scalable) }
	if run.Marked == 0 && run.AllDropped().Packets > 0 && slices.ContainsFunc(run.Groups, asksForMarks) {
		all = append(all, fmt.Sprintf("the flows use ECN, but %q has only dropped: red, codel and pie mark only with the word ecn", run.Label))
	}
	for _, g := range run.Groups {
		changes := g.LastStart() > c.Warmup || g.Stop != 0 && g.Stop < c.Load.Duration
		if changes && !isScenario && c.Warmup > 0 {
			all = append(all, fmt.Sprintf("%q does not run for all of the steady state, over which its rates are taken", g.Label))
		}
		if g.Transfer > 0 && g.Transfers == 0 {
			all = append(all, fmt.Sprintf("no transfer of %q ended in the steady state", g.Label))
		}
	}
	return all
}
