package autorate

import (
	"container/heap"
	"encoding/binary"
	"math/rand/v2"
	"time"

	"aqmd/internal/autorate/pathdelay"
	"aqmd/internal/lab/packettest"
	"aqmd/internal/sim/tcpmodel"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/shaper"
	"aqmd/units"
)

const (
	ms          = time.Millisecond
	oneWay      = 12500 * time.Microsecond
	modemBuffer = 1_500_000
	segment     = 1448
	fullSize    = 1500
)

// world is a home, a line and remote hosts in virtual time, with the real
// estimator, controllers and cake, which see nothing but packet headers.
type world struct {
	now    units.Time
	events events
	random *rand.Rand
	pool   *packet.Pool
	path   *pathdelay.Estimator
	sides  [2]*side
	flows  []*connection
}

// side is one direction: its shaper, and its part of the line.
type side struct {
	capacity   func(time.Duration) units.Rate
	controller *Controller
	link       *shaper.Link
	wakeAt     units.Time
	line       qdisc.Tally

	modem      []func()
	modemBytes units.Bytes
	busy       bool

	// For each step: the modem's queue, the rate, and what the line has delivered and could have.
	delays             []time.Duration
	rates              []units.Rate
	delivered, offered units.Bytes
}

type event struct {
	at units.Time
	do func()
}

type events []event

func (e events) Len() int           { return len(e) }
func (e events) Less(i, j int) bool { return e[i].at < e[j].at }
func (e events) Swap(i, j int)      { e[i], e[j] = e[j], e[i] }

// Push and Pop complete heap.Interface. Events go in and out in place, so that none is boxed.
func (e *events) Push(any) {}
func (e *events) Pop() any { *e = (*e)[:len(*e)-1]; return nil }

const start = units.Time(time.Hour)

func steady(r units.Rate) func(time.Duration) units.Rate {
	return func(time.Duration) units.Rate { return r }
}

// newWorld has one direction's capacity follow a function, and the other's stay at 20 Mbit/s.
func newWorld(seed uint64, d packet.Direction, capacity func(time.Duration) units.Rate) *world {
	w := &world{now: start, random: packettest.Random(seed), pool: packettest.NewPool(), path: pathdelay.New()}
	for _, way := range packet.Directions {
		spec, err := qdisc.Parse([...]string{"cake", "cake ingress"}[way])
		if err != nil {
			panic(err)
		}
		s := &side{capacity: steady(20 * units.Mbit), controller: New(way, Range{250 * units.Kbit, 10 * units.Gbit}), wakeAt: units.Never}
		s.link = shaper.NewLink(shaper.Settings{Line: qdisc.Line{Rate: s.controller.Rate(), MTU: fullSize}, Qdisc: spec}, w.random,
			func(p *packet.Packet, _ qdisc.Reason) { w.pool.Release(p) }, w.now)
		w.sides[way] = s
	}
	w.sides[d].capacity = capacity
	w.every(Step, w.control)
	return w
}

func (w *world) elapsed() time.Duration { return w.now.Sub(start) }

func (w *world) after(d time.Duration, do func()) {
	w.events = append(w.events, event{w.now.Add(d), do})
	heap.Fix(&w.events, len(w.events)-1)
}

func (w *world) every(d time.Duration, do func()) {
	w.after(d, func() { do(); w.every(d, do) })
}

func (w *world) run(d time.Duration) {
	for end := w.now.Add(d); w.events[0].at <= end; {
		next := w.events[0]
		heap.Pop(&w.events)
		w.now = next.at
		next.do()
	}
}

func (w *world) control() {
	readings := w.path.Read(w.now)
	for d, s := range w.sides {
		if s.controller.Update(Observation{w.now, readings[d], s.line, s.link.Queue().Counters().Signals()}) {
			w.path.Rebase()
		}
		s.link.SetRate(s.controller.Rate(), w.now)
		w.pump(packet.Direction(d))
		capacity := s.capacity(w.elapsed())
		s.delays, s.rates = append(s.delays, capacity.TimeFor(s.modemBytes)), append(s.rates, s.controller.Rate())
		s.offered += capacity.BytesIn(Step)
	}
	for _, c := range w.flows {
		if c.sender != nil {
			c.sender.CheckTimeout(w.now)
			c.fill()
		}
	}
}

// forget starts the measurements anew.
func (s *side) forget() { s.delays, s.rates, s.delivered, s.offered = nil, nil, 0, 0 }

// cross takes a packet over one direction of the line.
func (w *world) cross(d packet.Direction, size units.Bytes, done func()) {
	s := w.sides[d]
	if s.modemBytes+size > modemBuffer {
		return
	}
	var transmit func()
	transmit = func() {
		capacity := s.capacity(w.elapsed())
		if capacity == 0 {
			w.after(ms, transmit)
			return
		}
		w.after(capacity.TimeFor(size), func() {
			s.modemBytes, s.delivered, s.modem = s.modemBytes-size, s.delivered+size, s.modem[1:]
			if s.busy = len(s.modem) > 0; s.busy {
				s.modem[0]()
			}
			done()
		})
	}
	if s.modemBytes, s.modem = s.modemBytes+size, append(s.modem, transmit); !s.busy {
		s.busy = true
		transmit()
	}
}

// headers is IPv4 and TCP with a timestamp.
type headers [52]byte

func (h *headers) field(at int) uint32 { return binary.BigEndian.Uint32(h[at:]) }

const seqAt, ackAt, stampAt, echoAt = 24, 28, 44, 48

