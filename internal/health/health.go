// Package health tells from a direction's counters why shaping does not work, and what to do.
package health

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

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
	// Carried is the bytes on the line, framing included.
	Carried units.Bytes
	// Busy is how long the packet loop was working or waiting for a CPU.
	Busy      time.Duration
	RingDrops uint64
	// PathQueue is the mean queue beyond the shaper, or 0 if it is unknown.
	PathQueue time.Duration
	// LoneWitness is set if only one remote host showed that queue.
	LoneWitness bool
	// ProgramsAhead names the tcx programs that see packets before aqmd does.
	ProgramsAhead []string
}

func (i Interval) carried() units.Rate { return units.RateOf(i.Carried, i.Length) }

const (
	window = 6
	// standingQueue is more than the jitter of a healthy line.
	standingQueue = 15 * time.Millisecond
)

// rule finds one kind of problem. It is raised once its symptom shows in needed
// of the last intervals, and cleared when it shows in hardly any.
type rule struct {
	kind    ProblemKind
	needed  int
	symptom func(Interval) bool
	explain func(packet.Direction, []Interval) string
}

var rules = []rule{
	{Bypassed, 4, bypassed, explainBypass},
	{CPUBound, 3, cpuBound, explainCPU},
	{BottleneckElsewhere, 5, queuedElsewhere, explainBottleneck},
}

// Monitor follows one direction.
type Monitor struct {
	Direction packet.Direction
	recent    []Interval
	problems  []Problem
}

// Problems returns those that hold. The caller must not change them.
func (m *Monitor) Problems() []Problem { return m.problems }

// Observe takes the next interval, and returns the problems that began and ended with it.
func (m *Monitor) Observe(i Interval) (began, ended []Problem) {
	m.recent = append(m.recent[max(len(m.recent)+1-window, 0):], i)
	var problems []Problem
	for _, r := range rules {
		showing := slices.DeleteFunc(slices.Clone(m.recent), func(i Interval) bool { return !r.symptom(i) })
		was := slices.IndexFunc(m.problems, func(p Problem) bool { return p.Kind == r.kind })
		switch {
		case len(showing) >= r.needed || was >= 0 && len(showing) > 1:
			p := Problem{Kind: r.kind, Text: r.explain(m.Direction, showing)}
			if problems = append(problems, p); was < 0 {
				began = append(began, p)
			}
		case was >= 0:
			ended = append(ended, m.problems[was])
		}
	}
	m.problems = problems
	return began, ended
}

func bypassed(i Interval) bool {
	const (
		// perPacket is what the WAN may count beyond a packet's length: padding, tags and a
		// checksum on a network card, and up to 47 bytes of header and padding on WireGuard.
		perPacket = 48
		// noise is what escapes around a restart, or is dropped by the card itself.
		noise = 20 * units.KiB
	)
	if len(i.ProgramsAhead) > 0 && i.Own.Packets == 0 && i.Interface > 0 {
		return true // however light the traffic, none of it gets past them
	}
	return i.RingDrops == 0 && i.Interface > i.Own.Bytes+i.Own.Bytes/20+perPacket*units.Bytes(i.Own.Packets)+noise
}

func explainBypass(d packet.Direction, showing []Interval) string {
	around := median(showing, func(i Interval) units.Rate { return units.RateOf(i.Interface-i.Own.Bytes, i.Length) })
	cure := "turn off flow offload, and look for tc or XDP programs that run before it"
	if ahead := showing[len(showing)-1].ProgramsAhead; len(ahead) > 0 {
		cure = "the tcx program " + strings.Join(ahead, " or ") + " runs first, and must return TCX_NEXT for aqmd to see a packet"
	}
	return fmt.Sprintf("about %v of the %s goes around aqmd: %s", round(around), d, cure)
}

func cpuBound(i Interval) bool {
	return i.RingDrops > 0 || i.Busy > i.Length*9/10 && i.carried() < i.Rate-i.Rate/100 && i.Own.Packets > 0
}

func explainCPU(d packet.Direction, showing []Interval) string {
	return fmt.Sprintf("the CPU cannot keep up with the %s, at about %v: set a lower rate, keep offloads on, or give aqmd a core that is less busy",
		d, round(median(showing, Interval.carried)))
}

func queuedElsewhere(i Interval) bool {
	return i.PathQueue > standingQueue && i.Rate.Paced() && !i.Adjusting && i.Own.Bulk()
}

func explainBottleneck(d packet.Direction, showing []Interval) string {
	var carried units.Bytes
	var took time.Duration
	for _, i := range showing {
		carried, took = carried+i.Carried, took+i.Length
	}
	if d == packet.Upload {
		// What went into a growing queue has not crossed the line yet.
		took += max(showing[len(showing)-1].PathQueue-showing[0].PathQueue, 0)
	}
	line, margin := round(units.RateOf(carried, took)), [...]float64{packet.Upload: 0.95, packet.Download: 0.9}[d]
	text := fmt.Sprintf("%s is set to %v, but the line queues at about %v: try %s",
		d, showing[len(showing)-1].Rate, line, round(line.Scale(margin)).Word())
	if !slices.ContainsFunc(showing, func(i Interval) bool { return !i.LoneWitness }) {
		text += " (only one remote host shows this, so check first that it is not just a slow one)"
	}
	return text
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
	step := math.Pow(10, math.Floor(math.Log10(float64(max(r, 10))))-1)
	return units.Rate(math.Round(float64(r)/step) * step)
}
