package qdisc

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

type dualPI2Settings struct {
	limit           Packets
	memoryLimit     Bytes // 0 to follow the limit
	target, tupdate time.Duration
	alpha, beta     float64 // per second
	coupling        int64
	// An L4S packet is marked once it has waited for stepTime or, if stepPackets is set,
	// once more than that many wait behind it. One that found fewer than stepMin ahead is spared.
	stepTime             time.Duration
	stepPackets, stepMin Packets
	classicShare         percent
	maxRTT, typicalRTT   time.Duration

	anyECT, overflow, dropEarly bool
}

// newDualPI2Settings returns Linux's defaults.
func newDualPI2Settings() settings {
	return &dualPI2Settings{
		limit:        10000,
		target:       15 * time.Millisecond,
		tupdate:      16 * time.Millisecond,
		alpha:        41.0 / 256,  // 0.16, in Linux's steps of 1/256
		beta:         819.0 / 256, // 3.2, in the same steps
		coupling:     2,
		stepTime:     time.Millisecond,
		classicShare: 10,
	}
}

func (s *dualPI2Settings) vocabulary(spec *Spec) []word {
	duration := positive(spec.parseTime)
	return []word{
		{"limit", "10000", func(text string) (err error) {
			s.limit, err = decimal[Packets](1, maxU32, "p")(text)
			s.memoryLimit = 0
			return err
		}},
		valued("memlimit", "30000000", &s.memoryLimit, decimal[Bytes](1, maxU32, "b")),
		valued("target", "15ms", &s.target, duration),
		valued("tupdate", "16ms", &s.tupdate, duration),
		valued("alpha", "0.16", &s.alpha, parseDualGain),
		valued("beta", "3.2", &s.beta, parseDualGain),
		valued("coupling_factor", "2", &s.coupling, integer[int64](1, 255, "")),
		{"step_thresh", "1ms", func(text string) error { return s.setStep(text, duration) }},
		valued("min_qlen_step", "2", &s.stepMin, decimal[Packets](0, maxU32, "p")),
		valued("classic_protection", "10%", &s.classicShare, decimal[percent](0, 100, "%")),
		valued("max_rtt", "100ms", &s.maxRTT, duration),
		valued("typical_rtt", "15ms", &s.typicalRTT, duration),
		choice("l4s_ect", &s.anyECT, false), choice("any_ect", &s.anyECT, true),
		choice("drop_on_overload", &s.overflow, false), choice("overflow", &s.overflow, true),
		choice("drop_dequeue", &s.dropEarly, false), choice("drop_enqueue", &s.dropEarly, true),
		action("split_gso", func() {}),
		action("no_split_gso", func() { spec.warn(alwaysSplit) }),
	}
}

const (
	// leastDualGain is the smallest alpha or beta, since Linux keeps both in 256ths.
	leastDualGain = 1.0 / 256
	// mostDualGain is the largest whole alpha or beta that tc accepts.
	mostDualGain = 1<<23 - 1
)

func parseDualGain(text string) (float64, error) {
	gain, err := strconv.ParseFloat(text, 64)
	// tc shows six decimals, which must not fall to the 256th below.
	gain += 1e-6
	if err != nil || math.IsNaN(gain) || gain < leastDualGain || gain >= mostDualGain+1 {
		return 0, fmt.Errorf("%q is not a number from 0.004 to %d", text, mostDualGain)
	}
	return roundGain(gain), nil
}

func roundGain(gain float64) float64 {
	return min(max(math.Floor(gain*256)/256, leastDualGain), mostDualGain)
}

func (s *dualPI2Settings) setStep(text string, duration func(string) (time.Duration, error)) (err error) {
	for _, unit := range []string{"p", "pkt", "pkts", "packet", "packets"} {
		if strings.HasSuffix(strings.ToLower(text), unit) {
			s.stepPackets, err = decimal[Packets](1, maxU32, unit)(text)
			return err
		}
	}
	s.stepPackets = 0
	s.stepTime, err = duration(text)
	return err
}

func (s *dualPI2Settings) validate(*Spec) error {
	if s.maxRTT != 0 || s.typicalRTT != 0 {
		// These are tc's formulas. Given only one of the round trips, it takes max_rtt for six times typical_rtt.
		const spread = 6
		longest := cmp.Or(s.maxRTT, spread*s.typicalRTT)
		s.target = cmp.Or(s.typicalRTT, longest/spread).Truncate(time.Microsecond)
		if s.target > longest {
			return errors.New("typical_rtt is more than max_rtt")
		}
		s.tupdate = min(s.target, longest/3).Truncate(time.Microsecond)
		s.alpha = roundGain(0.1 * s.tupdate.Seconds() / (longest.Seconds() * longest.Seconds()))
		s.beta = roundGain(0.3 / longest.Seconds())
	}
	const (
		// leastUpdate bounds the work of updates, which run on the packet path.
		leastUpdate = 10 * time.Microsecond
		// mostUpdate is Linux's limit.
		mostUpdate = 4290 * time.Millisecond
	)
	if s.tupdate < leastUpdate || s.tupdate > mostUpdate {
		return fmt.Errorf("tupdate comes to %v, outside %v to %v", s.tupdate, leastUpdate, mostUpdate)
	}
	return nil
}

func (s *dualPI2Settings) memoryOn(line Line) Bytes {
	return cmp.Or(s.memoryLimit, min(2*line.MTU*Bytes(s.limit), maxU32))
}

func (s *dualPI2Settings) describe(line Line, out *phrase) {
	out.count("limit", int64(s.limit))
	out.count("memlimit", int64(s.memoryOn(line)))
	out.time("target", s.target)
	out.time("tupdate", s.tupdate)
	out.add("alpha", formatFloat(s.alpha), "beta", formatFloat(s.beta))
	if s.stepPackets != 0 {
		out.add("step_thresh", fmt.Sprint(s.stepPackets, "p"))
	} else {
		out.time("step_thresh", s.stepTime)
	}
	out.count("min_qlen_step", int64(s.stepMin))
	out.count("coupling_factor", s.coupling)
	out.either(s.overflow, "overflow", "drop_on_overload")
	out.either(s.dropEarly, "drop_enqueue", "drop_dequeue")
	out.add("classic_protection", fmt.Sprint(s.classicShare, "%"))
	out.either(s.anyECT, "any_ect", "l4s_ect")
}

func (s *dualPI2Settings) capacity(line Line) Bytes {
	return min(s.limit.memory(line), s.memoryOn(line))
}
func (s *dualPI2Settings) events() []Event {
	return []Event{ecnMark, stepMark, classicPacket, l4sPacket}
}
