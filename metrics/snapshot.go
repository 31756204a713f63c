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
	// Error is why the last one failed, or empty.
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
}

// ProblemKind is a way in which shaping fails to help.
type ProblemKind string

// The kinds of problem.
const (
	Bypassed            ProblemKind = "bypassed"
	CPUBound            ProblemKind = "cpu_bound"
	BottleneckElsewhere ProblemKind = "bottleneck_elsewhere"
)

// Problem is one that holds now.
type Problem struct {
	Kind ProblemKind `json:"kind"`
	// Text is a plain sentence with the cure.
	Text string `json:"text"`
}
