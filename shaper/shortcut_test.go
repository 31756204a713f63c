package shaper

import (
	"encoding/binary"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"
	"pgregory.net/rapid"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// departure is when the frame with a number left.
type departure struct {
	number uint16
	at     Time
}

// kernelModel is a port with a shortcut, which acts on a permit as the kernel does. Each frame ends in its number.
type kernelModel struct {
	fakePort
	now      Time
	permit   *packet.Permit
	freeAt   Time
	receipts []packet.Receipt
	// arrivals has the time of each waiting frame, and latest that of the one read last.
	arrivals []Time
	latest   Time
	left     []departure
	// turns counts the times that the loop would wake, and emptyReads the reads in vain.
	turns, emptyReads int
	small             bool
}

func (k *kernelModel) Format() (packet.Link, bool) { return packet.RawIP, false }
func (k *kernelModel) Permit(p packet.Permit)      { k.permit = &p }
func (k *kernelModel) Revoke()                     { k.permit = nil }
func (k *kernelModel) Arrived(Time) Time           { return k.latest }
func (k *kernelModel) Drained() bool               { return len(k.waiting) == 0 }
func (k *kernelModel) CutsUDP() bool               { return false }

func (k *kernelModel) WatchSmall() (int, bool) { return 0, !k.small }

func (k *kernelModel) TakeSmall() bool {
	came := k.small
	k.small = false
	return came
}

func (k *kernelModel) Read(buf []byte) (int, error) {
	if len(k.waiting) == 0 {
		k.emptyReads++
		return 0, nil
	}
	k.latest, k.arrivals = k.arrivals[0], k.arrivals[1:]
	return k.fakePort.Read(buf)
}

func (k *kernelModel) Write(pieces [][]byte) error {
	k.leave(slices.Concat(pieces...))
	return nil
}

func (k *kernelModel) leave(frame []byte) {
	k.left = append(k.left, departure{number: binary.BigEndian.Uint16(frame[len(frame)-2:]), at: k.now})
}

func (k *kernelModel) Receipt() *packet.Receipt {
	if len(k.receipts) == 0 {
		return nil
	}
	oldest := &k.receipts[0]
	k.receipts = k.receipts[1:]
	return oldest
}

// arrive reports whether the frame has come to the port.
func (k *kernelModel) arrive(frame []byte) (diverted bool) {
	if p := k.permit; p != nil && len(k.waiting) == 0 && k.now <= p.Until && max(k.freeAt, p.FreeAt) <= k.now {
		size := qdisc.Bytes(len(frame))
		k.freeAt = max(k.freeAt, p.FreeAt, k.now.Add(-p.Credit)).Add(p.Rate.TimeFor(max(size+p.Overhead, p.Least)) + 1)
		k.receipts = append(k.receipts, packet.Receipt{Time: k.now, Len: size, Start: frame[:min(size, 96)]})
		k.leave(frame)
		return false
	}
	k.small = k.small || len(frame) < 1000
	k.waiting = append(k.waiting, frame)
	k.arrivals = append(k.arrivals, k.now)
	return true
}

type timedFrame struct {
	at    Time
	frame []byte
}

func numbered(number int, flow uint16, size int, at Time) timedFrame {
	const headers = 28
	payload := binary.BigEndian.AppendUint16(make([]byte, size-headers-2), uint16(number))
	src := netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, byte(flow)}), flow)
	class := packet.TrafficClass(flow % 3 * 92) // three tins' worth
	return timedFrame{at: at, frame: packettest.Frame{Link: packet.RawIP, Src: src, Class: class, Payload: payload}.Bytes()}
}

// evenly returns full-size frames of one flow.
func evenly(count int, gap time.Duration) (frames []timedFrame) {
	for i := range count {
		frames = append(frames, numbered(i, 1, 1500, Time(time.Duration(i+1)*gap)))
	}
	return frames
}

