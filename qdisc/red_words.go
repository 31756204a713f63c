package qdisc

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"

	"aqmd/units"
)

// redSettings serves red and ared. A zero size was not given.
type redSettings struct {
	limit, min, max, avpkt Bytes
	burst                  Packets
	weightLog              int64 // "ewma", as tc shows it
	probability            float64
	bandwidth              Rate
	target                 time.Duration

	ecn, hardDrop, noDrop  bool
	adaptive, auto, gentle bool
}

const (
	// redDefaultTarget is the delay that Floyd, Gummadi and Shenker's automatic thresholds aim at.
	redDefaultTarget = 5 * time.Millisecond
	// redDefaultProbability is tc's default for max_p.
	redDefaultProbability = 0.02
	// redDefaultAvpkt is the average packet size if none is given. tc has no default, and requires the word.
	redDefaultAvpkt Bytes = 1000
	// redDefaultDepth sizes the limit of a bare red. tc's own rules then put
	// min at 10 ms of the link and max at 30 ms.
	redDefaultDepth = 120 * time.Millisecond
	// redLeastMin is the floor that Floyd, Gummadi and Shenker put under min.
	redLeastMin Packets = 5
	// maxWeightLog is the largest n for which tc tries the weight 2^-n.
	maxWeightLog = 31
)

func newREDSettings() settings {
	return &redSettings{avpkt: redDefaultAvpkt, probability: redDefaultProbability}
}

func newAREDSettings() settings {
	return &redSettings{avpkt: redDefaultAvpkt, probability: redDefaultProbability, adaptive: true, auto: true, gentle: true}
}

func (s *redSettings) vocabulary(spec *Spec) []word {
	var idleTableShift int64 // tc shows it, and the exact idle decay has no use for it
	return []word{
		valued("limit", "400kb", &s.limit, positive(units.ParseTCSize)),
		valued("min", "30kb", &s.min, units.ParseTCSize),
		valued("max", "90kb", &s.max, units.ParseTCSize),
		valued("avpkt", "1000", &s.avpkt, positive(units.ParseTCSize)),
		valued("burst", "55", &s.burst, packetCount),
		valued("probability", "0.02", &s.probability, parseProbability),
		valued("bandwidth", "20mbit", &s.bandwidth, spec.parseRate),
		valued("target", "5ms", &s.target, positive(spec.parseTime)),
		choice("ecn", &s.ecn, true),
		choice("harddrop", &s.hardDrop, true),
		choice("nodrop", &s.noDrop, true),
		choice("adaptive", &s.adaptive, true),
		choice("adaptative", &s.adaptive, true),
		choice("auto", &s.auto, true),
		choice("gentle", &s.gentle, true),
		valued("ewma", "9", &s.weightLog, decimal[int64](1, maxWeightLog, "")),
		valued("Scell_log", "20", &idleTableShift, decimal[int64](0, 31, "")),
	}
}

func parseProbability(text string) (float64, error) {
	p, err := strconv.ParseFloat(text, 64)
	if err != nil || math.IsNaN(p) || p <= 0 || p > 1 {
		return 0, fmt.Errorf("%q is not a number above 0 and at most 1", text)
	}
	return p, nil
}

func (s *redSettings) validate(spec *Spec) error {
	switch {
	case s.noDrop && !s.ecn:
		return errors.New("nodrop needs ecn")
	case s.auto && (s.min != 0 || s.max != 0 || s.burst != 0 || s.weightLog != 0):
		return errors.New(`auto derives min, max and the weight, so give target instead of them, or use "red adaptive"`)
	case !s.auto && s.target != 0:
		return errors.New("target needs auto")
	case s.burst != 0 && s.weightLog != 0:
		return errors.New("burst and ewma both set the weight: keep one of them")
	case s.max != 0 && s.min > s.max:
		return fmt.Errorf("min %s is more than max %s", s.min.Word(), s.max.Word())
	case s.min > maxU32/3:
		return fmt.Errorf("min %s is too large", s.min.Word())
	}
	// Thresholds that follow the rate always have a weight; given ones may not.
	if s.auto || s.limit == 0 && s.min == 0 && s.max == 0 {
		return nil
	}
	t := s.derive(Line{})
	if s.weightLog == 0 && weightLogFor(t.min, s.avpkt, t.burst) == 0 {
		if least := ceilDiv(t.min, s.avpkt); t.burst < Packets(least) {
			return fmt.Errorf("burst %d is too small: min/avpkt needs at least %d", t.burst, int64(least))
		}
		return fmt.Errorf("no weight lets a burst of %d pass below min %s: make min more than avpkt %s", t.burst, t.min.Word(), s.avpkt.Word())
	}
	if t.min >= t.limit {
		spec.warn("min is not below limit, so red only ever drops at the tail")
	}
	return nil
}

