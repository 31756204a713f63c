package metrics

import (
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/shaper"
)

// Snapshot is a daemon at one instant.
type Snapshot struct {
	Version string
	WAN     string
	// Trouble says why a direction is not being shaped, or is empty.
	Trouble string
	Reloads Reloads
	// PathRTT is the round trips beyond the shaper.
	PathRTT qdisc.Histogram
	// Directions holds the shaped ones.
	Directions []Direction
}

// Reloads counts how reading the settings again has gone.
type Reloads struct {
	Succeeded, Failed uint64
	// Error is why the last one failed, or empty. It becomes a label, so it must not quote the settings.
	Error string
}

// Direction is the upload or the download at one instant.
type Direction struct {
	shaper.PumpStats
	Direction packet.Direction
	// Shaping is set while packets are being steered through the pump.
	Shaping bool
	// RingDrops counts the frames that the kernel dropped before they could be read.
	RingDrops uint64
	// PathQueue is the queueing beyond the shaper.
	PathQueue qdisc.Histogram
	Problems  []Problem
	// Auto is nil unless the rate is automatic.
	Auto *Auto
}

// ProblemKind is a way in which shaping fails to help.
type ProblemKind string

// The kinds of problem.
const (
	Bypassed            ProblemKind = "bypassed"
	CPUBound            ProblemKind = "cpu_bound"
	BottleneckElsewhere ProblemKind = "bottleneck_elsewhere"
	LosingPackets       ProblemKind = "losing_packets"
)

// Problem is one that holds now.
type Problem struct {
	Kind ProblemKind `json:"kind"`
	// Text is a plain sentence with the cure.
	Text string `json:"text"`
}

// AutoReason is why an automatic rate changed.
type AutoReason uint8

// The reasons.
const (
	AutoStart AutoReason = iota
	AutoQueue
	AutoDrained
	AutoProbe
	AutoRoom
	AutoFalseAlarm
	autoReasons
)

var autoReasonTexts = [autoReasons]struct{ name, explanation string }{
	AutoStart:      {"start", "set at the start"},
	AutoQueue:      {"queue", "cut, to drain a queue on the line"},
	AutoDrained:    {"drained", "set just below the capacity, after a queue drained"},
	AutoProbe:      {"probe", "raised gently, near the last capacity"},
	AutoRoom:       {"room", "raised fast, since the line carries more than before"},
	AutoFalseAlarm: {"false_alarm", "put back, since a cut did not lower the delay"},
}

func (r AutoReason) String() string { return autoReasonTexts[r].name }

// Explanation says what happened to the rate.
func (r AutoReason) Explanation() string { return autoReasonTexts[r].explanation }

// Auto is the state of an automatic rate.
type Auto struct {
	Min, Max qdisc.Rate
	// Capacity is the estimate of the line's, or 0 until a queue has shown it.
	Capacity qdisc.Rate
	// Evidence is unset while the path's delay is unknown, and the rate is held.
	Evidence bool
	// Reason is that of the last change.
	Reason AutoReason
	// Changes counts, by reason, the runs of changes for one reason.
	Changes [autoReasons]uint64
}
