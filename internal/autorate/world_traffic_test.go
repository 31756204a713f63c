package autorate

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"aqmd/internal/autorate/probe"
	"aqmd/internal/lab/packettest"
	"aqmd/internal/sim/tcpmodel"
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

func (h *headers) field(at int) uint32 { return binary.BigEndian.Uint32(h[at:]) }

// traffic is what a home's connections show.
type traffic uint8

const (
	linux   traffic = iota // TCP with timestamps
	windows                // TCP without
	quic
)

// remote is a host beyond the line.
type remote struct {
	id      byte
	traffic traffic
	// distance is added to both ways, and farther to its downloads' way.
	distance time.Duration
	farther  func(time.Duration) time.Duration
	// clock gives its timestamps' time, which they count in ticks.
	clock func(time.Duration) time.Duration
	tick  time.Duration
	// ackDelay holds back its acknowledgements.
	ackDelay func() time.Duration
	// ignores is the kinds of probe that it does not answer.
	ignores []probe.Kind
	// uplink, if not 0, limits what it sends, behind a plain queue.
	uplink       units.Rate
	uplinkFreeAt units.Time
	origin       uint32
}

// skewed is a clock that is wrong by so many parts in a million.
func skewed(parts float64) func(time.Duration) time.Duration {
	return func(t time.Duration) time.Duration { return t + time.Duration(float64(t)*parts/1e6) }
}

func honest(id byte) *remote {
	return &remote{
		id: id, clock: skewed(100), tick: ms,
		farther:  func(time.Duration) time.Duration { return 0 },
		ackDelay: func() time.Duration { return 0 },
	}
}

func (r *remote) stamp(elapsed time.Duration) uint32 {
	return r.origin + uint32(r.clock(elapsed)/r.tick)
}

// toModem takes a download from a host to the line, or loses it at the host's own uplink.
func (w *world) toModem(r *remote, size units.Bytes, do func()) {
	const uplinkQueue = 200 * ms
	leaves := w.now
	if r.uplink != 0 {
		if r.uplinkFreeAt.Sub(w.now) > uplinkQueue {
			return
		}
		r.uplinkFreeAt = max(r.uplinkFreeAt, w.now).Add(r.uplink.TimeFor(size))
		leaves = r.uplinkFreeAt
	}
	w.events.push(leaves.Add(oneWay+r.distance+r.farther(w.elapsed())), do)
}

type connection struct {
	*world
	*remote
	port      uint16
	direction packet.Direction
	sender    *tcpmodel.Sender // nil for a stream
	stopped   bool
	// segments is the number of the last full packet, and base what it was when the sender began.
	segments, base uint32
	// received counts the full packets that have arrived.
	received int
	// These are indexed by the direction in which an end sends.
	echo, acked [2]uint32
	sampled     [2]units.Time
}

func (w *world) connect(host *remote, d packet.Direction) *connection {
	if w.hosts[host.id] == nil && host.origin == 0 {
		host.origin = w.random.Uint32()
	}
	w.hosts[host.id] = host
	c := &connection{world: w, remote: host, port: firstPort + uint16(len(w.flows)), direction: d}
	w.flows = append(w.flows, c)
	return c
}

