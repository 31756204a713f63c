package lab

import (
	"cmp"
	"io"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/songgao/water"

	"aqmd/packet"
	"aqmd/units"
)

// Access is an access line in user space, and the way beyond it. Each direction is a plain
// queue that hands over one frame at a time. Its arrays are indexed by packet.Direction.
type Access struct {
	Buffer units.Bytes
	// Slots is the mean time between two bursts of a shared medium, or 0.
	Slots [2]time.Duration
	// RoundTrip is to Server4. Each later one of Servers is Spread further.
	RoundTrip, Spread time.Duration

	capacities, carried [2]atomic.Int64
}

// SetCapacity may be called at any time. It must be called for both directions before Line.
func (a *Access) SetCapacity(d packet.Direction, rate units.Rate) { a.capacities[d].Store(int64(rate)) }

// Carried returns the bytes that a direction has delivered so far.
func (a *Access) Carried(d packet.Direction) units.Bytes { return units.Bytes(a.carried[d].Load()) }

// Line is a Line of two TAP devices.
func (a *Access) Line(router, modem *Host) (stop func(), err error) {
	near, err := openDevice(router, WAN, water.TAP)
	if err != nil {
		return nil, err
	}
	far, err := openDevice(modem, ModemLine, water.TAP)
	if err != nil {
		_ = near.Close() // the first error says more
		return nil, err
	}
	up := newAccessWay(a, packet.Upload, far)
	down := newAccessWay(a, packet.Download, near)
	var running sync.WaitGroup
	running.Go(func() { up.read(near) })
	running.Go(func() { down.read(far) })
	running.Go(up.run)
	running.Go(down.run)
	return func() {
		_ = near.Close() // closing only ends the goroutines
		_ = far.Close()
		running.Wait()
	}, nil
}

// distance returns the time that a frame takes between the line and its remote host.
func (a *Access) distance(d packet.Direction, frame []byte) time.Duration {
	var h packet.Headers
	h.Parse(packet.Ethernet, frame)
	remote := h.Key.Dst
	if d == packet.Download {
		remote = h.Key.Src
	}
	roundTrip := a.RoundTrip
	for i, server := range Servers() {
		if server == remote.IP() {
			roundTrip += time.Duration(i) * a.Spread
		}
	}
	return roundTrip / 2
}

// Servers returns the addresses that AddServers gives the server, from Server4 on.
func Servers() [4]netip.Addr {
	return [...]netip.Addr{Server4, Server4.Next(), Server4.Next().Next(), Server4.Next().Next().Next()}
}

// AddServers has the server stand for several hosts.
func (n *Network) AddServers() error {
	servers := Servers()
	for _, address := range servers[1:] {
		if err := n.Server.Up(Port, address.String()+"/24"); err != nil {
			return err
		}
	}
	return nil
}

// stage is where a frame is.
type stage uint8

const (
	beforeQueue stage = iota
	inQueue
	beyondQueue
	stages
)

// traveller is a frame, and when it reaches the end of its stage.
type traveller struct {
	frame []byte
	stage stage
	due   time.Time
	// number keeps frames that are due at one instant in order.
	number int
}

// accessWay is one direction of an Access.
type accessWay struct {
	*Access
	direction packet.Direction
	out       io.Writer
	arrivals  chan traveller

	// These belong to run.
	travellers [stages]agenda
	queued     units.Bytes
	// freeAt is when all that is queued has been sent, and slotEnd when the last of it is handed over.
	freeAt, slotEnd time.Time
}

func newAccessWay(a *Access, d packet.Direction, out io.Writer) *accessWay {
	const burst = 1024 // frames
	return &accessWay{Access: a, direction: d, out: out, arrivals: make(chan traveller, burst)}
}

// read ends when its device is closed.
func (w *accessWay) read(device io.Reader) {
	defer close(w.arrivals)
	const longestFrame = 2048
	for number := 0; ; number++ {
		frame := make([]byte, longestFrame)
		n, err := device.Read(frame)
		if err != nil {
			return
		}
		t := traveller{frame: frame[:n], due: time.Now(), number: number}
		if w.direction == packet.Download {
			t.due = t.due.Add(w.distance(w.direction, t.frame))
		}
		w.arrivals <- t
	}
}

// run ends when read has.
func (w *accessWay) run() {
	timer := time.NewTimer(0)
	for {
		select {
		case t, open := <-w.arrivals:
			if !open {
				return
			}
			w.travellers[t.stage].add(t)
		case <-timer.C:
		}
		next := w.soonest()
		for next != nil && time.Until((*next)[0].due) <= 0 {
			w.advance(next.take())
			next = w.soonest()
		}
		if next != nil {
			timer.Reset(time.Until((*next)[0].due))
		}
	}
}

// soonest returns the agenda whose front is due first, or nil if all are empty.
func (w *accessWay) soonest() (first *agenda) {
	for stage := range w.travellers {
		a := &w.travellers[stage]
		if len(*a) > 0 && (first == nil || (*a)[0].due.Before((*first)[0].due)) {
			first = a
		}
	}
	return first
}

// advance goes by the time that a frame was due, so a late timer costs no capacity.
func (w *accessWay) advance(t traveller) {
	size := units.Bytes(len(t.frame))
	switch t.stage {
	case beforeQueue:
		if w.queued+size > w.Buffer {
			return
		}
		w.queued += size
		t.due = w.departure(t.due, size)
	case inQueue:
		w.queued -= size
		w.carried[w.direction].Add(int64(size))
		if w.direction == packet.Upload {
			t.due = t.due.Add(w.distance(w.direction, t.frame))
		}
	default:
		_, _ = w.out.Write(t.frame) // a line that is down loses packets
		return
	}
	t.stage++
	w.travellers[t.stage].add(t)
}

func (w *accessWay) departure(arrival time.Time, size units.Bytes) time.Time {
	if w.freeAt.Before(arrival) {
		w.freeAt = arrival
	}
	w.freeAt = w.freeAt.Add(units.Rate(w.capacities[w.direction].Load()).TimeFor(size))
	slot := w.Slots[w.direction]
	if slot == 0 {
		return w.freeAt
	}
	if w.slotEnd.Before(w.freeAt) {
		w.slotEnd = w.freeAt.Add(rand.N(2 * slot))
	}
	return w.slotEnd
}

// agenda has the traveller that is due first at its front.
type agenda []traveller

func (a *agenda) add(t traveller) {
	at, _ := slices.BinarySearchFunc(*a, t, func(a, b traveller) int {
		return cmp.Or(a.due.Compare(b.due), cmp.Compare(a.number, b.number))
	})
	*a = slices.Insert(*a, at, t)
}

func (a *agenda) take() traveller {
	first := (*a)[0]
	*a = (*a)[1:]
	return first
}
