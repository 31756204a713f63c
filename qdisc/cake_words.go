package qdisc

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// isolation says what cake shares the link between.
type isolation struct {
	name string
	// flows gives each flow a queue. Without it, each source, destination or pair of them has one.
	flows, source, destination bool
}

var isolations = []isolation{
	{name: "triple-isolate", flows: true, source: true, destination: true},
	{name: "dual-srchost", flows: true, source: true},
	{name: "dual-dsthost", flows: true, destination: true},
	{name: "flows", flows: true},
	{name: "hosts", source: true, destination: true},
	{name: "srchost", source: true},
	{name: "dsthost", destination: true},
	{name: "flowblind"},
}

type ackFilter uint8

const (
	noACKFilter ackFilter = iota
	carefulACKFilter
	aggressiveACKFilter
)

var ackFilterWords = [...]string{"no-ack-filter", "ack-filter", "ack-filter-aggressive"}

// rttPresets is tc's names for round-trip times.
var rttPresets = []struct {
	name string
	rtt  time.Duration
}{
	{"datacentre", 100 * time.Microsecond}, {"lan", time.Millisecond}, {"metro", 10 * time.Millisecond},
	{"regional", 30 * time.Millisecond}, {"internet", 100 * time.Millisecond}, {"oceanic", 300 * time.Millisecond},
	{"satellite", time.Second}, {"interplanetary", 1000 * time.Second},
}

type cakeSettings struct {
	rtt                time.Duration
	mode               *diffservMode
	isolation          isolation
	ackFilter          ackFilter
	nat, wash, ingress bool
	memoryLimit        Bytes // 0 to follow the rate
	// markMask is the bits of the firewall mark that name a tin, or 0 to ignore marks.
	markMask packet.Mark
}

// newCakeSettings returns Linux's defaults.
func newCakeSettings() settings {
	return &cakeSettings{rtt: 100 * time.Millisecond, mode: diffserv3, isolation: isolations[0]}
}

func refused(name, example, instead string) word {
	return word{name, example, func(string) error { return errors.New(instead) }}
}

func (s *cakeSettings) vocabulary(spec *Spec) []word {
	words := []word{
		valued("bandwidth", "20mbit", &spec.Link.Rate, func(text string) (Rate, error) {
			if strings.EqualFold(text, "unlimited") {
				return Unlimited, nil
			}
			return spec.parseRate(text)
		}),
		choice("unlimited", &spec.Link.Rate, Unlimited),
		valued("rtt", "100ms", &s.rtt, positive(spec.parseTime)),
		nonZero("memlimit", "4mb", &s.memoryLimit, units.ParseTCSize),
		choice("nat", &s.nat, true), choice("nonat", &s.nat, false),
		choice("wash", &s.wash, true), choice("nowash", &s.wash, false),
		choice("ingress", &s.ingress, true), choice("egress", &s.ingress, false),
		choice("diffserv", &s.mode, diffserv4),
		action("split-gso", func() {}),
		action("no-split-gso", func() { spec.warn(alwaysSplit) }),
		valued("fwmark", "0xff", &s.markMask, parseMarkMask),
		refused("autorate-ingress", "", `use the rate "auto" instead, as in --download auto`),
	}
	for _, mode := range []*diffservMode{besteffort, diffserv3, diffserv4, diffserv8, precedence} {
		words = append(words, choice(mode.name, &s.mode, mode))
	}
	for _, i := range isolations {
		words = append(words, choice(i.name, &s.isolation, i))
	}
	for filter, name := range ackFilterWords {
		words = append(words, choice(name, &s.ackFilter, ackFilter(filter)))
	}
	return slices.Concat(words, s.presetWords(), framingVocabulary(&spec.Link))
}

func parseMarkMask(text string) (packet.Mark, error) {
	mask, err := integer[int64](0, maxU32, "")(text)
	return packet.Mark(mask), err
}

const alwaysSplit = "aqmd always queues a large packet as its segments, which costs it no copy"

func (s *cakeSettings) presetWords() (words []word) {
	chosen := ""
	for _, preset := range rttPresets {
		words = append(words, word{name: preset.name, set: func(string) error {
			if chosen != "" {
				return errors.New("the round trip is already set by " + chosen)
			}
			chosen = preset.name
			s.rtt = preset.rtt
			return nil
		}})
	}
	return words
}

func (s *cakeSettings) validate(spec *Spec) error {
	spec.needsInside = s.nat
	return nil
}

func (s *cakeSettings) describe(_ Line, out *phrase) {
	out.add(s.mode.name, s.isolation.name)
	out.either(s.nat, "nat", "nonat")
	out.either(s.wash, "wash", "nowash")
	out.flag(s.ingress, "ingress")
	out.add(ackFilterWords[s.ackFilter])
	out.time("rtt", s.rtt)
	if s.memoryLimit != 0 {
		out.size("memlimit", s.memoryLimit)
	}
	if s.markMask != 0 {
		out.add("fwmark", fmt.Sprintf("%#x", s.markMask))
	}
}

// capacity is Linux's automatic memlimit: four round trips of traffic, within 4 MiB and 10240 full-size packets.
func (s *cakeSettings) capacity(line Line) Bytes {
	most := 10240 * line.MTU
	switch {
	case s.memoryLimit != 0:
		return s.memoryLimit
	case !line.Rate.Paced():
		return most
	}
	return min(most, max(4*units.MiB, 4*line.Rate.BytesIn(s.rtt)))
}

func (s *cakeSettings) events() []Event { return []Event{ecnMark, hashCollision} }
