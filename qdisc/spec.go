package qdisc

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"aqmd/internal/text/suggest"
	"aqmd/units"
)

// kinds is every discipline that words can name.
var kinds = []struct {
	name     string
	defaults func() settings
}{
	{"cake", newCakeSettings},
	{"fq_codel", newFQCodelSettings},
	{"fq_pie", newFQPIESettings},
	{"dualpi2", newDualPI2Settings},
	{"codel", newCodelSettings},
	{"pie", newPIESettings},
	{"red", newREDSettings},
	{"ared", newAREDSettings},
	{"pfifo", newPfifoSettings},
	{"bfifo", newBfifoSettings},
	{"pfifo_head_drop", newHeadDropSettings},
	{"tbf", newTBFSettings},
}

// Names lists the disciplines.
func Names() []string {
	names := make([]string, len(kinds))
	for i, kind := range kinds {
		names[i] = kind.name
	}
	return names
}

// settings is the parsed words of one discipline. Once validated it never changes.
type settings interface {
	// vocabulary returns the discipline's words, which write to the settings and to spec.
	vocabulary(spec *Spec) []word
	validate(spec *Spec) error
	// describe gives every value in force on line, as words that Parse reads back.
	describe(line Line, out *phrase)
	// capacity returns the most memory that stored packets can be charged.
	capacity(line Line) Bytes
	events() []Event
	build(q *Queue, now Time) discipline
}

// LinkWords is what the words of cake and tbf say about the link rather than the queue.
type LinkWords struct {
	// Rate is 0 if the words give none.
	Rate Rate
	// Framing is nil if the words give none.
	Framing *Framing
	// Burst is what an idle link may send at once, or 0 for the shaper's choice.
	Burst Bytes
	// PeakRate, if not 0, limits how fast all but PeakBurst of a burst leaves.
	PeakRate  Rate
	PeakBurst Bytes
}

// Spec is a discipline and its settings. It can make any number of queues.
// The zero Spec is cake with Linux's defaults, the same as Parse("cake").
type Spec struct {
	// Link is what the words say about the link. A queue does not pace; package shaper does.
	Link LinkWords
	// Warnings is about words that are valid but may not mean what was meant.
	Warnings []string

	name        string
	settings    settings
	needsInside bool
	// These go beyond what tc's words can say.
	hostQueues, multicastFirst, callsFirst bool
	// classes ends with the default class, unless it is empty.
	classes []Class
}

// maxWords bounds the work of Parse. It is far more words than any discipline has.
const maxWords = 256

// Parse reads what follows "tc qdisc add dev X root", such a command as a whole, or
// what "tc qdisc show" prints, with tc's meaning. Names and keywords ignore case.
func Parse(text string) (Spec, error) {
	words := strings.Fields(text)
	if len(words) > maxWords {
		return Spec{}, fmt.Errorf("%d words are too many: the limit is %d", len(words), maxWords)
	}
	words, stab, err := discardPlacement(words)
	if err != nil {
		return Spec{}, err
	}
	if len(words) == 0 {
		return Spec{}, errors.New("no discipline is named (valid: " + strings.Join(Names(), ", ") + ")")
	}
	name := strings.ToLower(words[0])
	if name == "cake_mq" {
		name = "cake" // it only spreads cake over a device's queues
	}
	i := slices.Index(Names(), name)
	if i < 0 {
		return Spec{}, suggest.Unknown("discipline", words[0], Names())
	}
	spec := Spec{name: kinds[i].name, settings: kinds[i].defaults()}
	err = readWords(words[1:], spec.settings.vocabulary(&spec))
	if err == nil {
		err = spec.settings.validate(&spec)
	}
	if err == nil {
		err = spec.Link.addStab(stab)
	}
	if err != nil {
		return Spec{}, fmt.Errorf("%s: %w", spec.name, err)
	}
	slowest := Line{Rate: units.MinRate, MTU: ethernetMTU}
	if spec.Capacity(slowest) < memoryCost(slowest.MTU) {
		spec.warn("its limit is too low for one full-size packet, so it drops them all (a size without a unit is in bytes)")
	}
	return spec, nil
}

