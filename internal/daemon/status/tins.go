package status

import (
	"fmt"
	"slices"
	"time"

	"aqmd/internal/render/table"
	"aqmd/qdisc"
	"aqmd/units"
)

// Tin is one of cake's priority classes.
type Tin struct {
	Name       string        `json:"name"`
	Throughput units.Rate    `json:"throughput_bits_per_second"`
	Delay      Seconds       `json:"average_delay_seconds"`
	Flows      int           `json:"flows"`
	Dropped    qdisc.Packets `json:"dropped_packets"`
	Marked     qdisc.Packets `json:"marked_packets"`
}

func newTins(was, is []qdisc.Tin, window time.Duration) (tins []Tin) {
	for i, t := range is {
		sent := t.Sent.Bytes
		if len(was) == len(is) && was[i].Sent.Bytes <= sent {
			sent -= was[i].Sent.Bytes
		}
		tins = append(tins, Tin{
			Name:       t.Name,
			Throughput: units.RateOf(sent, window),
			Delay:      Seconds(t.AverageDelay.Seconds()),
			Flows:      t.SparseFlows + t.BulkFlows,
			Dropped:    t.Dropped,
			Marked:     t.Marked,
		})
	}
	return tins
}

// sumTins adds up the classes' tins of the same name. A tin's delay counts by its throughput.
func sumTins(classes []Class) (sums []Tin) {
	for _, class := range classes {
		for _, tin := range class.Tins {
			at := slices.IndexFunc(sums, func(sum Tin) bool { return sum.Name == tin.Name })
			if at < 0 {
				sums = append(sums, tin)
				continue
			}
			sum := &sums[at]
			sum.Throughput += tin.Throughput
			if sum.Throughput > 0 {
				sum.Delay += (tin.Delay - sum.Delay) * Seconds(tin.Throughput) / Seconds(sum.Throughput)
			}
			sum.Flows += tin.Flows
			sum.Dropped += tin.Dropped
			sum.Marked += tin.Marked
		}
	}
	return sums
}

func (r *Report) tinTable() table.Table {
	t := table.Table{{"Tin", "throughput", "mean delay", "flows", "dropped", "marked"}}
	for _, d := range r.Directions {
		for _, tin := range d.Tins {
			t.Add(d.Direction+" "+tin.Name, tin.Throughput.String(), units.Delay(tin.Delay.duration()),
				fmt.Sprint(tin.Flows), fmt.Sprint(tin.Dropped), fmt.Sprint(tin.Marked))
		}
	}
	return unlessEmpty(t)
}
