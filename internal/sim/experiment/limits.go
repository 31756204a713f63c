package experiment

import (
	"fmt"

	"aqmd/internal/render/chart"
	"aqmd/internal/sim"
	"aqmd/internal/sim/workload"
)

// The limits of an experiment. Each keeps its time within about an hour of one core, or its memory within a gigabyte.
const (
	// MaxContenders is as many as a chart can tell apart.
	MaxContenders = chart.Styles
	// MaxRuns counts each contender at each point with each seed.
	MaxRuns = 10_000
	// maxReplays is the same for a trace, whose runs all go on at once.
	maxReplays = 256
	// maxGroups is for each run, and the others for all runs together.
	maxGroups  = chart.Styles
	maxFlows   = 1_000_000
	maxPackets = 10_000_000_000
	maxSamples = 2_000_000
	// maxSeries is the most combinations of a point and a contender whose series over time are kept.
	maxSeries = 256
)

func (p *Plan) checkRuns(dimensions []Variable) error {
	runs := float64(len(p.Links[0]) * len(p.Seeds))
	for _, d := range dimensions {
		runs *= float64(len(d.Values))
	}
	switch {
	case p.Senders == nil && runs > maxReplays:
		return fmt.Errorf("this sweep has %.0f runs, and the limit with a trace is %d", runs, maxReplays)
	case runs > MaxRuns:
		return fmt.Errorf("this sweep has %.0f runs, and the limit is %d", runs, MaxRuns)
	}
	return nil
}

func (p *Point) check() error {
	flows := 0
	for _, g := range p.Load.Groups {
		flows += g.Count
		if g.LastStart() >= p.Load.Duration {
			return fmt.Errorf("the last flow of %q starts at %v, and the run ends at %v", g.Label, g.LastStart(), p.Load.Duration)
		}
	}
	switch {
	case flows == 0:
		return fmt.Errorf("there are no flows: give 1 to %d", workload.MaxFlows)
	case flows > workload.MaxFlows:
		return fmt.Errorf("there are %d flows, and the limit is %d", flows, workload.MaxFlows)
	case len(p.Load.Groups) > maxGroups:
		return fmt.Errorf("there are %d groups of flows, and the limit is %d", len(p.Load.Groups), maxGroups)
	case p.Warmup >= p.Load.Duration:
		return fmt.Errorf("a warm-up of %v leaves nothing of a run of %v", p.Warmup, p.Load.Duration)
	}
	return nil
}

// packets estimates how many one run sends, as if TCP filled the link beside all else.
func (p *Point) packets(c *sim.Contender) float64 {
	perSecond := c.Rate.BytesPerSecond() / float64(sim.MTU)
	for _, g := range p.Load.Groups {
		if !g.Kind.TCP() {
			perSecond += float64(g.Count) * g.RateOn(c.Rate).BytesPerSecond() / float64(g.Size)
		}
	}
	return perSecond * p.Load.Duration.Seconds()
}

func (e *Experiment) checkWork() error {
	if e.Senders == nil {
		return e.checkSamples(sim.MaxSamples)
	}
	var flows, packets float64
	for _, p := range e.Points {
		for i := range p.Contenders {
			packets += float64(len(e.Seeds)) * p.packets(&p.Contenders[i])
			for _, g := range p.Load.Groups {
				flows += float64(len(e.Seeds) * g.Count)
			}
		}
	}
	// A plain comparison is bounded by its flags' own limits.
	plain := len(e.Points) == 1 && len(e.Seeds) == 1 && len(e.Mix) == 0 && e.Scenario == nil
	switch {
	case flows > maxFlows:
		return fmt.Errorf("the runs have %.0f flows together, and the limit is %d", flows, maxFlows)
	case packets > maxPackets && !plain:
		return fmt.Errorf("the runs would send some %.0f billion packets, and the limit is %d billion", packets/1e9, maxPackets/1_000_000_000)
	case e.Step != 0 && e.Duration/e.Step > sim.MaxSamples:
		return fmt.Errorf("a step of %v cuts %v into more than %d samples", e.Step, e.Duration, sim.MaxSamples)
	}
	return e.checkSamples(int(e.Duration / max(e.Step, 1)))
}

func (e *Experiment) checkSamples(each int) error {
	if e.Step == 0 {
		return nil
	}
	series := e.Runs() // a trace's are all made at once
	if e.Senders != nil {
		series = min(e.cells(), maxSeries)
	}
	if series*each > maxSamples {
		return fmt.Errorf("a step of %v may give %d samples in all, and the limit is %d", e.Step, series*each, maxSamples)
	}
	return nil
}