// play turns a pump as a loop that is never late would, until a second after the last frame.
func play(s PumpSettings, frames []timedFrame) (*kernelModel, PumpStats) {
	k := new(kernelModel)
	p := NewPump(s, packettest.Random(1), 0)
	p.Attach(k, 0)
	end := frames[len(frames)-1].at.Add(time.Second)
	for next := Time(0); k.now < end; {
		if len(frames) > 0 && frames[0].at < next {
			k.now = frames[0].at
			if k.arrive(frames[0].frame) && (!p.arrivalsCanWait || p.watchesSmall && k.small) {
				next = k.now
			}
			frames = frames[1:]
			continue
		}
		k.now = min(next, end)
		next = p.Turn(k.now)
		k.turns++
	}
	return k, p.Stats(end)
}

func TestTheShortcutChangesNoDepartureAndNoCounter(t *testing.T) {
	shortcuts := qdisc.Packets(0)
	rapid.Check(t, func(t *rapid.T) {
		words := rapid.SampledFrom([]string{"cake", "cake ingress", "cake atm overhead 40", "cake ptm overhead 22", "cake overhead -4 mpu 84", "fq_codel", "codel"}).Draw(t, "words")
		// At this rate each packet has a wake-up of its own.
		s := PumpSettings{Settings: settings(words, 10*units.Mbit)}
		if rapid.Bool().Draw(t, "host queues") {
			s.Qdisc = s.Qdisc.WithHostQueues()
		}
		s.IdleCredit = time.Duration(rapid.IntRange(0, 2).Draw(t, "credit")) * ms / 2
		var frames []timedFrame
		at := Time(0)
		for range rapid.IntRange(1, 6).Draw(t, "spells") {
			meanGap := rapid.SampledFrom([]int{200, 700, 3000, 60_000}).Draw(t, "mean gap")
			for range rapid.IntRange(1, 150).Draw(t, "frames") {
				at = at.Add(time.Duration(rapid.IntRange(1, 2*meanGap).Draw(t, "gap"))*time.Microsecond + 7)
				frames = append(frames, numbered(len(frames), uint16(rapid.IntRange(1, 4).Draw(t, "flow")), rapid.IntRange(40, 1500).Draw(t, "size"), at))
			}
		}
		plain, want := play(s, frames)
		s.Shortcut = true
		short, got := play(s, frames)
		shortcuts += got.Shortcuts
		if !slices.Equal(short.left, plain.left) {
			t.Fatalf("the departures differ:\n%v\n%v", short.left, plain.left)
		}
		if got.Reads+uint64(got.Shortcuts) != want.Reads {
			t.Fatalf("%d reads and %d shortcuts, of %d frames", got.Reads, got.Shortcuts, want.Reads)
		}
		got.Reads, got.Writes, got.Shortcuts = want.Reads, want.Writes, 0
		if !reflect.DeepEqual(got, want) {
			t.Fatalf("the counters differ:\n%+v\n%+v", got, want)
		}
	})
	if shortcuts < 1000 {
		t.Errorf("only %d packets took the shortcut", shortcuts)
	}
}

func TestLightTrafficSeldomWakesTheLoop(t *testing.T) {
	k, stats := play(PumpSettings{Settings: settings("cake", 100*units.Mbit), Shortcut: true}, evenly(5000, 200*time.Microsecond))
	// A frame in each permitLife still tests the detour.
	if stats.Sent.Packets != 5000 || stats.Reads != 9 || k.turns > 130 {
		t.Errorf("%d sent, with %d reads in %d turns", stats.Sent.Packets, stats.Reads, k.turns)
	}
}

// joiningPort is a port with a shortcut whose frames have virtio headers, so that they can be joined.
type joiningPort struct{ kernelModel }

func (*joiningPort) Format() (packet.Link, bool) { return packet.RawIP, true }

