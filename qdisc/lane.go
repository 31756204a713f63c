package qdisc

import (
	"math/bits"

	"aqmd/packet"
)

// memoryCost is what a memory limit charges for a packet of length n. It is
// how Linux sizes a buffer (the packet and 384 bytes of overhead, rounded up to
// a power of two, and 256 for the descriptor), so tc's values keep their
// meaning: 2304 bytes for a full-size packet.
func memoryCost(n Bytes) Bytes { return 1<<bits.Len64(uint64(n+384-1)) + 256 }

// occupancy is what a discipline holds in all its lanes.
type occupancy struct {
	Tally
	memory Bytes
}

func (o *occupancy) backlog() Tally { return o.Tally }

// lane is one first-in, first-out line of packets within a discipline.
type lane struct {
	packets packet.List
	bytes   Bytes
}

func (l *lane) empty() bool { return l.packets.Head() == nil }

func (l *lane) push(p *packet.Packet, total *occupancy) {
	l.packets.Push(p)
	l.bytes += p.Len
	total.add(p.Len)
	total.memory += memoryCost(p.Len)
}

func (l *lane) pop(total *occupancy) *packet.Packet {
	p := l.packets.Pop()
	if p != nil {
		l.forget(p, total)
	}
	return p
}

func (l *lane) forget(p *packet.Packet, total *occupancy) {
	l.bytes -= p.Len
	total.remove(p.Len)
	total.memory -= memoryCost(p.Len)
}

func (l *lane) drain(out *packet.List, total *occupancy) {
	for p := l.pop(total); p != nil; p = l.pop(total) {
		out.Push(p)
	}
}

// single is the storage of a discipline with one lane.
type single struct {
	occupancy
	lane lane
}

func (s *single) push(p *packet.Packet)  { s.lane.push(p, &s.occupancy) }
func (s *single) pop() *packet.Packet    { return s.lane.pop(&s.occupancy) }
func (s *single) drain(out *packet.List) { s.lane.drain(out, &s.occupancy) }
