// Package packet reads the headers of link frames, and presents a frame that
// the kernel offloaded as the wire-sized packets that it stands for.
//
// A [Frame] is what one read of the device returned. A [Packet] is one segment
// of it: the unit that is queued, paced, marked or dropped. Packets point into
// their frame's buffer, so splitting copies nothing. A [Pool] makes both, and
// a [Batch] joins departing packets into few writes. Nothing here is safe for
// concurrent use.
package packet

import (
	"aqmd/units"
)

// Bytes is a size.
type Bytes = units.Bytes

// Time is an instant in nanoseconds on a monotonic clock, real or virtual.
type Time = units.Time

// ECN is the two congestion bits of an IP header.
type ECN uint8

// The ECN codepoints of RFC 3168.
const (
	NotECT ECN = iota
	ECT1
	ECT0
	CE
)

// DSCP is the six DiffServ bits of an IP header.
type DSCP uint8

// TrafficClass is the IP header's byte of DSCP and ECN.
type TrafficClass uint8

// ECN returns the congestion bits.
func (c TrafficClass) ECN() ECN { return ECN(c & 3) }

// DSCP returns the DiffServ bits.
func (c TrafficClass) DSCP() DSCP { return DSCP(c >> 2) }

// Labels is a set of up to 64 bits, each of which means what the caller likes.
type Labels uint64

// Frame is one read's worth of bytes, shared by the packets cut from it.
type Frame struct {
	Headers
	Hashes Hashes
	// Inside is the LAN's end of the conversation, for classes and per-host fairness.
	Inside Inside
	// Tag is free for the caller to set, to recognise a frame when its packets leave.
	Tag uint64
	// Class is the place among a queue's classes of the one that took the frame.
	Class uint8
	// Call is for the caller to set, on the frames of a voice or video call.
	Call bool
	// Labels is for the caller to set, with what it knows of the frame's connection. A class can ask for them.
	Labels Labels
	// DeviceCap is for the caller to set: the rate that the frame's device is held to, in a class that follows it. 0 is none.
	DeviceCap units.Rate
	// Metadata is zero unless the caller sets it. A Batch writes it with the frame's packets.
	Metadata Metadata

	session   *Session // nil unless joined
	epoch     uint32
	moved     bool
	direction Direction
	// trusted is the DSCP that the frame is queued by.
	trusted DSCP

	data     []byte // the frame itself, within buffer
	buffer   []byte
	offload  offload
	segments int32
	alive    int32 // segments not yet released
	run      int32 // the Batch run that last took a segment of this frame
	missing  int32 // the bytes that a captured frame has beyond data
	size     sizeClass
	// Pool.Charge has counted charge against the group of hosts with the number holder.
	holder uint16
	charge Bytes
	next   *Frame // in the pool's free list
}

// Data returns the frame's bytes as they arrived.
func (f *Frame) Data() []byte { return f.data }

// Datagram returns the payload of the frame's first UDP packet, as far as it is at hand, and its whole length.
// It returns nothing for any other protocol, or a fragment.
func (f *Frame) Datagram() (start []byte, length Bytes) {
	if f.Key.Protocol != UDP || f.payload == 0 {
		return nil, 0
	}
	length = max(f.PayloadLen(), 0)
	if f.segments > 1 {
		length = Bytes(f.offload.segmentSize)
	}
	start = f.data[f.payload:]
	return start[:min(Bytes(len(start)), length)], length
}

// TrustedDSCP returns the DSCP that the frame arrived with, or the one that Remark has given it.
func (f *Frame) TrustedDSCP() DSCP { return f.trusted }

// Remark gives the packets of one IP frame another DSCP, to be queued by and to leave with. It keeps their ECN bits.
func (l *List) Remark(to DSCP) {
	f := l.head.Frame
	if f.Version == 0 || f.trusted == to {
		return
	}
	f.trusted = to
	for p := l.head; p != nil; p = p.next {
		p.class = TrafficClass(to)<<2 | TrafficClass(p.class.ECN())
	}
}

// Len returns the frame's length, which for a captured frame is more than that of Data.
func (f *Frame) Len() Bytes { return Bytes(len(f.data)) + Bytes(f.missing) }

// Segments returns how many packets the frame stands for.
func (f *Frame) Segments() int { return int(f.segments) }

// Packet is one wire-sized segment of a frame.
type Packet struct {
	Frame *Frame
	// Enqueued is when the packet entered its queue.
	Enqueued Time
	// Len is the packet's length on the interface, link header included.
	Len Bytes
	// Wire is what the packet costs on the line, framing included.
	Wire Bytes

	// Note is one bit that the discipline which holds the packet may use as it likes.
	Note bool

	marked bool
	class  TrafficClass // differs from the frame's once marked or washed
	index  uint16
	next   *Packet
}

// First reports whether p is the first segment of its frame.
func (p *Packet) First() bool { return p.index == 0 }

// SegmentsAfter returns how many segments of its frame come after p.
func (p *Packet) SegmentsAfter() int { return int(p.Frame.segments) - 1 - int(p.index) }

// TrafficClass returns the packet's DSCP and ECN as they will be sent.
func (p *Packet) TrafficClass() TrafficClass { return p.class }

// MarkCE signals congestion if the packet's transport understands ECN, and
// reports whether it does. A packet that already carries CE counts as marked.
func (p *Packet) MarkCE() bool {
	if p.class.ECN() == NotECT {
		return false
	}
	p.class |= TrafficClass(CE)
	p.marked = true
	return true
}

// Marked reports whether MarkCE has succeeded on p.
func (p *Packet) Marked() bool { return p.marked }

// Wash clears the DSCP and keeps the ECN bits.
func (p *Packet) Wash() { p.class &= TrafficClass(CE) }

// paddedFrame is Ethernet's 60-byte minimum with two VLAN tags.
const paddedFrame = 68

// NetworkLen returns the packet's length without link headers and padding.
func (p *Packet) NetworkLen() Bytes {
	f := p.Frame
	n := p.Len - Bytes(f.network)
	if p.Len <= paddedFrame && f.segments == 1 && f.ipLen > 0 {
		return min(n, Bytes(f.ipLen))
	}
	return n
}

// List is a first-in, first-out chain of packets. It allocates nothing; a
// packet is in one list at a time.
type List struct {
	head, tail *Packet
}

// Head returns the oldest packet, or nil.
func (l *List) Head() *Packet { return l.head }

// Behind returns the packet that follows p in its list, or nil.
func (p *Packet) Behind() *Packet { return p.next }

// Push appends p.
func (l *List) Push(p *Packet) {
	if l.head == nil {
		l.head = p
	} else {
		l.tail.next = p
	}
	l.tail = p
}

// Pop removes and returns the oldest packet, or nil.
func (l *List) Pop() *Packet {
	p := l.head
	if p != nil {
		l.head = p.next
		p.next = nil
	}
	return p
}

// RemoveAfter removes and returns the packet behind previous, or the head if previous is nil.
func (l *List) RemoveAfter(previous *Packet) *Packet {
	if previous == nil {
		return l.Pop()
	}
	p := previous.next
	previous.next = p.next
	p.next = nil
	if l.tail == p {
		l.tail = previous
	}
	return p
}
