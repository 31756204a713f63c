package qdisc

import (
	"fmt"

	"aqmd/packet"
	"aqmd/units"
)

type fqPIESettings struct {
	fqParams
	pieParams
}

func newFQPIESettings() settings {
	return &fqPIESettings{fqParams: defaultFQParams(), pieParams: defaultPIEParams()}
}

func (s *fqPIESettings) vocabulary(spec *Spec) []word {
	return append(append(s.fqParams.words(), s.pieParams.words(spec)...),
		nonZero("quantum", "1514", &s.quantum, func(text string) (Bytes, error) {
			n, err := units.ParseTCSize(text)
			if n > largestQuantum {
				return 0, fmt.Errorf("%q is more than %s", text, largestQuantum.Word())
			}
			return n, err
		}),
		nonZero("memory_limit", "32mb", &s.memoryLimit, units.ParseTCSize),
		nonZero("ecn_prob", "10", &s.markUpTo, integer[percent](0, 99, "%")),
	)
}

func (s *fqPIESettings) describe(line Line, out *phrase) {
	s.describeFlows(line, out)
	s.describeControl(out)
	out.count("ecn_prob", int64(s.markUpTo))
}

func (s *fqPIESettings) events() []Event { return []Event{ecnMark, newFlow, hashCollision} }

func (s *fqPIESettings) build(q *Queue, _ Time) discipline {
	return &fqPIE{fq: newFQ[pieState](&s.fqParams, q), settings: s, control: pieControl{pieParams: s.pieParams, q: q}}
}

// fqPIE updates a flow's controller only when it handles that flow, so idle buckets cost nothing.
type fqPIE struct {
	fq[pieState]
	settings *fqPIESettings
	control  pieControl
}

func (f *fqPIE) enqueue(p *packet.Packet, now Time) Reason {
	b, claim := f.find(p)
	if claim == taken {
		b.state = f.control.newState(now)
	}
	f.control.updateUntil(&b.state, b.bytes, now)
	switch {
	case f.Packets >= f.settings.limit:
		b.state.accumulated = 0
		return Overlimit
	case f.memory+memoryCost(p.Len) > f.settings.memoryLimit:
		b.state.accumulated = 0
		return Overmemory
	case !f.control.admits(&b.state, p, b.bytes):
		return Early
	}
	f.store(b, p)
	return accepted
}

func (f *fqPIE) dequeue(now Time) *packet.Packet {
	for b := f.turn(); b != nil; b = f.turn() {
		if b.empty() {
			f.spent(b)
			continue
		}
		f.control.updateUntil(&b.state, b.bytes, now)
		f.touch(b)
		p := b.pop(&f.occupancy)
		b.deficit -= p.Len
		f.control.departed(&b.state, p, b.bytes, now)
		return p
	}
	return nil
}

// report gives the controller of the heaviest flow.
func (f *fqPIE) report(now Time, stats *Stats) {
	f.reportFlows(f.settings.memoryLimit, stats)
	var state pieState
	if f.Packets > 0 {
		b := f.heaviest()
		f.control.updateUntil(&b.state, b.bytes, now)
		state = b.state
	}
	stats.set(DropProbability, state.probability)
	stats.set(DelayEstimate, state.delay.Seconds())
}