func TestTheShortcutPausesWhileManyFramesAreJoined(t *testing.T) {
	const payload = 1000
	for name, c := range map[string]struct {
		frames, flows int
		pauses        bool
	}{
		"a dense stream":  {frames: 16, flows: 1, pauses: true},
		"a short burst":   {frames: 4, flows: 1},
		"unrelated flows": {frames: 16, flows: 16},
	} {
		port := new(joiningPort)
		p := NewPump(PumpSettings{Settings: settings("cake", 10*units.Gbit), Shortcut: true}, packettest.Random(1), 0)
		p.Attach(port, 0)
		for i := range c.frames {
			frame := packettest.Frame{
				Link: packet.RawIP, Src: netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), uint16(1+i%c.flows)),
				ID: uint16(i), TCP: &layers.TCP{ACK: true, Seq: uint32(i * payload)}, Payload: make([]byte, payload),
			}
			port.arrive(append(make([]byte, packet.VirtioLen), frame.Bytes()...))
		}
		now := Time(time.Second)
		p.Turn(now)
		if paused := port.permit == nil; paused != c.pauses {
			t.Errorf("%s left in %d writes, and paused the shortcut: %v", name, len(port.left), paused)
		}
		if p.Turn(now.Add(joiningPause)); port.permit == nil {
			t.Errorf("%s closed the shortcut for good", name)
		}
	}
}

func TestNoShortcutWhereAPacketMightWaitOrChange(t *testing.T) {
	for name, change := range map[string]func(*PumpSettings){
		"turned off": func(s *PumpSettings) { s.Shortcut = false },
		"a delay":    func(s *PumpSettings) { s.Delay = ms },
		"wash":       func(s *PumpSettings) { s.Settings = settings("cake wash", s.Rate) },
		"pie":        func(s *PumpSettings) { s.Settings = settings("pie", s.Rate) },
	} {
		s := PumpSettings{Settings: settings("cake", 100*units.Mbit), Shortcut: true}
		k := new(kernelModel)
		p := NewPump(s, nil, 0)
		p.Attach(k, 0)
		p.Turn(0)
		frames := evenly(2, ms)
		k.now = frames[0].at
		k.arrive(frames[0].frame)
		change(&s)
		p.Configure(s, k.now)
		p.Turn(k.now)
		k.now = frames[1].at
		if diverted, stats := k.arrive(frames[1].frame), p.Stats(k.now); !diverted || stats.Shortcuts != 1 || stats.Sent.Packets != 1 {
			t.Errorf("%s: diverted %v, after %d shortcuts", name, diverted, stats.Shortcuts)
		}
	}
}

func TestALateReceiptIsNotSentAgain(t *testing.T) {
	k := new(kernelModel)
	p := NewPump(PumpSettings{Settings: settings("cake", 10*units.Mbit), Shortcut: true}, nil, 0)
	p.Attach(k, 0)
	frames := evenly(4, 0)
	for _, f := range frames[:3] {
		k.arrive(f.frame)
	}
	next := p.Turn(0)
	k.receipts = append(k.receipts, packet.Receipt{Len: 1500, Start: frames[3].frame[:96]})
	for range 5 {
		k.now = next
		next = p.Turn(k.now)
	}
	if stats := p.Stats(k.now); len(k.left) != 3 || k.left[2].number != 2 || stats.Sent.Packets != 4 || stats.Buffers != 0 {
		t.Errorf("%v left, and %d are counted", k.left, stats.Sent.Packets)
	}
}

func TestABacklogWakesTheLoopOnlyToSend(t *testing.T) {
	const count, gap = 1000, 110 * time.Microsecond // a tenth faster than the link
	frames := evenly(count, gap)
	k, stats := play(PumpSettings{Settings: settings("pfifo", 100*units.Mbit)}, frames)
	ticks := int(k.left[count-1].at.Sub(0) / Tick)
	if k.turns > ticks+50 || k.emptyReads > 100 {
		t.Errorf("%d turns and %d empty reads in %d ticks", k.turns, k.emptyReads, ticks)
	}
	// The wait in the device counts as a wait in the queue.
	var waited time.Duration
	for _, d := range k.left {
		waited += d.at.Sub(frames[d.number].at)
	}
	if mean := stats.Sojourn.Mean(); mean != waited/count {
		t.Errorf("the mean sojourn is %v, and the packets waited %v", mean, waited/count)
	}
}
