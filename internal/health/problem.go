package health

// ProblemKind is a way in which shaping fails to help.
type ProblemKind string

// The kinds of problem.
const (
	Bypassed            ProblemKind = "bypassed"
	CPUBound            ProblemKind = "cpu_bound"
	BottleneckElsewhere ProblemKind = "bottleneck_elsewhere"
	LosingPackets       ProblemKind = "losing_packets"
	Blind               ProblemKind = "blind"
	Overloaded          ProblemKind = "overloaded"
	CallSqueezed        ProblemKind = "call_squeezed"
	SlowInside          ProblemKind = "slow_inside"
	Lossy               ProblemKind = "lossy"
	LineDown            ProblemKind = "line_down"
)

// ProblemKinds lists them all.
func ProblemKinds() []ProblemKind {
	return []ProblemKind{Bypassed, CPUBound, BottleneckElsewhere, LosingPackets, Blind, Overloaded, CallSqueezed, SlowInside, Lossy, LineDown}
}

// Problem is one that holds now.
type Problem struct {
	Kind ProblemKind `json:"kind"`
	// Text is a plain sentence with the cure.
	Text string `json:"text"`
}
