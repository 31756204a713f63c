//go:build !router

package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"aqmd/internal/config"
	"aqmd/internal/sim"
	"aqmd/internal/sim/tcpmodel"
	"aqmd/internal/text/suggest"
	"aqmd/qdisc"
	"aqmd/units"
)

const (
	// simDefaultRate is the rate of the demo's line, so that the two can be compared.
	simDefaultRate = "20mbit"
	// simMaxQdiscs leaves room to compare every discipline in one run.
	simMaxQdiscs = 16
	// simMaxFlows stays below trace.MaxFlow, the last flow that has an address.
	simMaxFlows = 10_000
	// simMaxRTT is far beyond any real path, so it refuses only a mistaken unit.
	simMaxRTT = 10 * time.Second
	// simMaxDuration refuses a mistaken unit that would keep the simulation running for days.
	simMaxDuration = 24 * time.Hour
)

func (f *simFlags) contenders(cmd *cobra.Command) ([]sim.Contender, error) {
	switch {
	case len(f.qdiscs) == 0:
		return nil, errors.New("give a discipline, as in --qdisc codel (valid: " + strings.Join(qdisc.Names(), ", ") + ")")
	case len(f.qdiscs) > simMaxQdiscs:
		return nil, fmt.Errorf("--qdisc is given %d times, and the limit is %d", len(f.qdiscs), simMaxQdiscs)
	case f.fates != "" && len(f.qdiscs) > 1:
		return nil, errors.New("--fates takes one --qdisc at a time")
	}
	for _, name := range []string{"flows", "rtt", "duration", "tcp", "ecn"} {
		if f.trace != "" && cmd.Flags().Changed(name) {
			return nil, fmt.Errorf("--%s is for simulated flows, and does not apply to --trace", name)
		}
	}
	var contenders []sim.Contender
	for _, words := range f.qdiscs {
		link, warnings, err := f.link(words, f.rate)
		if err == nil && !link.Shaped() && f.trace == "" {
			link, warnings, err = f.link(words, simDefaultRate)
		}
		if err != nil {
			return nil, err
		}
		if !link.Shaped() {
			return nil, errors.New("give the link's rate, as in --rate 20mbit")
		}
		if link.Auto != nil {
			return nil, errors.New("--rate: an automatic rate needs a real line; give a fixed one, or a file")
		}
		if f.trace == "" && !link.Rate.Paced() {
			return nil, errors.New("simulated flows would never fill an unlimited link: give a rate such as 20mbit, or a trace")
		}
		printWarnings(cmd, warnings)
		contenders = append(contenders, sim.Contender{Label: strings.Join(strings.Fields(words), " "), Settings: link.Link(sim.MTU)})
	}
	return contenders, nil
}

func (f *simFlags) link(words, rate string) (config.Direction, []string, error) {
	settings := []config.Setting{config.Flag("qdisc", "upload.qdisc", words)}
	if rate != "" {
		settings = append(settings, config.Flag("rate", "upload.rate", rate))
	}
	if f.overhead != "" {
		settings = append(settings, config.Flag("overhead", "overhead", f.overhead))
	}
	return config.ResolveLink(settings)
}

func describeRate(contenders []sim.Contender) string {
	for _, c := range contenders {
		if c.Schedule != nil {
			return "a rate that follows a file"
		}
		if c.Rate != contenders[0].Rate {
			return "each discipline's own rate"
		}
	}
	return contenders[0].Rate.String()
}

func (f *simFlags) load() (load sim.Load, err error) {
	load = sim.Load{Flows: f.flows, Algorithm: tcpmodel.Algorithm(strings.ToLower(f.tcp)), ECN: f.ecn}
	if load.Algorithm != tcpmodel.CUBIC && load.Algorithm != tcpmodel.Reno {
		return load, fmt.Errorf("--tcp: %w", suggest.Unknown("algorithm", f.tcp, []string{string(tcpmodel.CUBIC), string(tcpmodel.Reno)}))
	}
	if f.flows < 1 || f.flows > simMaxFlows {
		return load, fmt.Errorf("--flows: %d is outside 1 to %d", f.flows, simMaxFlows)
	}
	load.RTT, err = durationFlag("rtt", f.rtt, 0, simMaxRTT)
	if err != nil {
		return load, err
	}
	load.Duration, err = durationFlag("duration", f.duration, time.Millisecond, simMaxDuration)
	return load, err
}

func durationFlag(name, text string, shortest, longest time.Duration) (time.Duration, error) {
	d, err := units.ParseDuration(text)
	if err != nil {
		return 0, fmt.Errorf("--%s: %w", name, err)
	}
	if d < shortest || d > longest {
		return 0, fmt.Errorf("--%s: %v is outside %v to %v", name, d, shortest, longest)
	}
	return d, nil
}
