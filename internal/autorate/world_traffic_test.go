package autorate

import (
	"cmp"
	"encoding/binary"
	"slices"
	"time"

	"aqmd/internal/lab/simpletcp"
	"aqmd/packet"
	"aqmd/units"
)

const (
	segment   = 1448
	fullSize  = 1500
	ackSize   = 52
	firstPort = 40000
)

// headers is IPv4, and TCP with a timestamp. QUIC has the same fields, where aqmd does not read them.
type headers [ackSize]byte

const seqAt, ackAt, stampAt, echoAt = 28, 32, 44, 48

// repeatAt is where a TCP packet says which earlier one it repeats. The model of TCP gives a repeat a new number.
const repeatAt = 36

func (h *headers) field(at int) uint32 { return binary.BigEndian.Uint32(h[at:]) }

// traffic is what a home's connections show.
type traffic uint8

const (
	linux   traffic = iota // TCP with timestamps
	windows                // TCP without
	quic
)

type connection struct {
	*world
	*remote
	port      uint16
	direction packet.Direction
	sender    *simpletcp.Sender // nil for a stream
	stopped   bool
	isCall    bool
	// segments is the number of the last full packet, and base what it was when the sender began.
	segments, base uint32
	// received counts the full packets that have arrived, and dropped those that a shaper has dropped.
	received, dropped int
	// missing is the lost packets that await their repeat, and repeats has for each repeat the packet that it stands for.
	missing []uint32
	repeats map[uint32]uint32
	// confirmed is the latest packet that was acknowledged.
	confirmed uint32
	// These are indexed by the direction in which an end sends.
	echo, acked [2]uint32
	sampled     [2]units.Time
}

func (w *world) connect(host *remote, d packet.Direction) *connection {
	if w.hosts[host.address] == nil && host.origin == 0 {
		host.origin = w.random.Uint32()
	}
	w.hosts[host.address] = host
	c := &connection{world: w, remote: host, port: firstPort + uint16(len(w.flows)), direction: d, repeats: map[uint32]uint32{}}
	w.flows = append(w.flows, c)
	return c
}

// transfer starts a CUBIC flow, after its handshake.
func (w *world) transfer(host *remote, d packet.Direction) {
	c := w.connect(host, d)
	rtt := 2 * (oneWay + host.distance)
	w.after(time.Duration(w.random.Int64N(int64(50*ms))), func() {
		c.send(packet.Upload, 0, ackSize, packet.SYN)
		w.after(rtt+ms, func() { c.sender = simpletcp.NewSender(rtt, w.now) })
	})
}

// load starts four flows with one host.
func (w *world) load(host *remote, d packet.Direction) {
	for range 4 {
		w.transfer(host, d)
	}
}

// stream sends a full packet at a steady interval.
func (w *world) stream(host *remote, d packet.Direction, every time.Duration) *connection {
	c := w.connect(host, d)
	c.send(packet.Upload, 0, ackSize, packet.SYN)
	w.every(every, func() {
		if !c.stopped && c.sender == nil {
			c.segments++
			c.send(d, c.segments*segment, fullSize, packet.ACK)
		}
	})
	return c
}

// video sends thirty pictures a second at a mean rate, each as a burst at the given speed. It cannot slow down.
func (w *world) video(host *remote, d packet.Direction, mean, speed units.Rate) *connection {
	const picture = second / 30
	c := w.connect(host, d)
	c.send(packet.Upload, 0, ackSize, packet.SYN)
	var owed units.Bytes
	w.every(picture, func() {
		owed += mean.Scale(between(w.random, 0.6, 1.4)).BytesIn(picture)
		for n := units.Bytes(0); owed >= fullSize && !c.stopped; n++ {
			owed -= fullSize
			w.after(speed.TimeFor(n*fullSize), func() {
				c.segments++
				c.send(d, c.segments*segment, fullSize, packet.ACK)
			})
		}
	})
	return c
}

// burst has a stream send as fast as CUBIC can, until its sender is set to nil.
func (c *connection) burst() {
	c.base, c.confirmed = c.segments, c.segments
	c.sender = simpletcp.NewSender(2*(oneWay+c.distance), c.now)
}

func (c *connection) checkTimeout() {
	if c.sender != nil {
		c.sender.CheckTimeout(c.now)
		c.fill()
	}
}

func (c *connection) fill() {
	for seq, ok := c.sender.Send(); ok; seq, ok = c.sender.Send() {
		number := c.base + uint32(seq) + 1
		c.segments = max(c.segments, number)
		if len(c.missing) > 0 {
			c.repeats[number], c.missing = c.missing[0], c.missing[1:]
		}
		c.send(c.direction, number*segment, fullSize, packet.ACK)
	}
}

