package shaper

import (
	"runtime"
	"runtime/debug"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/packet"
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