// shape offers a packet to one direction's shaper.
func (w *world) shape(d packet.Direction, h headers, size units.Bytes) {
	w.sides[d].link.Arrive(w.pool.Captured(packet.RawIP, h[:], size), w.now)
	w.pump(d)
}

func (w *world) pump(d packet.Direction) {
	s := w.sides[d]
	for p := s.link.Depart(w.now); p != nil; p = s.link.Depart(w.now) {
		h, size, c := headers(p.Frame.Data()), p.Len, w.flows[p.Frame.Key.SrcPort]
		w.pool.Release(p)
		if d == packet.Upload {
			c.leaveHome(h, size)
		} else {
			w.after(0, func() { c.receive(d, h, size) })
		}
	}
	if next := s.link.NextAt(); next < s.wakeAt {
		s.wakeAt = next
		w.after(next.Sub(w.now), func() {
			if s.wakeAt == next {
				s.wakeAt = units.Never
				w.pump(d)
			}
		})
	}
}

// remote is a host beyond the line.
type remote struct {
	id byte
	// farther is added to its downloads' way, and forgery taken off its timestamps.
	farther, forgery func(time.Duration) time.Duration
	// tick is that of its timestamps, or 0 for none.
	tick time.Duration
	// ackDelay holds back its acknowledgements.
	ackDelay func() time.Duration
}

func nothing(time.Duration) time.Duration { return 0 }

func honest(id byte) *remote {
	return &remote{id, nothing, nothing, ms, func() time.Duration { return 0 }}
}

type connection struct {
	*world
	*remote
	port      uint16
	direction packet.Direction
	sender    *tcpmodel.Sender // nil for a light stream
	origin    uint32
	// These are by the direction in which an end sends.
	echo, acked [2]uint32
	sampled     [2]units.Time
	lastDue     units.Time
}

func (w *world) connect(host *remote, d packet.Direction) *connection {
	c := &connection{world: w, remote: host, port: uint16(len(w.flows)), direction: d, origin: w.random.Uint32()}
	w.flows = append(w.flows, c)
	return c
}

// load starts four CUBIC flows.
func (w *world) load(host *remote, d packet.Direction) {
	for range 4 {
		c := w.connect(host, d)
		w.after(time.Duration(w.random.Int64N(int64(50*ms))), func() {
			c.send(packet.Upload, 0, 52) // stands for the handshake
			c.sender = tcpmodel.NewSender(tcpmodel.CUBIC, 2*oneWay, w.now)
		})
	}
}

// stream sends a full packet at a steady interval.
func (w *world) stream(host *remote, d packet.Direction, every time.Duration) {
	c, seq := w.connect(host, d), uint32(0)
	w.every(every, func() { c.send(d, seq*segment, fullSize); seq++ })
}

func (c *connection) fill() {
	for seq, ok := c.sender.Send(); ok; seq, ok = c.sender.Send() {
		c.send(c.direction, uint32(seq)*segment, fullSize)
	}
}

func (c *connection) send(d packet.Direction, seq uint32, size units.Bytes) {
	h := headers{0: 0x45, 9: 6, 12: 192, 16: 203, 19: c.id, 32: 8 << 4, 33: 0x10, 40: 1, 41: 1, 42: 8, 43: 10}
	stamp := uint32(c.now / units.Time(ms))
	if d == packet.Download {
		h[12], h[15], h[16], h[19] = 203, c.id, 192, 0
		const fast = 1 + 100e-6 // its clock's skew
		stamp = c.origin + uint32(int64(float64(c.elapsed()-c.forgery(c.elapsed()))*fast)/int64(max(c.tick, 1)))
	}
	if c.tick == 0 {
		h[42] = 0
	}
	binary.BigEndian.PutUint16(h[2:], uint16(size))
	binary.BigEndian.PutUint32(h[20:], uint32(c.port)<<16|uint32(c.port))
	for i, value := range [...]uint32{seq, c.acked[d], stamp, c.echo[d]} {
		binary.BigEndian.PutUint32(h[[...]int{seqAt, ackAt, stampAt, echoAt}[i]:], value)
	}
	if d == packet.Upload {
		c.shape(d, h, size)
		return
	}
	c.lastDue = max(c.lastDue+1, c.now.Add(oneWay+c.farther(c.elapsed())))
	c.after(c.lastDue.Sub(c.now), func() {
		c.cross(d, size, func() {
			c.pass(d, h, size)
			c.shape(d, h, size)
		})
	})
}

// pass is a packet at the WAN, where the kernel samples a flow once a millisecond.
func (c *connection) pass(d packet.Direction, h headers, size units.Bytes) {
	c.sides[d].line = c.sides[d].line.Plus(qdisc.Tally{Packets: 1, Bytes: size})
	if c.now.Sub(c.sampled[d]) >= ms {
		c.sampled[d] = c.now
		c.path.Observe(c.now, d, packet.RawIP, h[:])
	}
}

func (c *connection) leaveHome(h headers, size units.Bytes) {
	c.pass(packet.Upload, h, size)
	c.cross(packet.Upload, size, func() { c.after(oneWay, func() { c.receive(packet.Upload, h, size) }) })
}

func (c *connection) receive(d packet.Direction, h headers, size units.Bytes) {
	back := 1 - d
	switch c.echo[back] = h.field(stampAt); {
	case size == fullSize:
		c.acked[back] = h.field(seqAt) + segment
		if wait := c.ackDelay(); wait > 0 {
			c.after(wait, func() { c.send(back, 0, 52) })
		} else {
			c.send(back, 0, 52)
		}
	case c.sender != nil && h.field(ackAt) > 0:
		c.sender.Acked(tcpmodel.Seq(h.field(ackAt)/segment-1), false, c.now)
		c.fill()
	}
}
