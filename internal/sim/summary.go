package sim

import (
	"aqmd/qdisc"
	"aqmd/units"
)

// Summary is a result as JSON. Its figures cover the whole run, but for those from Startup on.
type Summary struct {
	Qdisc string `json:"qdisc"`
	// Effective is the words of every value in force.
	Effective string `json:"effective"`
	// Rate is absent unless it is fixed.
	Rate       units.Rate               `json:"rate_bits_per_second,omitempty"`
	Seed       Seed                     `json:"seed"`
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

	Startup  *figuresSummary `json:"startup,omitempty"`
	Steady   figuresSummary  `json:"steady"`
	Fairness float64         `json:"fairness,omitempty"`
	Groups   []groupSummary  `json:"groups,omitempty"`
}

type figuresSummary struct {
	Seconds    float64            `json:"duration_seconds"`
	Received   qdisc.Packets      `json:"received_packets"`
	Dropped    qdisc.Packets      `json:"dropped_packets"`
	Marked     qdisc.Packets      `json:"marked_packets"`
	Throughput units.Rate         `json:"throughput_bits_per_second"`
	Goodput    *units.Rate        `json:"goodput_bits_per_second,omitempty"`
	Delay      map[string]float64 `json:"delay_seconds"`
}

type groupSummary struct {
	Words      string             `json:"words"`
	RTT        float64            `json:"rtt_seconds"`
	Steady     figuresSummary     `json:"steady"`
	Transfers  int                `json:"transfers,omitempty"`
	Completion map[string]float64 `json:"completion_seconds,omitempty"`
	Flows      []figuresSummary   `json:"flows"`
}

// Summary returns r as JSON.
func (r *Result) Summary() Summary {
	s := Summary{
		Qdisc: r.Label, Effective: r.Qdisc.Describe(r.Line), Seed: r.Seed, Seconds: r.Duration.Seconds(),
		Received: r.Received, Sent: r.Sent, Dropped: r.AllDropped(), Marked: r.Marked, Throughput: r.Throughput(),
		Delay: r.Delay.seconds(), Drops: r.DropsByReason(), Events: r.EventsByName(), State: r.StateByName(),
		Steady: r.summarize(&r.Steady),
	}
	s.Delay["mean"] = r.Sojourn.Mean().Seconds()
	if r.Rate.Paced() && r.Schedule == nil {
		s.Rate = r.Rate
	}
	if r.Startup.Length > 0 {
		s.Startup = new(r.summarize(&r.Startup))
	}
	s.Fairness, _ = r.Fairness()
	for i := range r.Groups {
		g := &r.Groups[i]
		s.Groups = append(s.Groups, groupSummary{Words: g.Label, RTT: g.RTT.Seconds(), Steady: r.summarize(&g.Figures), Transfers: g.Transfers})
		if g.Transfers > 0 {
			s.Groups[i].Completion = g.Completion.seconds()
		}
	}
	for i := range r.Flows {
		f := &r.Flows[i]
		flow := r.summarize(&f.Figures)
		flow.Delay = map[string]float64{"mean": flow.Delay["mean"], "max": flow.Delay["max"]}
		s.Groups[f.Group].Flows = append(s.Groups[f.Group].Flows, flow)
	}
	return s
}

func (r *Result) summarize(f *Figures) figuresSummary {
	s := figuresSummary{
		Seconds: f.Length.Seconds(), Received: f.Received, Dropped: f.Dropped, Marked: f.Marked,
		Throughput: f.Throughput(), Delay: f.Delay.seconds(),
	}
	s.Delay["mean"] = f.MeanDelay().Seconds()
	if len(r.Groups) > 0 {
		s.Goodput = new(f.Goodput())
	}
	return s
}

func (s Spread) seconds() map[string]float64 {
	return map[string]float64{"p50": s.Median.Seconds(), "p90": s.P90.Seconds(), "p99": s.P99.Seconds(), "max": s.Max.Seconds()}
}
