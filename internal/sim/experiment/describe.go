package experiment

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"aqmd/internal/sim"
	"aqmd/internal/sim/workload"
	"aqmd/units"
)

func kindName(k workload.Kind) string {
	names := map[workload.Kind]string{"cubic": "CUBIC", "reno": "Reno", "ledbat": "LEDBAT"}
	if name, ok := names[k]; ok {
		return name
	}
	return string(k)
}

// describeRates tells several files apart by their peaks.
func describeRates(links [][]sim.Contender) []string {
	return texts(links, func(link []sim.Contender) string {
		if len(links) > 1 && link[0].Schedule != nil {
			return "a file's, up to " + link[0].Rate.String()
		}
		return describeRate(link)
	})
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

// either joins alternatives as a sentence does.
func either(values []string) string {
	if n := len(values) - 1; n > 0 {
		return strings.Join(values[:n], ", ") + " or " + values[n]
	}
	return values[0]
}

// Setting says what is simulated, in a line or two.
func (e *Experiment) Setting() string {
	rates := either(describeRates(e.Links))
	setting := "A trace replayed at " + rates
	if e.Senders != nil {
		setting = fmt.Sprintf("%s with a round trip of %s for %v, at %s", e.describeFlows(), either(texts(e.RTTs, units.Delay)), e.Duration, rates)
	}
	if e.Senders != nil && e.Scenario != nil {
		setting = fmt.Sprintf("RFC 7928, section %s: %s.\n%s", e.Scenario.Section, e.Scenario.About, setting)
	}
	if len(e.Seeds) > 1 {
		setting += fmt.Sprintf(".\nEach figure is the mean of %d seeds, ± its 95%% confidence interval.", len(e.Seeds))
	}
	return setting
}

func (e *Experiment) describeFlows() string {
	var parts []string
	if !slices.Equal(e.Flows, []int{0}) {
		plain := fmt.Sprintf("%s %s flows", either(texts(e.Flows, strconv.Itoa)), either(texts(e.TCP, kindName)))
		if slices.Equal(e.Flows, []int{1}) {
			plain = strings.TrimSuffix(plain, "s")
		}
		parts = append(parts, plain)
	}
	parts = append(parts, texts(e.mix(e.Links[0], e.RTTs[0]), strconv.Quote)...)
	if e.ECN {
		return strings.Join(parts, " + ") + " using ECN"
	}
	return strings.Join(parts, " + ")
}

// shortNames leaves out of a chart's legend the words that all labels of one discipline begin or end with.
func shortNames(contenders []sim.Contender) (names []string) {
	const longEnough = 4 // words
	for _, c := range contenders {
		words := strings.Fields(c.Label)
		first, last := len(words), 0
		for _, other := range contenders {
			if others := strings.Fields(other.Label); other.Qdisc.Name() == c.Qdisc.Name() && other.Label != c.Label {
				from, to := difference(words, others)
				first = min(first, from)
				last = max(last, to)
			}
		}
		first = max(first-1, 1) // a value needs its keyword
		switch {
		case len(words) <= longEnough || first == 1 && last == len(words):
			names = append(names, c.Label)
		case last == 0:
			names = append(names, words[0]+" …")
		default:
			names = append(names, words[0]+" … "+strings.Join(words[first:last], " "))
		}
	}
	return names
}

// difference returns the range of a's words that is left without those that it begins and ends with as b does.
func difference(a, b []string) (from, to int) {
	for from < min(len(a), len(b)) && a[from] == b[from] {
		from++
	}
	to = len(a)
	for rest := len(b); to > from && rest > from && a[to-1] == b[rest-1]; rest-- {
		to--
	}
	return from, to
}
