package qdisc

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"aqmd/internal/text/suggest"
	"aqmd/units"
)

// ethernetMTU is a full-size Ethernet frame.
const ethernetMTU Bytes = 1514

// tbfSettings is a bfifo, and words for the link's own token bucket.
type tbfSettings struct {
	link    LinkWords
	limit   Bytes
	latency time.Duration
}

func newTBFSettings() settings { return new(tbfSettings) }

func (s *tbfSettings) vocabulary(spec *Spec) []word {
	link := &spec.Link
	bucket := positive(func(text string) (Bytes, error) {
		size, _, _ := strings.Cut(text, "/") // tc appends a cell size, which no longer matters
		return units.ParseTCSize(size)
	})
	framing := func(name, example string, set func(*Framing, Bytes)) word {
		return word{name: name, example: example, set: func(text string) error {
			n, err := decimal[Bytes](0, 0xffff, "b")(text)
			if n != 0 {
				set(link.framing(), n)
			}
			return err
		}}
	}
	var words []word
	for _, synonyms := range []struct {
		word
		others []string
	}{
		{valued("rate", "20mbit", &link.Rate, spec.parseRate), nil},
		{valued("burst", "32kb", &link.Burst, bucket), []string{"buffer", "maxburst"}},
		{valued("limit", "100kb", &s.limit, positive(units.ParseTCSize)), nil},
		{valued("latency", "50ms", &s.latency, positive(spec.parseTime)), []string{"lat"}},
		{valued("peakrate", "40mbit", &link.PeakRate, spec.parseRate), nil},
		{valued("mtu", "1540", &link.PeakBurst, bucket), []string{"minburst"}},
		{framing("mpu", "64", func(f *Framing, n Bytes) { f.MPU = n }), nil},
		{framing("overhead", "24", func(f *Framing, n Bytes) { f.Overhead = n }), nil},
		{word{name: "linklayer", example: "atm", set: link.setLinkLayer}, nil},
	} {
		w := onlyOnce(synonyms.word)
		words = append(words, w)
		for _, name := range synonyms.others {
			words = append(words, word{name: name, example: w.example, set: w.set})
		}
	}
	return words
}

func onlyOnce(w word) word {
	given := false
	return word{name: w.name, example: w.example, set: func(text string) error {
		if given {
			return errors.New("given twice")
		}
		given = true
		return w.set(text)
	}}
}

func (l *LinkWords) setLinkLayer(name string) error {
	switch strings.ToLower(name) {
	case "atm", "adsl":
		l.framing().Encoding = ATM
	case "ethernet":
	default:
		return suggest.Unknown("link layer", name, []string{"ethernet", "atm", "adsl"})
	}
	return nil
}

func (s *tbfSettings) validate(spec *Spec) error {
	link := spec.Link
	s.link = link
	switch {
	case link.Burst == 0:
		return errors.New(`burst is required, as in "burst 32kb"`)
	case (s.limit == 0) == (s.latency == 0):
		return errors.New(`give either limit or latency, as in "latency 50ms"`)
	case link.PeakRate != 0 && link.PeakBurst == 0:
		return errors.New(`peakrate needs mtu, as in "mtu 1540"`)
	case link.PeakRate != 0 && link.Rate == 0:
		return errors.New("peakrate needs rate")
	case link.PeakRate != 0 && link.PeakRate <= link.Rate:
		return fmt.Errorf("peakrate %s must be more than rate %s", link.PeakRate.Word(), link.Rate.Word())
	case link.Burst < ethernetMTU:
		spec.warn(fmt.Sprintf("burst %s is less than a full-size packet, and counts as one", link.Burst.Word()))
	}
	return nil
}

func (s *tbfSettings) limitOn(line Line) Bytes {
	if s.limit != 0 {
		return s.limit
	}
	limit := min(line.Rate, units.MaxRate).BytesIn(s.latency) + s.link.Burst
	if s.link.PeakRate != 0 {
		limit = min(limit, s.link.PeakRate.BytesIn(s.latency)+s.link.PeakBurst)
	}
	return min(limit, maxU32)
}

func (s *tbfSettings) describe(line Line, out *phrase) {
	out.size("burst", s.link.Burst)
	if s.latency != 0 {
		out.time("latency", s.latency)
	} else {
		out.size("limit", s.limitOn(line))
	}
	if s.link.PeakRate != 0 {
		out.add("rate", s.link.Rate.Word(), "peakrate", s.link.PeakRate.Word())
		out.size("mtu", s.link.PeakBurst)
	}
}

func (s *tbfSettings) capacity(line Line) Bytes { return memoryFor(s.limitOn(line), line) }
func (s *tbfSettings) events() []Event          { return nil }

func (s *tbfSettings) build(q *Queue, _ Time) discipline {
	t := &tbf{settings: s, q: q}
	t.rateChanged()
	return t
}

type tbf struct {
	bfifo
	settings *tbfSettings
	q        *Queue
}

func (t *tbf) rateChanged() { t.limit = t.settings.limitOn(t.q.env.Line) }
