package daemon

import (
	"container/heap"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"time"

	"aqmd/internal/detour"
	"aqmd/packet"
	"aqmd/units"
)

// network carries real frames around a daemon on a fake host, in virtual time:
//
//	device ── its own links ── aqmd ── line ── a server's own links ── server
//
// Its arrays are indexed by packet.Direction. Everything but run is called under the host's lock.
type network struct {
	*rig
	random *rand.Rand
	now    units.Time
	events eventQueue
	line   [2]link
	// onward says what becomes of the frames in aqmd, by their IP IDs.
	onward  [1 << 16]func()
	lastID  uint16
	ports   [2]*fakePort
	servers []*station
	// connections numbers them.
	connections uint16
}

// link is a FIFO. The zero link carries everything at once.
type link struct {
	rate          units.Rate
	buffer, delay time.Duration
	loss          float64
	// wakesEvery, if set, holds all packets until the next multiple of it, as for a phone that sleeps.
	wakesEvery time.Duration
	// jitter is the most that a packet is held up beside that, with those behind it.
	jitter time.Duration

	busyUntil, lastArrival units.Time
}

// station is a device or a server.
type station struct {
	address    [4]byte
	links      [2]link
	timestamps bool
	// received counts a device's downloads, and callDelay is that of its call's latest, from the server on.
	received  units.Bytes
	callDelay time.Duration
}

type event struct {
	at    units.Time
	order int
	do    func()
}

type eventQueue struct {
	events []event
	pushed int
}

func (q *eventQueue) Len() int      { return len(q.events) }
func (q *eventQueue) Swap(i, j int) { q.events[i], q.events[j] = q.events[j], q.events[i] }

func (q *eventQueue) Less(i, j int) bool {
	a, b := &q.events[i], &q.events[j]
	return a.at < b.at || a.at == b.at && a.order < b.order
}

// Push and Pop are never called, since heap.Fix does their work without an interface's allocation.
func (q *eventQueue) Push(any) {}
func (q *eventQueue) Pop() any { return nil }

func (q *eventQueue) add(at units.Time, do func()) {
	q.pushed++
	q.events = append(q.events, event{at: at, order: q.pushed, do: do})
	heap.Fix(q, len(q.events)-1)
}

func (q *eventQueue) take() event {
	first, last := q.events[0], len(q.events)-1
	q.events[0] = q.events[last]
	q.events = q.events[:last]
	if last > 0 {
		heap.Fix(q, 0)
	}
	return first
}

func newNetwork(r *rig, random *rand.Rand) *network {
	n := &network{rig: r, random: random, now: r.fake.Now()}
	for _, port := range r.fake.openPorts() {
		n.ports[port.direction] = port
		r.fake.with(func() { port.onWrite = n.written })
	}
	return n
}

// run lets time pass, in steps of a millisecond.
func (n *network) run(length time.Duration) {
	for range length / time.Millisecond {
		time.Sleep(time.Millisecond)
		n.fake.with(n.step)
	}
}

func (n *network) step() {
	now := n.fake.Now()
	for n.events.Len() > 0 && n.events.events[0].at <= now {
		next := n.events.take()
		n.now = max(n.now, next.at)
		next.do()
	}
	n.now = now
	for d, loop := range n.fake.loops {
		loop.pump.NoteSleep(time.Millisecond)
		for loop.pump.Turn(now); len(n.ports[d].waiting) > 0; {
			loop.pump.Turn(now)
		}
	}
}

func (n *network) after(d time.Duration, do func()) { n.events.add(n.now.Add(d), do) }

// every calls do until that returns false.
func (n *network) every(d time.Duration, do func() bool) {
	n.after(d, func() {
		if do() {
			n.every(d, do)
		}
	})
}

func (n *network) cross(l *link, size int, arrive func()) {
	if l.loss > 0 && n.random.Float64() < l.loss || l.rate != 0 && l.busyUntil.Sub(n.now) > l.buffer {
		return
	}
	l.busyUntil = max(l.busyUntil, n.now).Add(l.rate.TimeFor(units.Bytes(size)))
	at := l.busyUntil.Add(l.delay)
	if l.jitter > 0 {
		at = at.Add(time.Duration(n.random.Int64N(int64(l.jitter))))
	}
	if l.wakesEvery > 0 {
		at = at.Add(untilNext(at, l.wakesEvery))
	}
	l.lastArrival = max(l.lastArrival, at)
	n.events.add(l.lastArrival, arrive)
}

// Where things are in a frame.
const (
	ipAt        = 14
	idAt        = ipAt + 4
	checksumAt  = ipAt + 10
	transportAt = ipAt + 20
)

