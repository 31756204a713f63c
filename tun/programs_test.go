package tun

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

// The kernel runs each program on a made-up frame. Nothing is attached, and a redirect goes nowhere.

const (
	actRedirect = 7
	loopback    = 1
)

// skbContext is the start of struct __sk_buff.
type skbContext struct {
	Len, PacketType, Mark, Queue, Protocol, VLANPresent, VLANControl, VLANType uint32
	Priority, CameInBy, Index, TCIndex                                         uint32
	Scratch                                                                    [5]uint32
	Rest                                                                       [31]uint32
}

func must(t *testing.T, err error) {
	t.Helper()
	if errors.Is(err, unix.EPERM) && os.Getenv("CI") != "true" {
		t.Skip("eBPF needs root")
	}
	if _, _, errno := unix.Syscall(unix.SYS_BPF, 0, 0, 0); errno == unix.ENOSYS {
		t.Skip("there is no bpf system call, as under QEMU's user emulation")
	}
	if err != nil {
		t.Fatal(err)
	}
}

func run(t *testing.T, instructions code, frame []byte, in skbContext) (verdict int32, frameOut []byte, out skbContext) {
	t.Helper()
	program, err := loadProgram("aqmd_test", instructions)
	must(t, err)
	defer func() { must(t, program.Close()) }()
	options := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256), Context: in, ContextOut: &out}
	result, err := program.Run(&options)
	must(t, err)
	return int32(result), options.DataOut, out
}

// newDetour returns an open detour, with loopback in the place of its device.
func newDetour(t *testing.T, link packet.Link, d packet.Direction) *detour {
	t.Helper()
	maps, err := newPortMaps()
	must(t, err)
	t.Cleanup(func() { must(t, maps.close()) })
	must(t, maps.device.Put(uint32(0), uint32(loopback)))
	maps.shared.lease.Store(int64(units.Never))
	return &detour{portMaps: maps, link: link, direction: d, wanIndex: loopback, deviceIndex: loopback}
}

// kernelNow returns the time on the clock that the programs read.
func kernelNow(t *testing.T) packet.Time {
	t.Helper()
	offset, err := clockOffset()
	must(t, err)
	return packet.Time(monotonic() - offset)
}

var testFrame = packettest.Frame{Payload: make([]byte, 1000)}.Bytes()

func TestAFrameIsDivertedOnlyWhileTheDetourIsOpen(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*detour) error
		want   int32
	}{
		"open":           {func(*detour) error { return nil }, actRedirect},
		"lease over":     {func(d *detour) error { d.shared.lease.Store(1); return nil }, actContinue},
		"device gone":    {func(d *detour) error { return d.device.Delete(uint32(0)) }, actContinue},
		"ration used up": {func(d *detour) error { d.shared.rationed.Store(1); return nil }, actContinue},
		"reader behind":  {func(d *detour) error { d.shared.consumed.Store(1<<16 - arrivalWindow); return nil }, actDrop},
	} {
		d := newDetour(t, packet.Ethernet, packet.Upload)
		must(t, c.change(d))
		verdict, _, _ := run(t, d.divertProgram(), testFrame, skbContext{})
		counts, err := d.readCounts(0)
		must(t, err)
		if verdict != c.want || (counts.Diverted == 1) != (c.want == actRedirect) || (counts.Overflowed == 1) != (c.want == actDrop) {
			t.Errorf("%s: verdict %d, counts %+v", name, verdict, counts)
		}
	}
}

func TestDivertingSavesTheMetadata(t *testing.T) {
	d := newDetour(t, packet.Ethernet, packet.Download)
	d.shared.round.Store(1)
	before := kernelNow(t)
	run(t, d.divertProgram(), testFrame, skbContext{Mark: 7, Priority: 6, CameInBy: 9})
	after := kernelNow(t)
	port := Port{traffic: traffic{latest: d.shared.arrivals[d.shared.issued.Load()]}}
	want := arrival{mark: 7, priority: 6, packetType: unix.PACKET_OTHERHOST, round: 1, length: uint32(len(testFrame)), time: port.latest.time}
	if arrived := port.Arrived(after); port.latest != want || arrived < before || arrived > after {
		t.Errorf("the slot holds %+v, between %d and %d", port.latest, before, after)
	}
}

func TestAWrittenFrameGetsItsBytesAndMetadataBack(t *testing.T) {
	const drawn = departureSlots + 3
	d := newDetour(t, packet.Ethernet, packet.Download)
	d.shared.departures[drawn%departureSlots] = departure{mark: 7, priority: 6, displaced: [2]byte(testFrame[ticketAt:])}
	written := bytes.Clone(testFrame)
	binary.NativeEndian.PutUint16(written[ticketAt:], drawn)
	verdict, frame, got := run(t, d.returnProgram(), written, skbContext{})
	if verdict != actRedirect || !bytes.Equal(frame, testFrame) || got.Mark != 7 || got.Priority != 6 || got.Scratch[3] != 6 {
		t.Errorf("verdict %d, with %+v and %.20x", verdict, got, frame)
	}
}

func TestWhatIsLetByIsHeldToTheRate(t *testing.T) {
	d := newDetour(t, packet.RawIP, packet.Upload)
	port := Port{maps: d.portMaps}
	notIP := packettest.Ethernet(packet.MAC{2}, 0x8847, make([]byte, 1010))
	passed := func() (count int) {
		for range 10 {
			if verdict, _, _ := run(t, d.divertProgram(), notIP, skbContext{}); verdict == actContinue {
				count++
			}
		}
		return count
	}
	if n := passed(); n != 10 {
		t.Errorf("without a rate %d of 10 passed", n)
	}
	port.Police(2 * units.Kbit) // a frame takes four seconds
	if n := passed(); n != 1 {
		t.Errorf("beyond the rate %d of 10 passed", n)
	}
	port.Renew(0)
	if n := passed(); n != 10 {
		t.Errorf("after the lease %d of 10 passed", n)
	}
}

func TestTheGuardDropsFramesWithoutATicket(t *testing.T) {
	if verdict, _, _ := run(t, guardProgram(), testFrame, skbContext{}); verdict != actDrop {
		t.Errorf("verdict %d", verdict)
	}
}

func TestSamplesGoOnAcrossRenewalsOfTheRing(t *testing.T) {
	o, err := NewObserver()
	must(t, err)
	defer func() { must(t, o.Close()) }()
	o.renewAfter = 2 * recordBytes
	program, err := loadProgram("aqmd_test", o.watchProgram(packet.Ethernet, packet.Download))
	must(t, err)
	defer func() { must(t, program.Close()) }()

	rings := map[*sampleRing]bool{}
	for range 6 {
		time.Sleep(2 * flowGap)
		before := packet.Time(monotonic())
		_, err := program.Run(&ebpf.RunOptions{Data: testFrame})
		must(t, err)
		after, samples := packet.Time(monotonic()), 0
		rings[o.ring] = true
		o.Drain(func(s Sample) {
			samples++
			if s.Time < before || s.Time > after || s.Direction != packet.Download || !bytes.Equal(s.Headers, testFrame[:headerBytes]) {
				t.Errorf("between %d and %d the sample is %+v", before, after, s)
			}
		})
		if samples != 1 {
			t.Errorf("a frame gave %d samples", samples)
		}
	}
	if len(rings) != 3 {
		t.Errorf("%d rings were used", len(rings))
	}
}
