package autorate

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/shaper"
	"aqmd/units"
)

const (
	ms            = time.Millisecond
	second        = time.Second
	oneWay        = 12500 * time.Microsecond
	modemBuffer   = 1_500_000
	policerBucket = 100_000
	start         = units.Time(time.Hour)
)

// world is a home, a line and remote hosts in virtual time, with the real
// tuner and cake, which see nothing but packet headers.
type world struct {
	now units.Time
	// step is how often the tuner is called.
	step   time.Duration
	events agenda
	random *rand.Rand
	pool   *packet.Pool
	tuner  *Tuner
	sides  [2]*side
	flows  []*connection
	hosts  map[netip.Addr]*remote
	// router is nil if none of the provider's answers.
	router *router
	// icmpSkips lets ICMP pass the modem's queues, as some satellite links do.
	icmpSkips bool
	// probes records each one that was sent.
	probes []sentProbe
	// dropped counts the packets that the shapers have dropped.
	dropped int
	// calls is the delay that a small packet would gain on a round trip, at each step.
	calls []time.Duration
}

// side is one direction: its shaper, and its part of the line.
type side struct {
	capacity func(time.Duration) units.Rate
	buffer   units.Bytes
	// slot is the mean time between two bursts of a shared medium, or 0.
	slot time.Duration
	// policer, if not 0, drops what exceeds it by more than policerBucket. policedUntil is when the bytes so far are paid for.
	policer      units.Rate
	policedUntil units.Time
	// randomLoss is the share of packets that a radio loses.
	randomLoss float64

	link   *shaper.Link
	wakeAt units.Time
	line   qdisc.Tally
	// arrived counts what has reached the shaper, and calls what has been sent of calls.
	arrived qdisc.Tally
	calls   units.Bytes
	drops   DropLog

	// freeAt is when the modem will have sent all that it holds, and slotEnd when the last of that arrives.
	freeAt, slotEnd units.Time
	held            units.Bytes
	// lost counts the packets that the line has lost.
	lost int

	// For each step: the modem's queue and the rate. In all: what the line has delivered, and could have.
	delays             []time.Duration
	rates              []units.Rate
	delivered, offered units.Bytes
}

type event struct {
	at units.Time
	// order keeps events of one instant in the order that they were planned.
	order uint64
	do    func()
}

func (e event) before(other event) bool {
	return e.at < other.at || e.at == other.at && e.order < other.order
}

// agenda is a heap of events.
type agenda struct {
	heap    []event
	planned uint64
}

func (a *agenda) push(at units.Time, do func()) {
	a.planned++
	a.heap = append(a.heap, event{at, a.planned, do})
	for i := len(a.heap) - 1; i > 0 && a.heap[i].before(a.heap[(i-1)/2]); i = (i - 1) / 2 {
		a.heap[i], a.heap[(i-1)/2] = a.heap[(i-1)/2], a.heap[i]
	}
}

func (a *agenda) pop() event {
	first, last := a.heap[0], len(a.heap)-1
	a.heap[0] = a.heap[last]
	a.heap = a.heap[:last]
	for i := 0; ; {
		least := i
		for child := 2*i + 1; child <= 2*i+2 && child < last; child++ {
			if a.heap[child].before(a.heap[least]) {
				least = child
			}
		}
		if least == i {
			return first
		}
		a.heap[i], a.heap[least] = a.heap[least], a.heap[i]
		i = least
	}
}

func steady(r units.Rate) func(time.Duration) units.Rate {
	return func(time.Duration) units.Rate { return r }
}

var anyRate = Range{250 * units.Kbit, 10 * units.Gbit}

// newWorld has one direction's capacity follow a function, and the other's stay at 20 Mbit/s.
func newWorld(seed uint64, d packet.Direction, capacity func(time.Duration) units.Rate) *world {
	w := &world{now: start, step: Step, random: packettest.Random(seed), pool: packettest.NewPool(), hosts: map[netip.Addr]*remote{}}
	w.startTuner()
	for _, way := range packet.Directions {
		drop := func(p *packet.Packet, _ qdisc.Reason) { w.drop(way, p) }
		spec, err := qdisc.Parse([...]string{"cake", "cake ingress"}[way])
		if err != nil {
			panic(err)
		}
		settings := shaper.Settings{Line: qdisc.Line{Rate: anyRate.Start(), MTU: fullSize}, Qdisc: spec}
		w.sides[way] = &side{capacity: steady(20 * units.Mbit), buffer: modemBuffer, wakeAt: units.Never, link: shaper.NewLink(settings, w.random, drop, w.now)}
	}
	w.sides[d].capacity = capacity
	w.after(Step, w.control)
	return w
}

// startTuner puts a tuner in charge that has seen nothing.
func (w *world) startTuner() {
	w.tuner = NewTuner(w.random)
	w.tuner.Probes = true
	for _, d := range packet.Directions {
		w.tuner.SetRange(d, &anyRate)
	}
}

func (w *world) drop(d packet.Direction, p *packet.Packet) {
	c := w.flows[p.Frame.Key.SrcPort-firstPort]
	w.dropped++
	c.dropped++
	frame := c.onWire(d, headers(p.Frame.Data()))
	var h packet.Headers
	h.Parse(packet.RawIP, frame)
	w.sides[d].drops.Add(&h, frame, p.Len)
	w.pool.Release(p)
}

