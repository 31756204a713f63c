package sched

import (
	"runtime"
	"runtime/debug"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/units"
)

// readableAfter returns a descriptor that becomes readable without the help of any goroutine, as a device does.
func readableAfter(t *testing.T, wait time.Duration) int {
	t.Helper()
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Close(fd) })
	if err := unix.TimerfdSettime(fd, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(wait))}, nil); err != nil {
		t.Fatal(err)
	}
	return fd
}

// timerFiresBesideBusyLoop parks a loop, wakes it as traffic would, and keeps it busy until another goroutine's timer has fired.
func timerFiresBesideBusyLoop(t *testing.T) bool {
	t.Helper()
	const parked, timer, patience = 10 * time.Millisecond, 20 * time.Millisecond, time.Second
	sleeper, err := NewSleeper()
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = sleeper.Close() }()

	var started, fired atomic.Bool
	go func() {
		started.Store(true)
		time.Sleep(timer)
		fired.Store(true)
	}()
	// While this goroutine keeps its processor, the other has to set its timer on a different one.
	for !started.Load() {
		sleeper.Nanosleep(time.Millisecond)
	}
	sleeper.Park(readableAfter(t, parked), time.Minute)

	var processor Processor
	for start := time.Now(); !fired.Load() && time.Since(start) < patience; {
		processor.Yield(units.Time(time.Since(start)))
		sleeper.Nanosleep(time.Millisecond)
	}
	return fired.Load()
}

func TestTimersFireAfterAParkedLoopHasBecomeBusy(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(3))
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // a collection would wake every processor
	for range 10 {
		if !timerFiresBesideBusyLoop(t) {
			t.Fatal("another goroutine's timer did not fire while the loop was busy")
		}
	}
}
