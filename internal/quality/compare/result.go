package compare

import (
	"slices"
	"time"

	"aqmd/internal/render/table"
	"aqmd/packet"
	"aqmd/units"
)

// Result has the directions that were measured both ways.
type Result struct {
	Directions []Direction `json:"directions"`
}

// Direction is the load in one direction.
type Direction struct {
	Direction string  `json:"direction"`
	Unshaped  Outcome `json:"without_shaping"`
	Shaped    Outcome `json:"with_shaping"`
}

// Outcome is what the load did to the line.
type Outcome struct {
	Throughput units.Rate `json:"throughput_bits_per_second"`
	// Delay is the median that the load added, in seconds. It is nil, and Grade is empty, if the traffic did not show it.
	Delay *float64 `json:"added_delay_seconds"`
	Grade string   `json:"grade"`
}

// Grade returns the one that DSLReports' speed test has made usual, for the delay that a load adds.
func Grade(added time.Duration) string {
	limits := []time.Duration{5 * time.Millisecond, 30 * time.Millisecond, 60 * time.Millisecond, 200 * time.Millisecond, 400 * time.Millisecond}
	exceeded, isEqual := slices.BinarySearch(limits, added)
	if isEqual {
		exceeded++
	}
	return []string{"A+", "A", "B", "C", "D", "F"}[exceeded]
}

func (t *tally) outcome() Outcome {
	const leastSamples = 3
	o := Outcome{Throughput: t.throughput()}
	if len(t.delays) >= leastSamples {
		delay := units.Percentile(t.delays, 0.5)
		o.Delay, o.Grade = new(delay.Seconds()), Grade(delay)
	}
	return o
}

// Result returns what has been measured so far, with the download first as in a speed test.
func (c *Comparison) Result() (r Result) {
	for _, way := range []packet.Direction{packet.Download, packet.Upload} {
		if d := &c.directions[way]; d.isDone() {
			r.Directions = append(r.Directions, Direction{Direction: way.String(), Unshaped: d.unshaped.outcome(), Shaped: d.shaped.outcome()})
		}
	}
	return r
}

func (o Outcome) cells(name string) []string {
	if o.Delay == nil {
		return []string{name, o.Throughput.String(), "not known", "-"}
	}
	return []string{name, o.Throughput.String(), "+" + units.Delay(time.Duration(*o.Delay*float64(time.Second))), o.Grade}
}

func (r Result) String() string {
	t := table.Table{{"", "throughput", "delay under load", "grade"}}
	note := ""
	for _, d := range r.Directions {
		t.Add(d.Unshaped.cells(d.Direction + " without shaping")...)
		t.Add(d.Shaped.cells(d.Direction + " with shaping")...)
		if d.Unshaped.Delay == nil || d.Shaped.Delay == nil {
			note = "\nThat traffic did not show its delay, as QUIC and VPNs do not. Try a speed test that uses TCP.\n"
		}
	}
	return t.String() + note
}
