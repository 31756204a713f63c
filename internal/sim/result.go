package sim

import (
	"time"

	"aqmd/internal/sim/workload"
	"aqmd/qdisc"
	"aqmd/units"
)

// Result is what one contender did in one run.
type Result struct {
	Contender
	Seed Seed
	// Stats, Duration and Delay cover the whole run, until the queue was empty.
	qdisc.Stats
	Duration time.Duration
	Delay    Spread
	// Startup covers the warm-up, and Steady the time from then until the senders stop.
	Startup, Steady Figures
	// Percentiles is the steady delay that 1% of the packets stayed within, 2% and so on to 99%.
	Percentiles []time.Duration
	Series      []Sample
	// Groups and Flows cover the steady state. A trace has none.
	Groups []GroupResult
	Flows  []FlowResult
}

// GroupResult is the figures of a group's flows together.
type GroupResult struct {
	*workload.Group
	Figures
	// Transfers counts those that were completed, in the times of Completion.
	Transfers  int
	Completion Spread
}

// FlowResult is the figures of one flow.
type FlowResult struct {
	// Group is an index into Result.Groups.
	Group int
	Figures
	// Throughout says that it ran for all of the steady state.
	Throughout bool
}

// Throughput returns the mean rate of the sent IP packets over the whole run.
func (r *Result) Throughput() units.Rate { return units.RateOf(r.Sent.Bytes, r.Duration) }

// Fairness returns Jain's index of the goodputs of the TCP flows that have data throughout the steady state:
// 1 if all get the same, and 1/n if one of n gets all. It returns false unless there are several.
func (r *Result) Fairness() (index float64, ok bool) {
	var n, sum, squares float64
	for i := range r.Flows {
		if f := &r.Flows[i]; r.Groups[f.Group].Bulk() && f.Throughout {
			goodput := f.Goodput().Mbps()
			n++
			sum += goodput
			squares += goodput * goodput
		}
	}
	if n < 2 || sum == 0 {
		return 0, false
	}
	return sum * sum / (n * squares), true
}
