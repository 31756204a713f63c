package shaper

import (
	"runtime"
	"runtime/debug"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/packet"
	"aqmd/units"
)

// floodedPort has a frame for as long as it has a lease, and watches which thread reads it.
type floodedPort struct {
	fakePort
	thread int
	// readAt is the time of the latest read, and steadySince that of the first after a stall or a move.
	readAt, steadySince Time
	// moves counts the changes of thread that no stall explains. Go preempts a loop that the machine has held up.
	moves int
}

func (f *floodedPort) Read([]byte) (int, error) {
	const stall, steady, frameLen = 2 * time.Millisecond, 8 * time.Millisecond, 100
	if f.lease == 0 {
		return 0, nil
	}
	now, thread := Now(), unix.Gettid()
	moved := thread != f.thread
	if moved && f.readAt.Sub(f.steadySince) > steady && now.Sub(f.readAt) < stall {
		f.moves++
	}
	if moved || now.Sub(f.readAt) > stall {
		f.steadySince = now
	}
	f.thread, f.readAt = thread, now
	return frameLen, nil
}

func (*floodedPort) Write([][]byte) error        { return nil }
func (*floodedPort) Format() (packet.Link, bool) { return packet.RawIP, false }

// flood keeps a loop busy, with so many of Go's processors, while meanwhile runs.
func flood(t *testing.T, processors int, meanwhile func()) *floodedPort {
	t.Helper()
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(processors))
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // a collection moves goroutines too
	port := new(floodedPort)
	pump := NewPump(PumpSettings{}, nil, Now())
	pump.Attach(port, Now())
	loop, err := StartLoop(pump)
	if err != nil {
		t.Fatal(err)
	}
	meanwhile()
	if _, err := loop.StopWithin(t.Context(), time.Millisecond); err != nil {
		t.Fatal(err)
	}
	return port
}

func TestABusyLoopStaysOnItsThread(t *testing.T) {
	port := flood(t, 3, func() { time.Sleep(2 * time.Second) })
	if port.moves > 2 {
		t.Errorf("the loop changed threads %d times", port.moves)
	}
}

func TestABusyLoopSharesTheOnlyProcessor(t *testing.T) {
	const turns = 20 // each takes 20 ms, or 250 ms beside a loop that is never preempted
	var took time.Duration
	flood(t, 1, func() {
		start := time.Now()
		for range turns {
			runtime.Gosched()
		}
		took = time.Since(start)
	})
	if took > 3*time.Second {
		t.Errorf("another goroutine waited %v for %d turns", took, turns)
	}
}

// pacedPort has a backlog, and notes the time between its writes.
type pacedPort struct {
	fakePort
	wroteAt Time
	gaps    []time.Duration
}

func (p *pacedPort) Write([][]byte) error {
	now := Now()
	if p.wroteAt != 0 {
		p.gaps = append(p.gaps, now.Sub(p.wroteAt))
	}
	p.wroteAt = now
	return nil
}

// usualGap runs two loops, each with a packet to send every millisecond. It returns the median time between two packets of the slower.
func usualGap(t *testing.T, processors int) (longest time.Duration) {
	t.Helper()
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(processors))
	loops := map[*Loop]*pacedPort{}
	for range 2 {
		port := new(pacedPort)
		port.offer(make([]byte, 900)...)
		pump := NewPump(PumpSettings{Settings: settings("pfifo", 12*units.Mbit)}, nil, Now())
		pump.Attach(port, Now())
		loop, err := StartLoop(pump)
		if err != nil {
			t.Fatal(err)
		}
		loops[loop] = port
	}
	time.Sleep(500 * ms)
	for loop, port := range loops {
		if _, err := loop.StopWithin(t.Context(), 0); err != nil {
			t.Fatal(err)
		}
		// A loop that is held up makes up for it in a burst, whose gaps are next to nothing.
		median := units.Percentile(port.gaps, 0.5)
		if median < ms/2 {
			t.Errorf("with %d processors, most of %d packets left in bursts", processors, len(port.gaps))
		}
		longest = max(longest, median)
	}
	return longest
}

func TestTwoLoopsPaceWithOneProcessor(t *testing.T) {
	if gap := usualGap(t, 1); gap > 3*ms/2 {
		t.Errorf("the packets left %v apart", gap)
	}
}
