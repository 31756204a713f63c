// Package experiment runs the simulator over every combination of some settings, and
// presents the results as tables, CSV and charts.
package experiment

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"aqmd/internal/sim"
	"aqmd/internal/sim/workload"
	"aqmd/units"
)

// Plan is what to vary. Each list has at least one value.
type Plan struct {
	// Links has the contenders at each rate.
	Links [][]sim.Contender
	Seeds []sim.Seed
	// Warmup is nil for the default, and Step 0.
	Warmup *time.Duration
	Step   time.Duration
	// Senders is nil for a trace.
	*Senders
}

// Senders is the modelled flows of a plan.
type Senders struct {
	Duration time.Duration
	RTTs     []time.Duration
	// Flows counts the plain TCP flows, which may be none. ECN is for all TCP.
	Flows []int
	TCP   []workload.Kind
	ECN   bool
	// Mix has the words of further groups, which may hold braces. A Scenario puts its own before them.
	Mix      []string
	Scenario *Scenario
}

// Variable is a setting that has several values.
type Variable struct {
	Name   string
	Values []string
}

// Point is one combination of the values.
type Point struct {
	// Values has one for each of the experiment's variables.
	Values     []string
	Contenders []sim.Contender
	Load       sim.Load
	Warmup     time.Duration
	// rtt, flows and tcp are those of Senders.
	rtt   time.Duration
	flows int
	tcp   workload.Kind
}

// Experiment is a plan, spelt out.
type Experiment struct {
	Plan
	Variables []Variable
	Points    []Point
}

// The places of the settings among a plan's dimensions. The mix's follow.
const (
	rateAt = iota
	rttAt
	flowsAt
	tcpAt
	mixAt
)

// New checks a plan, and refuses one that is too large before any of it is made.
func New(p Plan) (*Experiment, error) {
	dimensions, err := p.dimensions()
	if err != nil {
		return nil, err
	}
	if err := p.checkRuns(dimensions); err != nil {
		return nil, err
	}
	e := &Experiment{Plan: p}
	for _, d := range dimensions {
		if len(d.Values) > 1 {
			e.Variables = append(e.Variables, d)
		}
	}
	for choice, more := make([]int, len(dimensions)), true; more; more = advance(choice, dimensions) {
		point, err := p.point(choice)
		if err != nil {
			return nil, err
		}
		for i, d := range dimensions {
			if len(d.Values) > 1 {
				point.Values = append(point.Values, d.Values[choice[i]])
			}
		}
		e.Points = append(e.Points, point)
	}
	return e, e.checkWork()
}

// advance moves on to the next combination, and returns false after the last.
func advance(choice []int, dimensions []Variable) bool {
	for i := range slices.Backward(choice) {
		if choice[i]++; choice[i] < len(dimensions[i].Values) {
			return true
		}
		choice[i] = 0
	}
	return false
}

func texts[T any](values []T, text func(T) string) (all []string) {
	for _, v := range values {
		all = append(all, text(v))
	}
	return all
}

func (p *Plan) dimensions() ([]Variable, error) {
	all := []Variable{rateAt: {Name: "rate", Values: describeRates(p.Links)}}
	if p.Senders == nil {
		return all, nil
	}
	all = append(all,
		Variable{Name: "round trip", Values: texts(p.RTTs, units.Delay)},
		Variable{Name: "flows", Values: texts(p.Flows, strconv.Itoa)},
		Variable{Name: "TCP", Values: texts(p.TCP, kindName)})
	for _, words := range p.mix(p.Links[0], p.RTTs[0]) {
		variants, err := Expand(words, MaxRuns)
		if err != nil {
			return nil, fmt.Errorf("the flow %q: %w", words, err)
		}
		name, _, _ := strings.Cut(words, "{")
		if name = strings.TrimSpace(name); name == "" {
			name = "flow"
		}
		all = append(all, Variable{Name: name, Values: texts(variants, func(v Variant) string { return v.Choices })})
	}
	return all, nil
}

func (s *Senders) mix(link []sim.Contender, rtt time.Duration) []string {
	if s.Scenario == nil {
		return s.Mix
	}
	return slices.Concat(s.Scenario.flows(pathPackets(link[0].Rate, rtt)), s.Mix)
}

func (p *Plan) point(choice []int) (point Point, err error) {
	point.Contenders = p.Links[choice[rateAt]]
	if p.Warmup != nil {
		point.Warmup = *p.Warmup
	}
	if p.Senders == nil {
		return point, nil
	}
	point.rtt = p.RTTs[choice[rttAt]]
	point.flows = p.Flows[choice[flowsAt]]
	point.tcp = p.TCP[choice[tcpAt]]
	point.Load.Duration = p.Duration
	point.Load.Groups, err = p.groups(&point, choice[mixAt:])
	if err != nil {
		return point, err
	}
	if p.Warmup == nil {
		point.Warmup = p.defaultWarmup(point.Load)
	}
	if p.Scenario != nil {
		point.Contenders = p.Scenario.onItsLine(point.Contenders)
	}
	return point, point.check()
}

func (s *Senders) groups(point *Point, choice []int) (groups []workload.Group, err error) {
	if point.flows > 0 {
		plain := workload.NewGroup(point.tcp, point.rtt)
		plain.Count = point.flows
		plain.Label = fmt.Sprintf("%s count %d", point.tcp, point.flows)
		groups = append(groups, plain)
	}
	for i, words := range s.mix(point.Contenders, point.rtt) {
		variants, err := Expand(words, MaxRuns)
		if err != nil {
			return nil, err
		}
		words = variants[choice[i]].Words
		g, err := workload.Parse(words, point.rtt)
		if err != nil {
			return nil, fmt.Errorf("the flow %q: %w", words, err)
		}
		groups = append(groups, g)
	}
	for i := range groups {
		if s.ECN && groups[i].Kind.TCP() {
			groups[i].ECN = true
		}
	}
	return groups, nil
}

// defaultWarmup lasts until the last flow has left slow start and the controller has
// answered its overshoot, but leaves at least half of the run.
func (s *Senders) defaultWarmup(load sim.Load) (warmup time.Duration) {
	const leastTime, leastRoundTrips = 5 * time.Second, 50
	for _, g := range load.Groups {
		warmup = max(warmup, g.LastStart()+max(leastTime, leastRoundTrips*g.RTT))
	}
	if s.Scenario != nil {
		warmup = scenarioWarmup
	}
	return min(warmup, load.Duration/2)
}
