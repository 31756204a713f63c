//go:build !router

package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"aqmd/internal/config"
	"aqmd/internal/sim"
	"aqmd/internal/sim/experiment"
	"aqmd/qdisc"
	"aqmd/units"
)

// links returns the contenders at each rate. senders is nil for a trace.
func (f *simFlags) links(senders *experiment.Senders) (links [][]sim.Contender, err error) {
	rates, err := sweep(f.warn, "rate", f.rates, "", func(text string) (string, error) {
		if _, err := units.ParseRate(text); err != nil && strings.Contains(text, ",") && !strings.HasPrefix(text, "file:") {
			return "", err
		}
		return text, nil // the settings' own check follows
	})
	if err != nil {
		return nil, err
	}
	defaultRate := simDefaultRate
	if senders != nil && senders.Scenario != nil {
		defaultRate = cmp.Or(senders.Scenario.Rate, defaultRate)
	}
	if len(f.qdiscs) == 0 && senders != nil && senders.Scenario != nil {
		plain, err := f.contender("pfifo", rates[0], defaultRate)
		if err != nil {
			return nil, err
		}
		f.qdiscs = experiment.DefaultDisciplines(plain.Rate, senders.RTTs[0])
	}
	disciplines, err := expandDisciplines(f.qdiscs, experiment.MaxContenders)
	if err != nil {
		return nil, err
	}
	if runs := len(rates) * len(disciplines); runs > experiment.MaxRuns {
		return nil, fmt.Errorf("this sweep has at least %d runs, and the limit is %d", runs, experiment.MaxRuns)
	}
	links = make([][]sim.Contender, len(rates))
	for i, rate := range rates {
		for _, words := range disciplines {
			c, err := f.contender(words, rate, defaultRate)
			if err != nil {
				return nil, err
			}
			links[i] = append(links[i], c)
		}
	}
	slices.SortStableFunc(links, func(a, b []sim.Contender) int { return cmp.Compare(a[0].Rate, b[0].Rate) })
	return links, nil
}

// expandDisciplines spells out the braces in the uses of --qdisc.
func expandDisciplines(uses []string, most int) (all []string, err error) {
	for _, words := range uses {
		variants, err := experiment.Expand(words, most)
		if err != nil {
			return nil, fmt.Errorf("--qdisc %q: %w", words, err)
		}
		for _, v := range variants {
			all = append(all, v.Words)
		}
	}
	switch {
	case len(all) == 0:
		return nil, errors.New("give a discipline, as in --qdisc codel (valid: " + strings.Join(qdisc.Names(), ", ") + ")")
	case len(all) > most:
		return nil, fmt.Errorf("--qdisc gives %d disciplines, and the limit is %d", len(all), most)
	}
	return all, nil
}

// contender takes the default rate for modelled flows, if neither the flag nor the words give one.
func (f *simFlags) contender(words, rate string, defaultRate units.Rate) (sim.Contender, error) {
	link, warnings, err := f.link(words, rate)
	if err == nil && !link.Shaped() && f.trace == "" {
		link, warnings, err = f.link(words, defaultRate.Word())
	}
	switch {
	case err != nil:
		return sim.Contender{}, err
	case !link.Shaped():
		return sim.Contender{}, errors.New("give the link's rate, as in --rate 20mbit")
	case link.Auto != nil:
		return sim.Contender{}, errors.New("--rate: an automatic rate needs a real line; give a fixed one, or a file")
	case f.trace == "" && !link.Rate.Paced():
		return sim.Contender{}, errors.New("simulated flows would never fill an unlimited link: give a rate such as 20mbit, or a trace")
	}
	for _, warning := range warnings {
		f.warn(warning)
	}
	c := sim.Contender{Label: words, Settings: link.Link(sim.MTU)}
	if f.callsFirst {
		c.Qdisc = c.Qdisc.WithCallsFirst()
	}
	if f.burst != "" {
		burst, err := units.ParseTCSize(f.burst)
		if err != nil {
			return c, fmt.Errorf("--burst: %w", err)
		}
		c.IdleCredit = c.Rate.TimeFor(burst)
	}
	return c, nil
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