// sample shows the tuner a frame on the WAN.
func (w *world) sample(d packet.Direction, frame []byte) {
	var h packet.Headers
	h.Parse(packet.RawIP, frame)
	w.tuner.Observe(w.now, d, &h, frame)
}

func (w *world) elapsed() time.Duration { return w.now.Sub(start) }

func (w *world) after(d time.Duration, do func()) { w.events.push(w.now.Add(d), do) }

func (w *world) every(d time.Duration, do func()) {
	var again func()
	again = func() {
		do()
		w.after(d, again)
	}
	w.after(d, again)
}

func (w *world) run(d time.Duration) {
	end := w.now.Add(d)
	for w.events.heap[0].at <= end {
		next := w.events.pop()
		w.now = next.at
		next.do()
	}
	w.now = end
}

// fixRates ends the automatic rates.
func (w *world) fixRates(rate units.Rate) {
	for _, d := range packet.Directions {
		w.tuner.SetRange(d, nil)
		w.sides[d].link.SetRate(rate, w.now)
	}
}

func (w *world) control() {
	w.after(w.step, w.control)
	var counts [2]Counts
	for d, s := range w.sides {
		counts[d] = Counts{Now: w.now, Line: s.line, Offered: s.arrived, Calls: s.calls, Signals: s.link.Queue().Counters().Signals(), Drops: s.drops.Take()}
	}
	for _, frame := range w.tuner.Step(w.now, counts) {
		w.sendProbe(frame)
	}
	var call time.Duration
	for _, d := range packet.Directions {
		s := w.sides[d]
		if rate := w.tuner.Rate(d); rate != 0 {
			s.link.SetRate(rate, w.now)
		}
		w.pump(d)
		s.delays = append(s.delays, max(s.freeAt.Sub(w.now), 0))
		s.rates = append(s.rates, w.tuner.Rate(d))
		s.offered += s.capacity(w.elapsed()).BytesIn(w.step)
		call += max(s.freeAt.Sub(w.now), s.slotEnd.Sub(w.now), 0)
	}
	w.calls = append(w.calls, call)
	for _, c := range w.flows {
		c.checkTimeout()
	}
}

// forget starts the measurements anew.
func (s *side) forget() {
	s.delays, s.rates = nil, nil
	s.delivered, s.offered = 0, 0
}

func (w *world) forget() {
	w.calls = nil
	for _, s := range w.sides {
		s.forget()
	}
}

// used returns the share of its capacity that the line has carried.
func (s *side) used() float64 { return float64(s.delivered) / float64(s.offered) }

// polices reports whether a policer drops a packet.
func (s *side) polices(size units.Bytes, now units.Time) bool {
	if s.policer == 0 {
		return false
	}
	if s.policedUntil.Sub(now) > s.policer.TimeFor(policerBucket) {
		return true
	}
	s.policedUntil = max(s.policedUntil, now).Add(s.policer.TimeFor(size))
	return false
}

// cross takes a packet over one direction of the line.
func (w *world) cross(d packet.Direction, size units.Bytes, done func()) {
	s := w.sides[d]
	if s.held+size > s.buffer || s.randomLoss > 0 && w.random.Float64() < s.randomLoss || s.polices(size, w.now) {
		s.lost++
		return
	}
	s.held += size
	// The capacity is looked up for each millisecond that the packet takes.
	s.freeAt = max(s.freeAt, w.now)
	for left := float64(size); left > 0; {
		perSecond := s.capacity(s.freeAt.Sub(start)).BytesPerSecond()
		if left <= perSecond*ms.Seconds() {
			s.freeAt = s.freeAt.Add(time.Duration(left / perSecond * float64(second)))
			break
		}
		left -= perSecond * ms.Seconds()
		s.freeAt = s.freeAt.Add(ms)
	}
	if s.slot == 0 {
		s.slotEnd = s.freeAt
	}
	for s.slotEnd < s.freeAt {
		s.slotEnd = max(s.slotEnd, s.freeAt.Add(-4*s.slot)).Add(1 + time.Duration(w.random.Int64N(int64(2*s.slot))))
	}
	w.events.push(s.slotEnd, func() {
		s.held -= size
		s.delivered += size
		done()
	})
}

// shape offers a packet to one direction's shaper.
func (w *world) shape(d packet.Direction, h *headers, size units.Bytes) {
	w.sides[d].arrived = w.sides[d].arrived.Plus(qdisc.Tally{Packets: 1, Bytes: size})
	w.sides[d].link.Arrive(w.pool.Captured(packet.RawIP, h[:], size), w.now)
	w.pump(d)
}

func (w *world) pump(d packet.Direction) {
	s := w.sides[d]
	for p := s.link.Depart(w.now); p != nil; p = s.link.Depart(w.now) {
		h, size := headers(p.Frame.Data()), p.Len
		c := w.flows[p.Frame.Key.SrcPort-firstPort]
		w.pool.Release(p)
		if d == packet.Upload {
			c.leaveHome(&h, size)
		} else {
			w.after(0, func() { c.receive(d, &h, size) })
		}
	}
	next := s.link.NextAt()
	if next >= s.wakeAt {
		return
	}
	s.wakeAt = next
	w.events.push(next, func() {
		if s.wakeAt == next {
			s.wakeAt = units.Never
			w.pump(d)
		}
	})
}

// stop ends every bulk transfer and stream.
func (w *world) stop() {
	for _, c := range slices.Clone(w.flows) {
		c.sender = nil
		c.stopped = true
	}
}
