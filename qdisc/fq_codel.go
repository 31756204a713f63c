package qdisc

import (
	"errors"
	"fmt"
	"strings"

	"aqmd/packet"
	"aqmd/units"
)

type fqCodelSettings struct {
	fqParams
	codelParams
	dropBatch Packets
}

// newFQCodelSettings returns Linux's defaults, in which fq_codel, unlike codel, uses ECN.
func newFQCodelSettings() settings {
	s := &fqCodelSettings{fqParams: defaultFQParams(), codelParams: defaultCodelParams(), dropBatch: 64}
	s.ecn = true
	return s
}

func (s *fqCodelSettings) vocabulary(spec *Spec) []word {
	return append(append(s.fqParams.words(), s.codelParams.words(spec)...),
		nonZero("quantum", "1514", &s.quantum, integer(0, largestQuantum, "b")),
		valued("memory_limit", "32mb", &s.memoryLimit, func(text string) (Bytes, error) {
			n, err := units.ParseTCSize(text)
			return min(n, 2*units.GiB), err
		}),
		nonZero("drop_batch", "64", &s.dropBatch, packetCount),
		word{name: "ce_threshold_selector", example: "0x1/0x1", set: s.setSelector},
	)
}

func (s *fqCodelSettings) setSelector(text string) error {
	valueText, maskText, _ := strings.Cut(text, "/")
	value, valueErr := integer[int64](0, 0xff, "")(valueText)
	mask, maskErr := integer[int64](0, 0xff, "")(maskText)
	if errors.Join(valueErr, maskErr) != nil {
		return fmt.Errorf("%q is not a value and a mask of one byte each, as in 0x1/0x1", text)
	}
	s.ceSelector, s.ceMask = packet.TrafficClass(value), packet.TrafficClass(mask)
	return nil
}

func (s *fqCodelSettings) describe(line Line, out *phrase) {
	s.describeFlows(line, out)
	s.describeControl(out)
	if s.ceSelector != 0 || s.ceMask != 0 {
		out.add("ce_threshold_selector", fmt.Sprintf("%#x/%#x", s.ceSelector, s.ceMask))
	}
	out.count("drop_batch", int64(s.dropBatch))
}

func (s *fqCodelSettings) events() []Event { return []Event{ecnMark, ceMark, newFlow, hashCollision} }

func (s *fqCodelSettings) build(q *Queue, _ Time) discipline {
	f := &fqCodel{fq: newFQ[codelState](&s.fqParams, q), settings: s}
	f.control = codelControl{codelParams: s.codelParams, q: q, total: &f.occupancy}
	return f
}

type fqCodel struct {
	fq[codelState]
	settings *fqCodelSettings
	control  codelControl
}

func (f *fqCodel) enqueue(p *packet.Packet, _ Time) Reason {
	b, claim := f.find(p)
	if claim == taken {
		b.state = codelState{}
	}
	f.store(b, p)
	if f.memory > f.settings.memoryLimit {
		f.evict(Overmemory)
	} else if f.Packets > f.settings.limit {
		f.evict(Overlimit)
	}
	return accepted
}

// evict drops from the head of the heaviest flow, up to a batch or half of its bytes.
func (f *fqCodel) evict(reason Reason) {
	victim := f.heaviest()
	batch := f.settings.dropBatch
	if f.q.restoring {
		batch = 1 // a reload loses no more than it must
	}
	keep := victim.bytes - victim.bytes/2
	for range batch {
		f.q.drop(f.pop(victim), reason)
		victim.state.count++
		if victim.bytes <= keep {
			break
		}
	}
}

func (f *fqCodel) dequeue(now Time) *packet.Packet {
	for b := f.turn(); b != nil; b = f.turn() {
		f.touch(b)
		if p := f.control.dequeue(&b.state, &b.lane, now); p != nil {
			b.deficit -= p.Len
			return p
		}
		f.spent(b)
	}
	return nil
}

func (f *fqCodel) report(_ Time, stats *Stats) {
	f.reportFlows(f.settings.memoryLimit, stats)
	stats.set(LargestPacket, float64(f.control.largest))
}