// transfer starts a CUBIC flow, after its handshake.
func (w *world) transfer(host *remote, d packet.Direction) {
	c := w.connect(host, d)
	rtt := 2 * (oneWay + host.distance)
	w.after(time.Duration(w.random.Int64N(int64(50*ms))), func() {
		c.send(packet.Upload, 0, ackSize, packet.SYN)
		w.after(rtt+ms, func() { c.sender = tcpmodel.NewSender(tcpmodel.CUBIC, rtt, w.now) })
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
	c.base = c.segments
	c.sender = tcpmodel.NewSender(tcpmodel.CUBIC, 2*(oneWay+c.distance), c.now)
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
		c.send(c.direction, number*segment, fullSize, packet.ACK)
	}
}

func (c *connection) send(d packet.Direction, seq uint32, size units.Bytes, flags packet.TCPFlags) {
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
	}
	if c.traffic == windows {
		h[42] = 0 // the options end before the timestamp
	}
	if d == packet.Upload {
		c.shape(d, h, size)
		return
	}
	c.toModem(c.remote, size, func() {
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

// pass is a packet at the WAN, where the kernel samples a flow once a millisecond.
func (c *connection) pass(d packet.Direction, h *headers, size units.Bytes) {
	c.sides[d].line.Packets++
	c.sides[d].line.Bytes += size
	if c.now.Sub(c.sampled[d]) >= ms {
		c.sampled[d] = c.now
		c.tuner.Observe(c.now, d, packet.RawIP, h[:])
	}
}

func (c *connection) leaveHome(h *headers, size units.Bytes) {
	c.pass(packet.Upload, h, size)
	c.cross(packet.Upload, size, func() {
		c.after(oneWay+c.distance, func() { c.receive(packet.Upload, h, size) })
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
		if wait := c.ackDelay(); wait > 0 {
			c.after(wait, acknowledge)
		} else {
			acknowledge()
		}
	case c.sender != nil && ack > (c.base+1)*segment:
		c.sender.Acked(tcpmodel.Seq(ack/segment-c.base-2), false, c.now)
		c.fill()
	}
}

// sentProbe is one packet of aqmd's own.
type sentProbe struct {
	at   units.Time
	host byte
	size units.Bytes
}

// sendProbe takes a probe over the line, and its answer back. gopacket reads the one and makes the other.
func (w *world) sendProbe(frame []byte) {
	decoded := gopacket.NewPacket(frame, layers.LayerTypeIPv4, gopacket.NoCopy)
	ip, _ := decoded.NetworkLayer().(*layers.IPv4)
	host := w.hosts[ip.DstIP[3]]
	w.probes = append(w.probes, sentProbe{w.now, host.id, units.Bytes(len(frame))})
	cross := w.cross
	if w.icmpSkips && ip.Protocol == layers.IPProtocolICMPv4 {
		cross = func(_ packet.Direction, _ units.Bytes, done func()) { done() }
	}
	cross(packet.Upload, units.Bytes(len(frame)), func() {
		w.after(oneWay+host.distance, func() {
			kind, answer := host.answer(ip, decoded, w.elapsed())
			if answer == nil || slices.Contains(host.ignores, kind) {
				return
			}
			size := units.Bytes(len(answer))
			w.toModem(host, size, func() {
				cross(packet.Download, size, func() { w.tuner.Observe(w.now, packet.Download, packet.RawIP, answer) })
			})
		})
	})
}

func (r *remote) answer(ip *layers.IPv4, request gopacket.Packet, elapsed time.Duration) (probe.Kind, []byte) {
	reply := packettest.Frame{Link: packet.RawIP}
	address := func(from, to uint16) {
		reply.Src = netip.AddrPortFrom(netip.AddrFrom4([4]byte(ip.DstIP)), from)
		reply.Dst = netip.AddrPortFrom(netip.AddrFrom4([4]byte(ip.SrcIP)), to)
	}
	switch l := request.Layers()[1].(type) {
	case *layers.ICMPv4:
		back := &layers.IPv4{Version: 4, Protocol: ip.Protocol, SrcIP: ip.DstIP, DstIP: ip.SrcIP}
		return probe.Echo, packettest.Encode(back, &layers.ICMPv4{Id: l.Id, Seq: l.Seq}, gopacket.Payload(l.Payload))
	case *layers.TCP:
		if !l.SYN {
			return probe.Handshake, nil
		}
		address(uint16(l.DstPort), uint16(l.SrcPort))
		stamps := binary.BigEndian.AppendUint64(nil, uint64(r.stamp(elapsed))<<32)
		reply.TCP = &layers.TCP{SYN: true, ACK: true, Ack: l.Seq + 1, Options: []layers.TCPOption{{OptionType: layers.TCPOptionKindTimestamps, OptionData: stamps}}}
		return probe.Handshake, reply.Bytes()
	case *layers.UDP:
		address(uint16(l.DstPort), uint16(l.SrcPort))
		const idsAt, idsLen = 5, 18
		reply.Payload = slices.Concat([]byte{0x80, 0, 0, 0, 0}, l.Payload[idsAt:][:idsLen], []byte{0, 0, 0, 1})
		return probe.Version, reply.Bytes()
	}
	return 0, nil
}