func ceilDiv(a, b Bytes) Bytes { return (a + b - 1) / b }

// redTuning is the values that RED runs with on one line.
type redTuning struct {
	limit, min, max Bytes
	burst           Packets
	weight          float64
	// packetRate is how many average packets the link sends in a second.
	packetRate float64
}

func (s *redSettings) rateOn(line Line) Rate {
	if r := cmp.Or(s.bandwidth, line.Rate); r.Paced() {
		return r
	}
	return units.Gbit // an unpaced link builds no queue, so any ample figure does
}

func (s *redSettings) derive(line Line) redTuning {
	// deepest bounds the sizes that follow the rate, so that twelve times it still fits tc's 32 bits.
	const deepest = 128 * units.MiB
	rate := s.rateOn(line)
	t := redTuning{packetRate: rate.BytesPerSecond() / float64(s.avpkt)}
	leastMin := min(Bytes(redLeastMin)*s.avpkt, deepest)
	usualLimit := max(min(rate.BytesIn(redDefaultDepth), deepest), 12*leastMin)

	if s.auto {
		t.min = max(leastMin, min(rate.BytesIn(cmp.Or(s.target, redDefaultTarget))/2, deepest))
		t.max = 3 * t.min
		t.weight = -math.Expm1(-1 / t.packetRate)
	} else {
		t.max = cmp.Or(s.max, 3*s.min, cmp.Or(s.limit, usualLimit)/4)
		t.min = cmp.Or(s.min, t.max/3)
		t.burst = cmp.Or(s.burst, Packets(max((2*t.min+t.max)/(3*s.avpkt), ceilDiv(t.min, s.avpkt))))
		if s.limit == 0 && s.min == 0 && s.max == 0 {
			t.burst = max(t.burst, Packets(ceilDiv(t.min, s.avpkt))) // min moves with the rate
		}
		t.weight = math.Ldexp(1, -int(cmp.Or(s.weightLog, weightLogFor(t.min, s.avpkt, t.burst), maxWeightLog)))
	}
	t.limit = cmp.Or(s.limit, min(max(usualLimit, 4*t.max), maxU32))
	return t
}

// weightLogFor returns n for the largest weight 2^-n at which a burst into an
// empty queue keeps the average below minimum, or 0 if there is none.
func weightLogFor(minimum, avpkt Bytes, burst Packets) int64 {
	room := float64(burst) + 1 - float64(minimum)/float64(avpkt)
	for n := 1; n <= maxWeightLog && room >= 1; n++ {
		if w := math.Ldexp(1, -n); room <= (1-math.Pow(1-w, float64(burst)))/w {
			return int64(n)
		}
	}
	return 0
}

func (s *redSettings) describe(line Line, out *phrase) {
	t := s.derive(line)
	out.size("limit", t.limit)
	if s.auto {
		out.add("auto")
		out.time("target", cmp.Or(s.target, redDefaultTarget))
	} else {
		out.size("min", t.min)
		out.size("max", t.max)
		if s.weightLog == 0 && weightLogFor(t.min, s.avpkt, t.burst) != 0 {
			out.count("burst", int64(t.burst))
		} else {
			out.count("ewma", int64(-math.Ilogb(t.weight)))
		}
	}
	out.size("avpkt", s.avpkt)
	out.add("probability", formatFloat(s.probability), "bandwidth", (s.rateOn(line) / 8 * 8).Word())
	out.flag(s.ecn, "ecn")
	out.flag(s.hardDrop, "harddrop")
	out.flag(s.noDrop, "nodrop")
	out.flag(s.adaptive, "adaptive")
	out.flag(s.gentle, "gentle")
}

func (s *redSettings) capacity(line Line) Bytes { return memoryFor(s.derive(line).limit, line) }
func (s *redSettings) events() []Event          { return []Event{ecnMark, overlimits} }
