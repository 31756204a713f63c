package metrics

import (
	"aqmd/internal/autorate"
	"aqmd/internal/health"
	"aqmd/internal/quality"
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
	// PathRTT is the round-trip times between the shaper and the remote hosts.
	PathRTT qdisc.Histogram
	// Directions has an entry for each direction that is shaped.
	Directions []Direction
	// Home may be nil.
	Home *Home
}

// Reloads counts how reading the settings again has gone.
type Reloads struct {
	Succeeded, Failed uint64
	// Error is why the last reload failed, or empty. It becomes a label, so it must not quote the settings.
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
	// Exempt is the traffic with exempt addresses, which passes by the queue.
	Exempt qdisc.Tally
	// PathQueue is the queueing beyond the shaper.
	PathQueue qdisc.Histogram
	Problems  []Problem
	// Auto is nil unless the rate is automatic.
	Auto *Auto
}

// These types belong to the parts of aqmd that find problems and rates. A snapshot only holds them.
type (
	// ProblemKind is a way in which shaping fails to help.
	ProblemKind = health.ProblemKind
	// Problem is a way in which shaping fails to help right now: its Kind, and a Text with the cure.
	Problem = health.Problem
	// AutoReason is why an automatic rate changed.
	AutoReason = autorate.Reason
	// Auto is the state of an automatic rate.
	Auto = autorate.State
	// Home is how the household fares: its loss, calls, devices and volume.
	Home = quality.Summary
)

// The kinds of problem.
const (
	Bypassed            = health.Bypassed
	CPUBound            = health.CPUBound
	BottleneckElsewhere = health.BottleneckElsewhere
	LosingPackets       = health.LosingPackets
	Blind               = health.Blind
	Overloaded          = health.Overloaded
	CallSqueezed        = health.CallSqueezed
	SlowInside          = health.SlowInside
	Lossy               = health.Lossy
	LineDown            = health.LineDown
)

// The reasons why an automatic rate changes.
const (
	AutoStart      = autorate.Start
	AutoQueue      = autorate.Queue
	AutoDrained    = autorate.Drained
	AutoProbe      = autorate.Probe
	AutoRoom       = autorate.Room
	AutoFalseAlarm = autorate.FalseAlarm
)