func (c *connection) send(d packet.Direction, seq uint32, size units.Bytes, flags packet.TCPFlags) {
	if c.isCall {
		c.sides[d].calls += size
	}
	h := &headers{0: 0x45, 9: byte(packet.TCP), 12: 192, 16: 203, 19: c.id, 40: 1, 41: 1, 42: 8, 43: 10}
	stamp := uint32(c.now / units.Time(ms))
	if d == packet.Download {
		h[12], h[15], h[16], h[19] = 203, c.id, 192, 0
		stamp = c.stamp(c.elapsed())
	}
	be := binary.BigEndian
	be.PutUint16(h[2:], uint16(size))
	be.PutUint32(h[20:], uint32(c.port)<<16|uint32(c.port))
	be.PutUint32(h[stampAt:], stamp)
	be.PutUint32(h[echoAt:], c.echo[d])
	if c.traffic == quic {
		h[9] = byte(packet.UDP)
		be.PutUint32(h[seqAt:], seq)
		be.PutUint32(h[ackAt:], c.acked[d])
		h[36] = byte(flags)
		if flags&packet.SYN != 0 {
			copy(h[seqAt:], []byte{0xc0, 0, 0, 0, 1}) // an Initial packet
		}
	} else {
		be.PutUint32(h[24:], seq)
		be.PutUint32(h[28:], c.acked[d])
		h[32], h[33] = 8<<4, byte(flags)
		be.PutUint32(h[repeatAt:], c.repeats[seq/segment]*segment)
	}
	if c.traffic == windows {
		h[42] = 0 // the options end before the timestamp
	}
	if d == packet.Upload {
		c.shape(d, h, size)
		return
	}
	c.travel(c.remote, d, size, func() {
		c.cross(d, size, func() {
			c.pass(d, h, size)
			c.shape(d, h, size)
		})
	})
}

// read returns what send has put in the headers.
func (c *connection) read(h *headers) (seq, ack uint32, flags packet.TCPFlags) {
	if c.traffic == quic {
		return h.field(seqAt), h.field(ackAt), packet.TCPFlags(h[36])
	}
	return h.field(24), h.field(28), packet.TCPFlags(h[33])
}

// onWire returns headers as aqmd would see them.
func (c *connection) onWire(d packet.Direction, h headers) []byte {
	if c.traffic != quic && h.field(repeatAt) != 0 {
		binary.BigEndian.PutUint32(h[24:], h.field(repeatAt))
	}
	if c.address.Is4() {
		return h[:]
	}
	const ipv4Len = 20
	ends := [2][]byte{home6.AsSlice(), c.address.AsSlice()}
	if d == packet.Download {
		slices.Reverse(ends[:])
	}
	start := binary.BigEndian.AppendUint16([]byte{0x60, 0, 0, 0}, binary.BigEndian.Uint16(h[2:])-ipv4Len)
	return slices.Concat(start, []byte{h[9], 64}, ends[0], ends[1], h[ipv4Len:])
}

// confirm takes the acknowledgement of a packet. Those that it has overtaken were lost.
func (c *connection) confirm(number uint32) {
	for c.confirmed < number {
		c.confirmed++
		if c.confirmed < number {
			c.missing = append(c.missing, cmp.Or(c.repeats[c.confirmed], c.confirmed))
		}
		delete(c.repeats, c.confirmed)
	}
}

// pass is a packet at the WAN, where the kernel samples a flow once a millisecond.
func (c *connection) pass(d packet.Direction, h *headers, size units.Bytes) {
	c.sides[d].line.Packets++
	c.sides[d].line.Bytes += size
	if c.now.Sub(c.sampled[d]) >= ms {
		c.sampled[d] = c.now
		c.sample(d, c.onWire(d, *h))
	}
}

func (c *connection) leaveHome(h *headers, size units.Bytes) {
	c.pass(packet.Upload, h, size)
	c.cross(packet.Upload, size, func() {
		c.travel(c.remote, packet.Upload, size, func() { c.receive(packet.Upload, h, size) })
	})
}

func (c *connection) receive(d packet.Direction, h *headers, size units.Bytes) {
	back := 1 - d
	seq, ack, flags := c.read(h)
	c.echo[back] = h.field(stampAt)
	switch {
	case flags == packet.SYN:
		c.acked[back] = 1
		c.send(back, 0, ackSize, packet.SYN|packet.ACK)
	case flags&packet.SYN != 0:
	case size == fullSize:
		c.received++
		c.acked[back] = seq + segment
		acknowledge := func() { c.send(back, 1, ackSize, packet.ACK) }
		if c.mute && c.sender == nil {
			return
		}
		if wait := c.ackDelay(); wait > 0 {
			c.after(wait, acknowledge)
		} else {
			acknowledge()
		}
	case c.sender != nil && ack > (c.base+1)*segment:
		c.confirm(ack/segment - 1)
		c.sender.Acked(simpletcp.Seq(ack/segment-c.base-2), false, c.now)
		c.fill()
	}
}