func (n *network) written(pieces [][]byte) {
	head := pieces[slices.IndexFunc(pieces, func(p []byte) bool { return len(p) > 0 })]
	// Only aqmd's probes have a checksum.
	if binary.BigEndian.Uint16(head[checksumAt:]) != 0 {
		n.answerProbe(slices.Clone(head))
		return
	}
	n.onward[binary.BigEndian.Uint16(head[idAt:])]()
}

// answerProbe has the servers answer pings, and nothing else.
func (n *network) answerProbe(frame []byte) {
	const farEnough = 8
	at := slices.IndexFunc(n.servers, func(s *station) bool { return s.address == [4]byte(frame[ipAt+16:]) })
	if packet.Protocol(frame[ipAt+9]) != packet.ICMP || frame[ipAt+8] < farEnough || at < 0 {
		return
	}
	c := &connection{network: n, server: n.servers[at]}
	copy(frame[ipAt+12:], slices.Concat(frame[ipAt+16:ipAt+20], frame[ipAt+12:ipAt+16]))
	frame[ipAt+8], frame[transportAt] = 55, 0
	c.goOut(len(frame), func() { c.comeBack(len(frame), func() { c.onWAN(packet.Download, frame) }) })
}

func (n *network) shape(d packet.Direction, frame []byte, onward func()) {
	n.lastID++
	binary.BigEndian.PutUint16(frame[idAt:], n.lastID)
	n.onward[n.lastID] = onward
	n.ports[d].waiting = append(n.ports[d].waiting, frame)
}

// connection is between a device and a server.
type connection struct {
	*network
	device, server *station
	port           uint16
	protocol       packet.Protocol
	sampledAt      [2]units.Time
}

func (n *network) connect(device, server *station, protocol packet.Protocol) *connection {
	const firstPort = 40000
	n.connections++
	return &connection{network: n, device: device, server: server, port: firstPort + n.connections, protocol: protocol}
}

// frame has the transport header after the ports, and so much data beyond that.
func (c *connection) frame(d packet.Direction, header []byte, data int) []byte {
	const ipv4, serverPort = 0x0800, 443
	f := make([]byte, transportAt+4+len(header)+data)
	deviceMAC := []byte{2, 0, 0, 0, 0, c.device.address[3]}
	from, to, ports := c.device, c.server, [2]uint16{c.port, serverPort}
	copy(f[6:], deviceMAC)
	f[ipAt+8] = 64
	if d == packet.Download {
		from, to, ports = to, from, [2]uint16{serverPort, c.port}
		copy(f, slices.Concat(deviceMAC, []byte{2, 0, 0, 0, 1, 1}))
		f[ipAt+8] = 55
	}
	binary.BigEndian.PutUint16(f[12:], ipv4)
	f[ipAt], f[ipAt+9] = 0x45, byte(c.protocol)
	binary.BigEndian.PutUint16(f[ipAt+2:], uint16(len(f)-ipAt))
	copy(f[ipAt+12:], from.address[:])
	copy(f[ipAt+16:], to.address[:])
	binary.BigEndian.PutUint16(f[transportAt:], ports[0])
	binary.BigEndian.PutUint16(f[transportAt+2:], ports[1])
	copy(f[transportAt+4:], header)
	return f
}

// onWAN counts a frame, and samples at most one a millisecond, as the kernel does.
func (c *connection) onWAN(d packet.Direction, frame []byte) {
	const sampled = 128
	c.fake.wan.Bytes[d] += units.Bytes(len(frame))
	if c.now.Sub(c.sampledAt[d]) >= time.Millisecond {
		c.sampledAt[d] = c.now
		c.fake.samples = append(c.fake.samples, detour.Sample{Time: c.now, Direction: d, Link: packet.Ethernet, Headers: frame[:min(len(frame), sampled)]})
	}
}

// send takes a frame from one end to the other, unless it is lost on the way.
func (c *connection) send(d packet.Direction, frame []byte, arrive func()) {
	size := len(frame)
	if d == packet.Upload {
		c.cross(&c.device.links[d], size, func() {
			c.shape(d, frame, func() {
				c.onWAN(d, frame)
				c.goOut(size, arrive)
			})
		})
		return
	}
	deliver := func() {
		c.device.received += units.Bytes(size)
		arrive()
	}
	c.comeBack(size, func() {
		c.onWAN(d, frame)
		c.shape(d, frame, func() { c.cross(&c.device.links[d], size, deliver) })
	})
}

// goOut goes from the WAN to the server.
func (c *connection) goOut(size int, arrive func()) {
	c.cross(&c.line[packet.Upload], size, func() { c.cross(&c.server.links[packet.Upload], size, arrive) })
}

// comeBack goes from the server to the WAN.
func (c *connection) comeBack(size int, arrive func()) {
	c.cross(&c.server.links[packet.Download], size, func() { c.cross(&c.line[packet.Download], size, arrive) })
}
