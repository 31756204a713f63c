//go:build !router

package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"aqmd/internal/sim"
	"aqmd/internal/sim/experiment"
	"aqmd/internal/sim/tcpmodel"
	"aqmd/internal/sim/workload"
	"aqmd/internal/text/suggest"
	"aqmd/units"
)

// The defaults are those of the demo's line, so that the two can be compared.
const (
	simDefaultRate     = 20 * units.Mbit
	simDefaultRTT      = 20 * time.Millisecond
	simDefaultFlows    = 4
	simDefaultDuration = 30 * time.Second
)

// warn says nothing twice.
func (f *simFlags) warn(warning string) {
	if !slices.Contains(f.warnings, warning) {
		f.warnings = append(f.warnings, warning)
	}
}

// lastOnly is a flag that warns when it is repeated, since others sweep then.
type lastOnly struct {
	pflag.Value
	name  string
	given bool
	warn  func(string)
}

func (v *lastOnly) Set(text string) error {
	if v.given {
		v.warn("--" + v.name + " cannot be swept, so only its last value counts")
	}
	v.given = true
	return v.Value.Set(text)
}

func (f *simFlags) experiment(cmd *cobra.Command) (*experiment.Experiment, error) {
	plan, err := f.plan(cmd)
	if err != nil {
		return nil, err
	}
	e, err := experiment.New(plan)
	if err != nil {
		return nil, err
	}
	for _, name := range []string{"fates", "packets"} {
		if cmd.Flags().Lookup(name).Value.String() != "" && e.Runs() > 1 {
			return nil, fmt.Errorf("--%s takes one --qdisc at a time, and no sweep", name)
		}
	}
	return e, nil
}

func (f *simFlags) plan(cmd *cobra.Command) (p experiment.Plan, err error) {
	for _, name := range []string{"flows", "flow", "scenario", "rtt", "duration", "tcp", "ecn", "calls-first"} {
		if f.trace != "" && cmd.Flags().Changed(name) {
			return p, fmt.Errorf("--%s is for simulated flows, and does not apply to --trace", name)
		}
	}
	if f.trace == "" {
		if p.Senders, err = f.senders(); err != nil {
			return p, err
		}
	}
	if f.warmup != "" {
		p.Warmup = new(time.Duration)
		if *p.Warmup, err = timeFlag("warmup", f.warmup, 0, 0); err != nil {
			return p, err
		}
	}
	if p.Step, err = timeFlag("step", f.step, time.Microsecond, 0); err != nil {
		return p, err
	}
	if p.Seeds, err = f.seedList(); err != nil {
		return p, err
	}
	p.Links, err = f.links(p.Senders)
	return p, err
}

func (f *simFlags) senders() (s *experiment.Senders, err error) {
	s = &experiment.Senders{Mix: f.mix, ECN: f.ecn}
	flows, rtt, duration := simDefaultFlows, simDefaultRTT, simDefaultDuration
	if f.scenario != "" {
		if s.Scenario, err = experiment.FindScenario(f.scenario); err != nil {
			return nil, fmt.Errorf("--scenario: %w", err)
		}
		rtt = experiment.ScenarioRTT
		duration = experiment.ScenarioDuration
	}
	fewest := 1
	if f.scenario != "" || len(f.mix) > 0 {
		flows = 0
		fewest = 0
		if len(f.tcp) > 0 && len(f.flows) == 0 {
			return nil, errors.New("--tcp is for the flows of --flows, and there are none")
		}
	}
	var failures [4]error
	s.Flows, failures[0] = sweep(f.warn, "flows", f.flows, flows, func(text string) (int, error) { return parseFlows(text, fewest) })
	s.TCP, failures[1] = sweep(f.warn, "tcp", f.tcp, workload.Kind(tcpmodel.CUBIC), parseTCP)
	s.RTTs, failures[2] = sweep(f.warn, "rtt", f.rtts, rtt, func(text string) (time.Duration, error) { return workload.ParseTime(text, 0, workload.MaxRTT) })
	s.Duration, failures[3] = timeFlag("duration", f.duration, time.Millisecond, duration)
	slices.Sort(s.Flows)
	slices.Sort(s.RTTs)
	return s, cmp.Or(failures[:]...)
}

// sweep reads each use of a flag as one value or else, since "0,5 s" is one, as a list with commas.
func sweep[T comparable](warn func(string), name string, uses []string, otherwise T, parse func(string) (T, error)) (values []T, err error) {
	if len(uses) == 0 {
		return []T{otherwise}, nil
	}
	seen := map[T]bool{}
	for _, use := range uses {
		texts := []string{use}
		if _, err := parse(use); err != nil {
			texts = strings.Split(strings.Trim(use, "{}"), ",")
		} else if strings.Contains(use, ",") && !strings.HasPrefix(use, "file:") {
			warn(fmt.Sprintf("--%s: %q is one value, with a decimal comma; in a list, give each value its unit", name, use))
		}
		for _, text := range texts {
			value, err := parse(strings.TrimSpace(text))
			if err != nil {
				return nil, fmt.Errorf("--%s: %w", name, err)
			}
			if !seen[value] {
				seen[value] = true
				values = append(values, value)
			}
		}
	}
	return values, nil
}

func parseFlows(text string, fewest int) (int, error) {
	n, err := strconv.ParseInt(text, 0, 64)
	if err != nil {
		return 0, fmt.Errorf("%q is not a number", text)
	}
	if n < int64(fewest) || n > workload.MaxFlows {
		return 0, fmt.Errorf("%d is outside %d to %d", n, fewest, workload.MaxFlows)
	}
	return int(n), nil
}

func parseTCP(text string) (workload.Kind, error) {
	if kind := workload.Kind(strings.ToLower(text)); kind.TCP() {
		return kind, nil
	}
	others := func(name string) bool { return !workload.Kind(name).TCP() }
	return "", suggest.Unknown("algorithm", text, slices.DeleteFunc(workload.Kinds(), others))
}

func (f *simFlags) seedList() ([]sim.Seed, error) {
	seeds, err := sweep(f.warn, "seed", f.seeds, 1, func(text string) (sim.Seed, error) {
		n, err := strconv.ParseUint(text, 0, 64)
		if err != nil {
			return 0, fmt.Errorf("%q is not a whole number from 0 up", text)
		}
		return sim.Seed(n), nil
	})
	switch {
	case err != nil:
		return nil, err
	case f.runs < 1 || f.runs > experiment.MaxRuns:
		return nil, fmt.Errorf("--runs: %d is outside 1 to %d", f.runs, experiment.MaxRuns)
	case f.runs > 1 && len(seeds) > 1:
		return nil, errors.New("--runs counts on from one --seed, and there are several")
	}
	for len(seeds) < f.runs {
		seeds = append(seeds, seeds[len(seeds)-1]+1)
	}
	return seeds, nil
}

func timeFlag(name, text string, shortest, otherwise time.Duration) (time.Duration, error) {
	if text == "" {
		return otherwise, nil
	}
	d, err := workload.ParseTime(text, shortest, workload.MaxTime)
	if err != nil {
		return 0, fmt.Errorf("--%s: %w", name, err)
	}
	return d, nil
}
