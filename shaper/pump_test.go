package shaper

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// fakePort keeps the last byte of each frame written to it.
type fakePort struct {
	waiting           [][]byte
	written           []byte
	lease             Time
	readErr, writeErr error
}

func (f *fakePort) Read(buf []byte) (int, error) {
	if len(f.waiting) == 0 {
		return 0, f.readErr
	}
	n := copy(buf, f.waiting[0])
	f.waiting = f.waiting[1:]
	return n, nil
}

func (f *fakePort) Write(pieces [][]byte) error {
	last := pieces[len(pieces)-1]
	f.written = append(f.written, last[len(last)-1])
	return f.writeErr
}

func (f *fakePort) Renew(until Time)            { f.lease = until }
func (f *fakePort) Format() (packet.Link, bool) { return packet.RawIP, true }
func (f *fakePort) Fd() int                     { return -1 }

// offer adds 1500-byte packets that end in the given bytes.
func (f *fakePort) offer(ids ...byte) {
	for _, id := range ids {
		f.waiting = append(f.waiting, packettest.Frame{Link: packet.RawIP, Payload: append(make([]byte, 1471), id)}.Offloaded(2000))
	}
}

func newPump(words string, delay time.Duration) (*Pump, *fakePort) {
	p := NewPump(PumpSettings{Settings: settings(words, 12*units.Mbit), Delay: delay, Buffers: 64 * units.MiB}, packettest.Random(1), 0)
	port := new(fakePort)
	p.Attach(port, 0)
	return p, port
}

func TestTheDelayLineFollowsTheLink(t *testing.T) {
	p, port := newPump("pfifo", 10*ms)
	port.offer(1, 2, 3)
	var times []time.Duration
	for now := Time(0); len(port.written) < 3; {
		next := p.Turn(now)
		if len(port.written) > len(times) {
			times = append(times, now.Sub(0))
		}
		now = next
	}
	if want := []time.Duration{10 * ms, 10*ms + ms/2, 11*ms + ms/2}; !slices.Equal(times, want) {
		t.Errorf("written at %v, want %v", times, want)
	}
}

func TestDetachSendsWhatIsHeldInOrder(t *testing.T) {
	p, port := newPump("codel", time.Second)
	port.offer(1, 2, 3)
	p.Turn(0)
	port.offer(4)
	if port.lease != Time(Lease) {
		t.Errorf("the lease runs to %d", port.lease)
	}
	p.Detach(0)
	if stats := p.Stats(0); !slices.Equal(port.written, []byte{1, 2, 3, 4}) || port.lease != 0 || stats.Buffers != 0 || stats.Check() != nil {
		t.Errorf("written %v, lease %d, stats %+v", port.written, port.lease, stats)
	}
}

func TestDetachCountsWhatItHasNoTimeFor(t *testing.T) {
	const queued, timeFor = 10_000, 6400
	p, port := newPump("pfifo limit 20000", 0)
	port.offer(make([]byte, queued)...)
	for len(port.waiting) > 0 {
		p.Turn(0)
	}
	port.written = nil
	held := p.Stats(0).Queued.Packets
	dropped := p.DetachUntil(0, func() bool {
		if port.lease != 0 {
			t.Fatal("behind so long a backlog, new packets must pass by")
		}
		return len(port.written) >= timeFor
	})
	stats := p.Stats(0)
	if len(port.written) != timeFor || dropped != held-timeFor || stats.AllDropped().Packets != dropped || stats.Buffers != 0 || stats.Check() != nil {
		t.Errorf("%d written and %d dropped of %d; stats %+v", len(port.written), dropped, held, stats)
	}
}

func TestAPortThatFailsLosesNoCounts(t *testing.T) {
	p, port := newPump("pfifo", 0)
	port.offer(1, 2, 3)
	port.readErr, port.writeErr = errors.New("gone"), errors.New("gone")
	p.Turn(0)
	stats := p.Stats(0)
	if p.Attached() || stats.Dropped[qdisc.AfterDequeue][qdisc.WriteFailed].Packets != 3 || stats.Buffers != 0 || stats.Check() != nil {
		t.Errorf("attached %v, stats %+v", p.Attached(), stats)
	}
}

func TestBuffersAreBounded(t *testing.T) {
	p, port := newPump("pfifo", 0)
	p.Configure(PumpSettings{Settings: p.link.settings, Buffers: 20 * units.KiB}, 0)
	port.offer(make([]byte, 50)...)
	p.Turn(0)
	stats := p.Stats(0)
	if refused := stats.Dropped[qdisc.BeforeEnqueue][qdisc.NoBuffer].Packets; refused < 40 || stats.Buffers > 23*units.KiB || stats.Check() != nil {
		t.Errorf("%d refused, %v held", refused, stats.Buffers)
	}
}

func TestThePacketPathAllocatesNothing(t *testing.T) {
	var frames [][]byte
	for i := range uint16(4) {
		src := netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), i)
		f := packettest.Frame{Link: packet.RawIP, Src: src, Class: packet.TrafficClass(i), TCP: &layers.TCP{ACK: true}, Payload: make([]byte, 3000*i)}
		frames = append(frames, f.Offloaded(1448))
	}
	for _, words := range qdisc.Names() {
		if words == "tbf" {
			words += " burst 10k latency 50ms"
		}
		p, port := newPump(words, 5*ms)
		now := Time(0)
		run := func(d time.Duration) {
			for end := now.Add(d); now < end; {
				now = min(p.Turn(now), end)
			}
		}
		// An overload, so that drops and marks are on the path, and a rest. Several of them span a trim.
		cycle := func() {
			for range 1000 {
				port.waiting = frames
				port.written = port.written[:0]
				run(2 * ms)
			}
			run(18 * time.Second)
		}
		// The steady state begins once the pool has seen a queue deeper than any to come.
		var deepest []*packet.Packet
		for _, frame := range slices.Repeat(frames, 1500) {
			deepest = append(deepest, packettest.Take(p.pool, packet.RawIP, true, frame)...)
		}
		for _, held := range deepest {
			p.pool.Release(held)
		}
		if n := testing.AllocsPerRun(20, cycle); n != 0 {
			t.Errorf("%s: %v allocations in each 15,000 packets", words, n)
		}
	}
}

func TestAnIdlePumpWakesSeldomAndKeepsItsLease(t *testing.T) {
	p, port := newPump("pfifo", 0)
	start := Time(time.Minute)
	port.offer(1)
	turns := 0
	for now := start; now < start.Add(time.Second); turns++ {
		next := p.Turn(now)
		if port.lease <= next || port.lease > now.Add(400*time.Millisecond) {
			t.Fatalf("after %v the lease lasts %v, and the next turn is in %v", now.Sub(start), port.lease.Sub(now), next.Sub(now))
		}
		now = next
	}
	if len(port.written) != 1 || turns > 6 {
		t.Errorf("%d packets left, and the second after the arrival took %d turns", len(port.written), turns)
	}
}
