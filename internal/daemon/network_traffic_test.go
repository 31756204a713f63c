package daemon

import (
	"encoding/binary"
	"time"

	"aqmd/internal/lab/simpletcp"
	"aqmd/packet"
	"aqmd/units"
)

const segmentSize = 1448

// transfer is TCP with data in one direction, with selective and delayed acknowledgements. Over UDP it stands for QUIC.
type transfer struct {
	*connection
	direction packet.Direction
	// These are indexed by the direction in which an end sends.
	firstSeq, clockOffset, echo [2]uint32

	sender *simpletcp.Sender
	// allowed is how many segments the application has written, and next the first that has never been sent.
	allowed, next uint32
	flying        []transmission
	lost          []uint32

	// expected is the first segment that has not arrived, and beyond has those after it that have.
	expected uint32
	beyond   map[uint32]bool
	unacked  []transmission
}

type transmission struct {
	number  simpletcp.Seq
	segment uint32
}

// start opens a transfer whose application has endless data.
func (n *network) start(device, server *station, d packet.Direction, protocol packet.Protocol) *transfer {
	t := &transfer{connection: n.connect(device, server, protocol), direction: d, allowed: 1 << 31, beyond: map[uint32]bool{}}
	for end := range t.firstSeq {
		t.firstSeq[end], t.clockOffset[end] = n.random.Uint32(), n.random.Uint32()
	}
	n.after(time.Duration(n.random.Int64N(int64(time.Second))), t.open)
	return t
}

// fetch has a transfer's application write so many segments at each interval.
func (t *transfer) fetch(segments uint32, interval time.Duration) {
	t.allowed = segments
	t.every(interval, func() bool {
		t.allowed = min(t.allowed, t.next) + segments
		return true
	})
}

func (t *transfer) open() {
	began := t.now
	t.post(packet.Upload, segment{flags: packet.SYN, seq: ^uint32(0)}, func() {
		t.post(packet.Download, segment{flags: packet.SYN | packet.ACK, seq: ^uint32(0)}, func() {
			if t.sender != nil {
				return
			}
			t.post(packet.Upload, segment{flags: packet.ACK}, func() {})
			t.sender = simpletcp.NewSender(t.now.Sub(began), t.now)
			t.every(20*time.Millisecond, func() bool {
				t.sender.CheckTimeout(t.now)
				t.fill()
				return true
			})
		})
	})
	t.after(time.Second, func() {
		if t.sender == nil {
			t.open()
		}
	})
}

// segment counts its numbers in bytes from the connection's first.
type segment struct {
	flags    packet.TCPFlags
	seq, ack uint32
	data     int
	// sack is the start of a segment that has arrived out of order, or 0.
	sack uint32
}

func (t *transfer) post(d packet.Direction, s segment, arrive func()) {
	be := binary.BigEndian
	if t.protocol == packet.UDP {
		const shortHeader = 0x40
		header := be.AppendUint32(append(be.AppendUint16(nil, uint16(13+s.data)), 0, 0, shortHeader), t.random.Uint32())
		t.send(d, t.frame(d, header, s.data), arrive)
		return
	}
	stamp := t.clockOffset[d] + uint32(t.now.Sub(0)/time.Millisecond)
	header := be.AppendUint32(be.AppendUint32(nil, t.firstSeq[d]+s.seq), t.firstSeq[1-d]+s.ack)
	header = append(header, 0, byte(s.flags), 0xff, 0xff, 0, 0, 0, 0)
	if t.device.timestamps {
		header = be.AppendUint32(be.AppendUint32(append(header, 1, 1, 8, 10), stamp), t.echo[d])
	}
	if s.sack != 0 {
		start := t.firstSeq[1-d] + s.sack
		header = be.AppendUint32(be.AppendUint32(append(header, 1, 1, 5, 10), start), start+segmentSize)
	}
	header[8] = byte((len(header) + 4) / 4 << 4)
	t.send(d, t.frame(d, header, s.data), func() {
		if d != t.direction || len(t.unacked) == 0 && (s.data == 0 || s.seq == t.expected*segmentSize) {
			t.echo[1-d] = stamp
		}
		arrive()
	})
}

func (t *transfer) fill() {
	for len(t.lost) > 0 || t.next < t.allowed {
		number, mayGo := t.sender.Send()
		if !mayGo {
			return
		}
		sent := transmission{number: number, segment: t.next}
		if len(t.lost) > 0 {
			sent.segment, t.lost = t.lost[0], t.lost[1:]
		} else {
			t.next++
		}
		t.flying = append(t.flying, sent)
		t.post(t.direction, segment{flags: packet.ACK, seq: sent.segment * segmentSize, data: segmentSize}, func() { t.receive(sent) })
	}
}

func (t *transfer) receive(got transmission) {
	const delayedACK = 40 * time.Millisecond
	inOrder := got.segment == t.expected && len(t.beyond) == 0
	if got.segment >= t.expected {
		t.beyond[got.segment] = true
	}
	for t.beyond[t.expected] {
		delete(t.beyond, t.expected)
		t.expected++
	}
	t.unacked = append(t.unacked, got)
	if !inOrder || len(t.unacked) > 1 {
		t.acknowledge()
		return
	}
	t.after(delayedACK, func() {
		if len(t.unacked) > 0 && t.unacked[0] == got {
			t.acknowledge()
		}
	})
}

// acknowledge tells the sender all that has arrived, even if an earlier acknowledgement is lost.
func (t *transfer) acknowledge() {
	latest := t.unacked[len(t.unacked)-1]
	t.unacked = nil
	s := segment{flags: packet.ACK, ack: t.expected * segmentSize}
	if latest.segment > t.expected {
		s.sack = latest.segment * segmentSize
	}
	t.post(1-t.direction, s, func() {
		for len(t.flying) > 0 && t.flying[0].number <= latest.number {
			if sent := t.flying[0]; sent.segment < t.expected || t.beyond[sent.segment] {
				t.sender.Acked(sent.number, false, t.now)
			} else {
				t.lost = append(t.lost, sent.segment)
			}
			t.flying = t.flying[1:]
		}
		t.fill()
	})
}

// call sends RTP both ways, so many packets of some size every 20 ms.
func (n *network) call(device, server *station, packets, size int) {
	const frameTime, ticksPerFrame = 20 * time.Millisecond, 960
	be := binary.BigEndian
	c := n.connect(device, server, packet.UDP)
	for _, d := range packet.Directions {
		source, sequence, timestamp := n.random.Uint32(), uint16(n.random.Uint32()), n.random.Uint32()
		n.every(frameTime, func() bool {
			timestamp += ticksPerFrame
			for range packets {
				sequence++
				header := append(be.AppendUint16(nil, uint16(20+size)), 0, 0, 0x80, 111)
				header = be.AppendUint32(be.AppendUint32(be.AppendUint16(header, sequence), timestamp), source)
				sent := n.now
				c.send(d, c.frame(d, header, size), func() {
					if d == packet.Download {
						device.callDelay = n.now.Sub(sent)
					}
				})
			}
			return true
		})
	}
}

// rateOf lets time pass, and returns what a device has received in it.
func (n *network) rateOf(device *station, length time.Duration) units.Rate {
	var before, after units.Bytes
	n.fake.with(func() { before = device.received })
	n.run(length)
	n.fake.with(func() { after = device.received })
	return units.RateOf(after-before, length)
}
