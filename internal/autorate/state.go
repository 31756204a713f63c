package autorate

import "aqmd/units"

// Reason is why an automatic rate changed.
type Reason uint8

// The reasons.
const (
	Start Reason = iota
	Queue
	Drained
	Probe
	Room
	FalseAlarm

	// Reasons is one more than the last.
	Reasons
)

var reasonTexts = [Reasons]struct{ name, explanation string }{
	Start:      {"start", "set at the start"},
	Queue:      {"queue", "cut, to drain a queue on the line"},
	Drained:    {"drained", "set just below the capacity, after a queue drained"},
	Probe:      {"probe", "raised gently, near the last capacity"},
	Room:       {"room", "raised fast, since the line carries more than before"},
	FalseAlarm: {"false_alarm", "put back, since a cut did not lower the delay"},
}

func (r Reason) String() string { return reasonTexts[r].name }

// Explanation says what happened to the rate.
func (r Reason) Explanation() string { return reasonTexts[r].explanation }

// State is what there is to show of an automatic rate.
type State struct {
	// Min and Max bound the rate.
	Min, Max units.Rate
	// Capacity is the estimate of what the line can carry, or 0 until a queue has shown it.
	Capacity units.Rate
	// Evidence is unset while the path's delay is unknown.
	Evidence bool
	// Reason is why the rate last changed.
	Reason Reason
	// Changes counts, for each reason, how often the rate began to change for it.
	Changes [Reasons]uint64
}
