package sim

import (
	"fmt"

	"aqmd/internal/render/table"
	"aqmd/qdisc"
	"aqmd/units"
)

// Table returns the results side by side.
func Table(results []Result) (t table.Table) {
	t.Add("qdisc", "packets", "dropped", "marked", "throughput", "mean delay", "median", "p99", "max")
	for i := range results {
		r := &results[i]
		share := func(n qdisc.Packets) string {
			return fmt.Sprintf("%d (%.2f%%)", n, 100*float64(n)/float64(max(r.Received.Packets, 1)))
		}
		t.Add(r.Label, fmt.Sprint(r.Received.Packets), share(r.AllDropped().Packets), share(r.Marked), r.Throughput().String(),
			units.Delay(r.Sojourn.Mean()), units.Delay(r.Delay(0.5)), units.Delay(r.Delay(0.99)), units.Delay(r.Delay(1)))
	}
	return t
}

// Summary is a result as JSON.
type Summary struct {
	Qdisc string `json:"qdisc"`
	// Effective is the words of every value in force.
	Effective string `json:"effective"`
	// Rate is absent unless it is fixed.
	Rate       units.Rate               `json:"rate_bits_per_second,omitempty"`
	Seconds    float64                  `json:"duration_seconds"`
	Received   qdisc.Tally              `json:"received"`
	Sent       qdisc.Tally              `json:"sent"`
	Dropped    qdisc.Tally              `json:"dropped"`
	Marked     qdisc.Packets            `json:"marked_packets"`
	Drops      map[string]qdisc.Packets `json:"dropped_packets_by_reason"`
	Throughput units.Rate               `json:"throughput_bits_per_second"`
	Delay      map[string]float64       `json:"delay_seconds"`
	Events     map[string]uint64        `json:"events"`
	State      map[string]float64       `json:"state"`
}

// Summary returns r as JSON.
func (r *Result) Summary() Summary {
	s := Summary{
		Qdisc: r.Label, Effective: r.Qdisc.Describe(r.Line), Seconds: r.Duration.Seconds(),
		Received: r.Received, Sent: r.Sent, Dropped: r.AllDropped(), Marked: r.Marked, Throughput: r.Throughput(),
		Delay: map[string]float64{
			"mean": r.Sojourn.Mean().Seconds(), "p50": r.Delay(0.5).Seconds(), "p90": r.Delay(0.9).Seconds(),
			"p99": r.Delay(0.99).Seconds(), "max": r.Delay(1).Seconds(),
		},
		Drops: r.DropsByReason(), Events: r.EventsByName(), State: r.StateByName(),
	}
	if r.Rate.Paced() && r.Schedule == nil {
		s.Rate = r.Rate
	}
	return s
}
