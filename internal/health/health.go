// Package health tells from a direction's counters why shaping does not work, and what to do.
package health

import (
	"math"
	"slices"
	"time"

	"aqmd/internal/quality"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// Interval is what one direction did in about a second.
type Interval struct {
	Length time.Duration
	Rate   units.Rate
	// Adjusting is set while an automatic rate can still go lower by itself.
	Adjusting bool
	// Interface is the bytes that the WAN counted, and Own what passed through aqmd.
	Interface units.Bytes
	Own       qdisc.Tally
	// Exempt is what was meant to pass by.
	Exempt qdisc.Tally
	// Carried is the bytes on the line, framing included.
	Carried units.Bytes
	// Busy is how long the packet loop was working or waiting for a CPU.
	Busy time.Duration
	// Stalled is how long it was far too late for its turns.
	Stalled   time.Duration
	RingDrops uint64
	// PathQueue is the mean queue beyond the shaper, or 0 if it is unknown.
	PathQueue time.Duration
	// Shift is the share of the bulk traffic that has passed from some flows to others since the interval before.
	Shift float64
	// LongestPause is the longest time without a large packet.
	LongestPause time.Duration
	// OneRemoteHost is set if all of that evidence comes from one remote host.
	OneRemoteHost bool
	// OneDevice is set if nearly all the traffic is one device's.
	OneDevice bool
	// Blind says why an automatic rate cannot see the queue that bulk traffic may be building, or is "".
	Blind string
	// LateLight is the share of light packets that were late or dropped, for the host that fared worst.
	// It is 0 for a discipline that does not try to keep its queue short.
	LateLight float64
	// HarmedCall is the share of packets that were late or dropped, for the call that fared worst.
	HarmedCall float64
	// CallsFirst is the setting.
	CallsFirst bool
	// ProgramsAhead names the tcx programs that see packets before aqmd does.
	ProgramsAhead []string
	// Loss is the share of packets that the line loses, or 0 unless several remote hosts show that.
	Loss float64
	// SlowDevices has those whose own network queues, with the delay.
	SlowDevices map[quality.Device]time.Duration
	// Down says how the line is known to be dead, or is "".
	Down string

	// carriedBefore is the rate that the line carried in the interval before.
	carriedBefore units.Rate
}

func (i Interval) carried() units.Rate { return units.RateOf(i.Carried, i.Length) }

// window is how many intervals a problem is judged by. That outlasts a burst, and still reports within ten seconds.
const window = 6

// rule finds one kind of problem. It is raised once its symptom shows in needed
// of the last intervals, and cleared when it shows in at most one.
type rule struct {
	kind    ProblemKind
	needed  int
	symptom func(Interval) bool
	explain func(d packet.Direction, showing []Interval) string
}

// The likelier a symptom is to show by chance, the more intervals it needs.
var rules = []rule{
	{kind: Bypassed, needed: 4, symptom: bypassed, explain: explainBypass},
	{kind: CPUBound, needed: 3, symptom: cpuBound, explain: explainCPU},
	{kind: BottleneckElsewhere, needed: 5, symptom: limitedElsewhere, explain: explainBottleneck},
	{kind: Blind, needed: 4, symptom: blind, explain: explainBlindness},
	{kind: Overloaded, needed: 4, symptom: overloaded, explain: explainOverload},
	{kind: CallSqueezed, needed: 3, symptom: callSqueezed, explain: explainSqueeze},
	{kind: Lossy, needed: 4, symptom: lossy, explain: explainLoss},
}

// Monitor follows one direction.
type Monitor struct {
	Direction packet.Direction
	recent    []Interval
	problems  []Problem
	slow      []SlowDevice
}

// Problems returns those that hold. The caller must not change them.
func (m *Monitor) Problems() []Problem { return m.problems }

// LineIsContested reports whether the flows of several devices and remote hosts show that the line is full, though none shows its delay.
func (m *Monitor) LineIsContested() bool {
	showing := m.showing(limitedElsewhere)
	isShared := func(i Interval) bool { return i.PathQueue == 0 && !i.OneDevice && !i.OneRemoteHost }
	return has(m.problems, BottleneckElsewhere) && slices.ContainsFunc(showing, isShared)
}

// Observe takes the next interval, and returns the problems that began and ended with it.
func (m *Monitor) Observe(i Interval) (began, ended []Problem) {
	m.remember(i)
	var holding []Problem
	for _, r := range rules {
		showing := m.showing(r.symptom)
		if holds(len(showing), r.needed, has(m.problems, r.kind)) {
			holding = append(holding, Problem{Kind: r.kind, Text: r.explain(m.Direction, showing)})
		}
	}
	m.findSlowDevices()
	if len(m.slow) > 0 {
		holding = append(holding, Problem{Kind: SlowInside, Text: m.ExplainSlowInside(nil)})
	}
	// An outage has lasted for some seconds before it is found, and ends with the first answer.
	if i.Down != "" {
		holding = append(holding, Problem{Kind: LineDown, Text: "the line is down, since " + i.Down})
	}
	began, ended = without(holding, m.problems), without(m.problems, holding)
	m.problems = holding
	return began, ended
}

func holds(showing, needed int, held bool) bool { return showing >= needed || held && showing > 1 }

func has(problems []Problem, kind ProblemKind) bool {
	return slices.ContainsFunc(problems, func(p Problem) bool { return p.Kind == kind })
}

// without returns the problems whose kinds are not among the others'.
func without(problems, others []Problem) (rest []Problem) {
	for _, p := range problems {
		if !has(others, p.Kind) {
			rest = append(rest, p)
		}
	}
	return rest
}

func (m *Monitor) remember(i Interval) {
	if len(m.recent) > 0 {
		i.carriedBefore = m.recent[len(m.recent)-1].carried()
	}
	if len(m.recent) == window {
		m.recent = m.recent[1:]
	}
	m.recent = append(m.recent, i)
}

func (m *Monitor) showing(symptom func(Interval) bool) (intervals []Interval) {
	for _, i := range m.recent {
		if symptom(i) {
			intervals = append(intervals, i)
		}
	}
	return intervals
}

func median(intervals []Interval, rate func(Interval) units.Rate) units.Rate {
	rates := make([]units.Rate, len(intervals))
	for n, i := range intervals {
		rates[n] = rate(i)
	}
	return units.Percentile(rates, 0.5)
}

// round keeps two digits.
func round(r units.Rate) units.Rate {
	digits := math.Floor(math.Log10(float64(max(r, 10)))) + 1
	step := math.Pow(10, digits-2)
	return units.Rate(math.Round(float64(r)/step) * step)
}
