package demo

import (
	"fmt"

	"aqmd/internal/table"
	"aqmd/internal/units"
)

func (r Results) rows() (t table.Table) {
	t.Add("", "idle ping", "loaded ping", "loaded p99", "pings lost", "goodput")
	for _, run := range r.Runs {
		t.Add(run.Name, units.Delay(run.Idle.Percentile(0.5)), units.Delay(run.Loaded.Percentile(0.5)),
			units.Delay(run.Loaded.Percentile(0.99)), fmt.Sprintf("%d of %d", run.Loaded.Lost(), len(run.Loaded)),
			fmt.Sprintf("%.1f Mbit/s", run.Goodput.Mbps()))
	}
	return t
}

// Table returns the results side by side, for a terminal.
func (r Results) Table() string { return r.Setting + "\n\n" + r.rows().String() }
