package detour

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"aqmd/internal/detour/bpf"
	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

// The kernel runs each program on a made-up frame. Nothing is attached, and a redirect goes nowhere.

const (
	actContinue = -1
	actDrop     = 2
	actRedirect = 7
	loopback    = 1
)

// skbContext is the start of struct __sk_buff.
type skbContext struct {
	Len, PacketType, Mark, Queue, Protocol, VLANPresent, VLANControl, VLANType uint32
	Priority, CameInBy, Index, TCIndex                                         uint32
	Scratch                                                                    [5]uint32
	Hash                                                                       uint32
	_                                                                          [26]uint32
	SegmentSize                                                                uint32
	_                                                                          [3]uint32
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

func load(t *testing.T, name bpf.Program, context programContext) *ebpf.Program {
	t.Helper()
	program, err := context.load(name)
	must(t, err)
	t.Cleanup(func() { must(t, program.Close()) })
	return program
}

func run(t *testing.T, program *ebpf.Program, frame []byte, in skbContext) (verdict int32, frameOut []byte, out skbContext) {
	t.Helper()
	options := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256), Context: in, ContextOut: &out}
	result, err := program.Run(&options)
	must(t, err)
	return int32(result), options.DataOut, out
}

// testPort has no device. Its lease runs, and its programs redirect to loopback.
type testPort struct {
	*Port
	divert, back *ebpf.Program
}

// newTestPort takes an observer that may be nil.
func newTestPort(t *testing.T, link packet.Link, d packet.Direction, observer *Observer) testPort {
	t.Helper()
	maps, err := bpf.NewPortMaps()
	must(t, err)
	t.Cleanup(func() { must(t, maps.Close()) })
	must(t, maps.Device.Put(uint32(0), uint32(loopback)))
	port := &Port{maps: maps, shared: maps.Shared, link: link}
	port.Renew(units.Never)

	context := programContext{settings: settingsFor(link, d), port: maps}
	context.settings.WANIndex, context.settings.DeviceIndex = loopback, loopback
	if observer != nil {
		context.observer = observer.maps
	}
	return testPort{Port: port, divert: load(t, bpf.Divert, context), back: load(t, bpf.Return, context)}
}

// latestArrival returns the slot of the latest frame to be diverted.
func (p testPort) latestArrival() bpf.Arrival { return p.shared.Arrivals[p.shared.Latest.Load()] }

func newTestObserver(t *testing.T) *Observer {
	t.Helper()
	observer, err := NewObserver()
	must(t, err)
	t.Cleanup(func() { must(t, observer.Close()) })
	return observer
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
		change func(testPort) error
		want   int32
	}{
		"open":           {func(testPort) error { return nil }, actRedirect},
		"lease over":     {func(d testPort) error { d.Renew(1); return nil }, actContinue},
		"device gone":    {func(d testPort) error { return d.maps.Device.Delete(uint32(0)) }, actContinue},
		"budget used up": {func(d testPort) error { d.SetBudget(0); return nil }, actContinue},
		"reader behind":  {func(d testPort) error { d.shared.Consumed.Store(1<<16 - bpf.ArrivalWindow); return nil }, actDrop},
	} {
		d := newTestPort(t, packet.Ethernet, packet.Upload, nil)
		must(t, c.change(d))
		verdict, _, _ := run(t, d.divert, testFrame, skbContext{})
		counts, err := d.readCounters(0)
		must(t, err)
		if verdict != c.want || (counts.Diverted == 1) != (c.want == actRedirect) || (counts.Overflowed == 1) != (c.want == actDrop) {
			t.Errorf("%s: verdict %d, counts %+v", name, verdict, counts)
		}
	}
}

func TestDivertingSavesTheMetadata(t *testing.T) {
	d := newTestPort(t, packet.Ethernet, packet.Download, nil)
	d.shared.Round.Store(1)
	before := kernelNow(t)
	run(t, d.divert, testFrame, skbContext{Mark: 7, Priority: 6, CameInBy: 9})
	after := kernelNow(t)
	d.latest = d.latestArrival()
	want := bpf.Arrival{Mark: 7, Priority: 6, PacketType: unix.PACKET_OTHERHOST, Round: 1, Length: uint32(len(testFrame)), Time: d.latest.Time}
	if arrived := d.Arrived(after); d.latest != want || arrived < before || arrived > after {
		t.Errorf("the slot holds %+v, between %d and %d", d.latest, before, after)
	}
}

func TestAWrittenFrameGetsItsBytesAndMetadataBack(t *testing.T) {
	const number = bpf.DepartureSlots + 3
	d := newTestPort(t, packet.Ethernet, packet.Download, nil)
	d.shared.Departures[number%bpf.DepartureSlots] = bpf.Departure{Mark: 7, Priority: 6, Displaced: [2]byte(testFrame[bpf.DepartureSeqAt:])}
	written := bytes.Clone(testFrame)
	binary.NativeEndian.PutUint16(written[bpf.DepartureSeqAt:], number)
	verdict, frame, got := run(t, d.back, written, skbContext{})
	if verdict != actRedirect || !bytes.Equal(frame, testFrame) || got.Mark != 7 || got.Priority != 6 || got.Scratch[3] != 6 {
		t.Errorf("verdict %d, with %+v and %.20x", verdict, got, frame)
	}
}

func TestWhatIsLetByIsHeldToTheRate(t *testing.T) {
	d := newTestPort(t, packet.RawIP, packet.Upload, nil)
	notIP := packettest.Ethernet(packet.MAC{2}, 0x8847, make([]byte, 1010))
	passed := func() (count int) {
		for range 10 {
			if verdict, _, _ := run(t, d.divert, notIP, skbContext{}); verdict == actContinue {
				count++
			}
		}
		return count
	}
	if n := passed(); n != 10 {
		t.Errorf("without a rate %d of 10 passed", n)
	}
	d.Police(2 * units.Kbit) // a frame takes four seconds
	if n := passed(); n != 1 {
		t.Errorf("beyond the rate %d of 10 passed", n)
	}
	d.Renew(0)
	if n := passed(); n != 10 {
		t.Errorf("after the lease %d of 10 passed", n)
	}
}

func TestTheGuardDropsFramesWithoutASequenceNumber(t *testing.T) {
	if verdict, _, _ := run(t, load(t, bpf.Guard, programContext{}), testFrame, skbContext{}); verdict != actDrop {
		t.Errorf("verdict %d", verdict)
	}
}

func TestSamplesGoOnAcrossRenewalsOfTheRing(t *testing.T) {
	o := newTestObserver(t)
	o.renewAfter = 2 * sampleSize
	program := load(t, bpf.Watch, o.context(packet.Ethernet, packet.Download))

	rings := map[*ring]bool{}
	for range 6 {
		time.Sleep(2 * bpf.FlowGap)
		before := packet.Time(monotonic())
		_, err := program.Run(&ebpf.RunOptions{Data: testFrame})
		must(t, err)
		after, samples := packet.Time(monotonic()), 0
		rings[o.ring] = true
		o.Drain(func(s Sample) {
			samples++
			if s.Time < before || s.Time > after || s.Direction != packet.Download || !bytes.Equal(s.Headers, testFrame[:bpf.SampleBytes]) {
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
