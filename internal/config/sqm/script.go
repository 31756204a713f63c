package sqm

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// The scripts that come with sqm-scripts.
const (
	pieceOfCake = "piece_of_cake.qos"
	layerCake   = "layer_cake.qos"
	simple      = "simple.qos"
	simplest    = "simplest.qos"
	simplestTBF = "simplest_tbf.qos"
)

// script is one of those, and the discipline that it runs.
type script struct{ name, discipline string }

func (s script) runsCake() bool { return s.discipline == "cake" }

func (q *queue) script() script {
	s := script{name: strings.ToLower(q.get("script")), discipline: strings.ToLower(cmp.Or(q.get("qdisc"), "fq_codel"))}
	switch s.name {
	case pieceOfCake, layerCake:
		s.discipline = "cake"
	case simple, simplest, simplestTBF:
	case "":
		q.note(q.place, "it names no script, without which sqm-scripts does not start: "+simplest+" is assumed")
		s.name = simplest
	default:
		s.name = simplest
		if strings.HasPrefix(s.discipline, "cake") {
			s.name = layerCake // the one that keeps sqm-scripts' default words for cake
		}
		q.leaveOut(q.options["script"], "aqmd does not know this script, and takes it for "+s.name)
	}
	switch {
	case strings.HasPrefix(s.discipline, "cake") && s.name == simplestTBF:
		q.leaveOut(q.options["qdisc"], simplestTBF+" runs fq_codel in its place")
		s.discipline = "fq_codel"
	case strings.HasPrefix(s.discipline, "cake"):
		s.discipline = "cake"
	case !slices.Contains(qdisc.Names(), s.discipline) || s.discipline == "tbf":
		q.leaveOut(q.options["qdisc"], "aqmd has no such discipline, so fq_codel runs instead")
		s.discipline = "fq_codel"
	}
	return s
}

// words returns the discipline that a script runs in one direction.
func (q *queue) words(s script, d packet.Direction, rate units.Rate) (string, error) {
	if s.name == simple {
		q.note(q.options["script"].place, simple+" marked the router's own DNS and NTP packets AF42: that firewall rule is not carried over")
	}
	if s.runsCake() {
		q.noteUnusedByCake(d)
		return q.addOptions(q.cakeWords(s, d), sides[d][:1]+"qdisc_opts"), nil
	}
	words, err := q.leafWords(s, d, rate)
	return q.addOptions(words, sides[d][:1]+"qdisc_opts"), err
}

func (q *queue) cakeWords(s script, d packet.Direction) string {
	incoming := d == packet.Download
	tiered := s.name == layerCake || s.name == simple
	tins := "diffserv3"
	if !tiered || incoming && q.isOn("squash_ingress") {
		tins = "besteffort"
	}
	words := "cake " + tins
	if s.name == pieceOfCake || s.name == layerCake {
		// These two begin with a variable, whose default is "diffserv3 nat".
		if own := sides[d] + "_cake_opts"; q.get(own) == "" {
			words += " nat"
		} else if tins == "besteffort" {
			words = q.addOptions("cake", own) + " " + tins
		} else {
			words = q.addOptions("cake", own)
		}
	}
	if incoming && s.name != simplest && q.isOn("squash_dscp") {
		words += " wash"
	}
	return words
}

func (q *queue) noteUnusedByCake(d packet.Direction) {
	for _, name := range []string{sides[d][:1] + "limit", sides[d][:1] + "target", sides[d] + "_ecn"} {
		if !slices.Contains([]string{"", "auto", "default", "ecn"}, strings.ToLower(q.get(name))) {
			q.leaveOut(q.options[name], "with cake, sqm-scripts does not use it either")
		}
	}
}

func (q *queue) addOptions(words, name string) string { return q.addWords(words, q.options[name]) }

// addWords appends the extra words that the discipline takes, each alone or with its value.
func (q *queue) addWords(words string, o option) string {
	leaveOut := func(more, why string) { q.note(o.place, o.name+fmt.Sprintf(": %.60q is not carried over: ", more)+why) }
	rest := strings.Fields(o.value)
	const most = 128 // words; several times what any discipline takes
	if len(rest) > most {
		q.leaveOut(o, "it has more words than any discipline takes")
		return words
	}
	for len(rest) > 0 {
		taken := 1
		spec, err := qdisc.Parse(words + " " + rest[0])
		if err != nil && len(rest) > 1 && strings.Contains(err.Error(), "needs a value") {
			taken = 2
			spec, err = qdisc.Parse(words + " " + rest[0] + " " + rest[1])
		}
		more := strings.Join(rest[:taken], " ")
		switch {
		case err != nil:
			leaveOut(more, withoutChoices(err))
		case spec.Link.Rate != 0:
			leaveOut(more, "the queue has a rate of its own")
		case describe(words) == spec.Describe(qdisc.Line{}) && spec.Link.Framing == nil && strings.Contains(words+" ", " "+more+" "):
			// The script has said it already.
		default:
			words += " " + more
		}
		rest = rest[taken:]
	}
	return words
}

// describe returns all that valid words mean.
func describe(words string) string {
	spec, _ := qdisc.Parse(words)
	return spec.Describe(qdisc.Line{})
}
