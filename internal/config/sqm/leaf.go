package sqm

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
	"time"

	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// What sqm-scripts gives the discipline below its htb or tbf.
const (
	defaultLimit = 1001 // packets
	// atmFrame is a full packet in 33 cells. An automatic target is at least the time to send it.
	atmFrame      units.Bytes = 33 * 53
	leastTarget               = 5 * time.Millisecond
	usualInterval             = 100 * time.Millisecond
	// assumedMTU stands in for the interface's, by which a limit in packets becomes one in bytes.
	assumedMTU = 1500
)

// leafWords returns the words for any discipline but cake.
func (q *queue) leafWords(s script, d packet.Direction, rate units.Rate) (string, error) {
	tiered := s.name == simple && (d == packet.Upload || !q.isOn("squash_ingress"))
	if tiered {
		q.leaveOut(q.options["script"], "its three tiers become one queue; cake with diffserv3 is the nearest thing")
	}
	if s.name == simple && d == packet.Download && q.isOn("squash_dscp") {
		q.note(q.options["script"].place, simple+" zeroed the DSCP of downloads: that is not carried over, since only cake has wash")
	}
	limit, err := q.limit(s, d)
	if err != nil {
		return "", err
	}
	words := strings.Join(strings.Fields(strings.Join([]string{s.discipline, limit, q.target(s, d, rate), q.ecn(s, d)}, " ")), " ")
	if tiered && strings.HasPrefix(s.discipline, "fq_") {
		// The figures are those of the middle tier, which has most traffic.
		words += fmt.Sprint(" quantum ", [2]int{packet.Upload: 300, packet.Download: 1500}[d])
		rate /= 6
	}
	if s.discipline == "fq_codel" && q.get("autoflow") == "1" {
		words += fmt.Sprint(" flows ", autoFlows(rate))
	}
	if _, err := qdisc.Parse(words); err != nil {
		return "", fmt.Errorf("%s: the %s would run %q: %w", q.place, d, words, err)
	}
	return words, nil
}

func hasTarget(s script) bool {
	return strings.HasSuffix(s.discipline, "codel") || strings.HasSuffix(s.discipline, "pie")
}

func (q *queue) limit(s script, d packet.Direction) (string, error) {
	limit, err := q.number("limit", defaultLimit)
	if err != nil {
		return "", err
	}
	if s.discipline == "bfifo" {
		limit *= assumedMTU
	} else if !hasTarget(s) && s.discipline != "pfifo" {
		limit = 0
	}
	limit, err = q.number(sides[d][:1]+"limit", limit)
	if limit == 0 {
		return "", err
	}
	return fmt.Sprint("limit ", limit), err
}

// writtenTarget takes the digits at the start and the unit at the end, as sqm-scripts does.
var writtenTarget = regexp.MustCompile(`^(\d+)(|.*[^A-Za-z])([mu]?s(?:ecs?)?)$`)

func (q *queue) target(s script, d packet.Direction, rate units.Rate) string {
	o := q.options[sides[d][:1]+"target"]
	value := cmp.Or(strings.ToLower(o.value), "auto")
	parts := writtenTarget.FindStringSubmatch(value)
	switch {
	case value == "default", value == "auto" && !hasTarget(s):
	case !hasTarget(s):
		q.leaveOut(o, s.discipline+" has no target")
	case value == "auto" && s.discipline == "fq_pie":
		q.note(q.place, "sqm-scripts cannot start fq_pie with an automatic target, so it has its default one")
	case value == "auto":
		return autoTarget(s, rate)
	case parts == nil:
		q.leaveOut(o, "sqm-scripts ignores it too, since it is not a time such as 5ms")
	default:
		if strings.TrimSpace(parts[2]) != "" {
			q.note(o.place, o.name+fmt.Sprintf(" %.60q is taken for %.60q, as in sqm-scripts", o.value, parts[1]+parts[3]))
		}
		return "target " + parts[1] + parts[3]
	}
	return ""
}

// autoTarget stretches the target on a slow link, and CoDel's interval with it.
func autoTarget(s script, rate units.Rate) string {
	target := max(leastTarget, (time.Duration(atmFrame) * 8 * time.Second / time.Duration(rate)).Truncate(time.Microsecond))
	if s.discipline == "pie" {
		return "target " + units.TimeWord(target)
	}
	return "target " + units.TimeWord(target) + " interval " + units.TimeWord(usualInterval-leastTarget+target)
}

func (q *queue) ecn(s script, d packet.Direction) string {
	o := q.options[sides[d]+"_ecn"]
	word := cmp.Or(strings.ToLower(o.value), "ecn")
	switch {
	case word != "ecn" && word != "noecn":
		q.leaveOut(o, "it is neither ECN nor NOECN")
	case hasTarget(s), s.discipline == "red" && word == "ecn":
		return word
	}
	return ""
}

// autoFlows returns the number of queues that AUTOFLOW=1 gives a rate.
func autoFlows(rate units.Rate) int {
	steps := []struct {
		below units.Rate
		flows int
	}{{1, 8}, {3, 16}, {8, 32}, {10, 48}, {20, 64}, {40, 128}, {70, 256}, {100, 512}}
	for _, step := range steps {
		if rate < step.below*units.Mbit {
			return step.flows
		}
	}
	return 1024
}
