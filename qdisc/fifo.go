package qdisc

import (
	"strings"

	"aqmd/packet"
	"aqmd/units"
)

// defaultFifoLimit is an Ethernet device's usual txqueuelen, which Linux takes.
const defaultFifoLimit Packets = 1000

// pfifoSettings serves pfifo and pfifo_head_drop.
type pfifoSettings struct {
	limit    Packets
	headDrop bool
}

func newPfifoSettings() settings    { return &pfifoSettings{limit: defaultFifoLimit} }
func newHeadDropSettings() settings { return &pfifoSettings{limit: defaultFifoLimit, headDrop: true} }

func (s *pfifoSettings) vocabulary(*Spec) []word {
	return []word{valued("limit", "1000", &s.limit, func(text string) (Packets, error) {
		// tc reads this count as a size, so "1k" is 1024.
		n, err := units.ParseTCSize(strings.TrimRight(text, "pP"))
		return Packets(n), err
	})}
}

func (s *pfifoSettings) validate(*Spec) error         { return nil }
func (s *pfifoSettings) describe(_ Line, out *phrase) { out.count("limit", int64(s.limit)) }
func (s *pfifoSettings) capacity(line Line) Bytes     { return s.limit.memory(line) }
func (s *pfifoSettings) events() []Event              { return nil }

func (s *pfifoSettings) build(q *Queue, _ Time) discipline { return &pfifo{pfifoSettings: *s, q: q} }

// memory returns the charge for n full-size packets.
func (n Packets) memory(line Line) Bytes { return Bytes(n) * memoryCost(line.MTU) }

// memoryFor returns the charge for full-size packets that add up to n bytes.
func memoryFor(n Bytes, line Line) Bytes { return Packets(n / line.MTU).memory(line) }

// fifo is what the plain queues share.
type fifo struct{ single }

func (f *fifo) dequeue(Time) *packet.Packet { return f.pop() }
func (f *fifo) report(Time, *Stats)         {}

type pfifo struct {
	fifo
	pfifoSettings
	q *Queue
}

func (f *pfifo) enqueue(p *packet.Packet, _ Time) Reason {
	if f.Packets >= f.limit {
		if !f.headDrop || f.limit == 0 {
			return Overlimit
		}
		f.q.drop(f.pop(), Overlimit)
	}
	f.push(p)
	return accepted
}

type bfifoSettings struct {
	given *Bytes
}

func newBfifoSettings() settings { return new(bfifoSettings) }

func (s *bfifoSettings) vocabulary(*Spec) []word {
	return []word{optional("limit", "64kb", &s.given, units.ParseTCSize)}
}

func (s *bfifoSettings) validate(*Spec) error { return nil }

func (s *bfifoSettings) limit(line Line) Bytes {
	if s.given != nil {
		return *s.given
	}
	return Bytes(defaultFifoLimit) * line.MTU
}

func (s *bfifoSettings) describe(line Line, out *phrase) { out.size("limit", s.limit(line)) }
func (s *bfifoSettings) capacity(line Line) Bytes        { return memoryFor(s.limit(line), line) }
func (s *bfifoSettings) events() []Event                 { return nil }

func (s *bfifoSettings) build(q *Queue, _ Time) discipline {
	return &bfifo{limit: s.limit(q.env.Line)}
}

type bfifo struct {
	fifo
	limit Bytes
}

func (f *bfifo) enqueue(p *packet.Packet, _ Time) Reason {
	if f.Bytes+p.Len > f.limit {
		return Overlimit
	}
	f.push(p)
	return accepted
}