// orDefault returns s, with cake's defaults if s names no discipline.
func (s Spec) orDefault() Spec {
	if s.settings == nil {
		s.name = "cake"
		s.settings = newCakeSettings()
	}
	return s
}

// Resolve returns line with its defaults filled in. A rate of 0 or less becomes the
// rate in the words, as in "cake bandwidth 10mbit", or Unlimited if they give none.
// An MTU of 0 or less becomes 1514 bytes, a full Ethernet frame.
func (s Spec) Resolve(line Line) Line {
	if line.Rate <= 0 {
		line.Rate = s.Link.Rate
	}
	if line.Rate <= 0 {
		line.Rate = Unlimited
	}
	if line.MTU <= 0 {
		line.MTU = ethernetMTU
	}
	return line
}

// Name returns the discipline's name.
func (s Spec) Name() string { return s.orDefault().name }

// Describe returns the words for every value in force on line, defaults and
// derived values too. The link's rate and framing are left to the link.
func (s Spec) Describe(line Line) string {
	s = s.orDefault()
	out := phrase{s.name}
	s.settings.describe(s.Resolve(line), &out)
	return strings.Join(out, " ")
}

// Equal reports whether s and other make the same discipline on any line.
func (s Spec) Equal(other Spec) bool {
	s, other = s.orDefault(), other.orDefault()
	if s.hostQueues != other.hostQueues || s.multicastFirst != other.multicastFirst || s.callsFirst != other.callsFirst {
		return false
	}
	return s.name == other.name && reflect.DeepEqual(s.settings, other.settings) && reflect.DeepEqual(s.classes, other.classes)
}

// WithHostQueues returns a Spec in which cake shares each tin between the inside hosts first, and only then
// between each host's flows. Its words for isolation then have no effect. Any other discipline is returned as it is.
func (s Spec) WithHostQueues() Spec {
	s = s.orDefault()
	if s.name == "cake" {
		s.hostQueues = true
		s.needsInside = true
	}
	return s
}

// WithMulticastFirst returns a Spec that serves IP multicast first, up to half the rate. Call it before WithClasses.
func (s Spec) WithMulticastFirst() Spec {
	s.multicastFirst = true
	return s
}

// WithCallsFirst returns a Spec that serves the packets whose frames have Call set before the discipline's, in all classes.
// While others wait they get up to three quarters of the link or of a cap, which their hosts share equally.
func (s Spec) WithCallsFirst() Spec {
	s.callsFirst = true
	s.needsInside = true
	return s
}

// CallsFirst reports whether the Spec is from WithCallsFirst.
func (s Spec) CallsFirst() bool { return s.callsFirst }

// HostQueues reports whether the Spec is from WithHostQueues.
func (s Spec) HostQueues() bool { return s.hostQueues }

// MulticastFirst reports whether the Spec is from WithMulticastFirst.
func (s Spec) MulticastFirst() bool { return s.multicastFirst }

// Managed reports whether the discipline and those of all classes try to keep their queues short.
func (s Spec) Managed() bool {
	plain := slices.Contains([]string{"pfifo", "bfifo", "pfifo_head_drop", "tbf"}, s.name)
	return !plain && !slices.ContainsFunc(s.Classes(), func(c Class) bool { return !c.Qdisc.Managed() })
}

// NeedsInside reports whether the discipline or its classes read packet.Frame.Inside.
func (s Spec) NeedsInside() bool { return s.needsInside }

// Capacity returns the most memory that the discipline's packets can be charged on line.
func (s Spec) Capacity(line Line) Bytes {
	line = s.Resolve(line)
	total := s.orDefault().settings.capacity(line)
	for _, c := range s.Classes() {
		total += c.Qdisc.settings.capacity(c.Qdisc.Resolve(c.Line(line)))
	}
	if s.callsFirst {
		total += callsMemory * Bytes(len(s.Classes())+1)
	}
	return total
}

func (s *Spec) warn(warning string) { s.Warnings = append(s.Warnings, warning) }
