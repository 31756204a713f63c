package shaper

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"aqmd/qdisc"
)

// goOrigin and monotonicOrigin are one instant, on Go's clock and on CLOCK_MONOTONIC. Now counts
// from there, because Go reads the same clock without a system call but hides its origin.
var goOrigin, monotonicOrigin = func() (time.Time, Time) {
	var ts unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts) // cannot fail for this clock
	return time.Now(), Time(ts.Nano())
}()

// Now returns CLOCK_MONOTONIC, the clock by which the kernel judges a lease.
func Now() Time { return monotonicOrigin.Add(time.Since(goOrigin)) }

// Loop runs a pump on a thread of its own. The pump belongs to that thread:
// others reach it through Do, so the packet path takes no lock.
type Loop struct {
	pump     *Pump
	requests chan func(Time)
	pending  atomic.Bool
	doorbell int // an eventfd, to end the thread's sleep
	stopped  chan struct{}

	// Only the loop's own goroutine uses the fields below.
	stop    bool
	urgency urgency
	tenure  tenure
	work    workMeter
	reads   uint64 // the pump's count of reads at the last sleep
	rest    rest
}

// StartLoop starts to turn pump.
func StartLoop(pump *Pump) (*Loop, error) {
	if pump == nil || pump.link == nil {
		return nil, errors.New("a loop needs a pump from NewPump")
	}
	doorbell, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("create an eventfd: %w", err)
	}
	l := &Loop{pump: pump, requests: make(chan func(Time), 16), doorbell: doorbell, stopped: make(chan struct{})}
	l.rest, err = newRest()
	if err != nil {
		return nil, errors.Join(err, unix.Close(doorbell))
	}
	go l.run()
	return l, nil
}

// Do runs f on the loop's thread, between turns, and waits for it. Packets wait
// while f runs. After an error f may still run later.
func (l *Loop) Do(ctx context.Context, f func(*Pump, Time)) error {
	done := make(chan struct{})
	request := func(now Time) {
		f(l.pump, now)
		close(done)
	}
	select {
	case l.requests <- request:
	case <-ctx.Done():
		return fmt.Errorf("the packet loop does not answer: %w", ctx.Err())
	}
	l.pending.Store(true)
	_, _ = unix.Write(l.doorbell, binary.NativeEndian.AppendUint64(nil, 1)) // fails only if already rung
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("the packet loop does not answer: %w", ctx.Err())
	}
}

// Stop sends on what is queued and ends the thread. No Do may run beside or after it.
// After an error the loop may still be using its port.
func (l *Loop) Stop(ctx context.Context) error {
	_, err := l.StopWithin(ctx, time.Hour)
	return err
}

// StopWithin is Stop, but sends only for the given time. It drops the packets that are left then, and returns how many.
func (l *Loop) StopWithin(ctx context.Context, sending time.Duration) (dropped qdisc.Packets, err error) {
	deadline := Now().Add(sending)
	var left qdisc.Packets
	err = l.Do(ctx, func(p *Pump, now Time) {
		left = p.DetachUntil(now, func() bool { return Now() > deadline })
		l.stop = true
	})
	if err != nil {
		return 0, err
	}
	<-l.stopped
	return left, errors.Join(unix.Close(l.doorbell), l.rest.file.Close())
}

func (l *Loop) run() {
	defer close(l.stopped)
	defer l.urgency.release()
	runningLoops.Add(1)
	defer runningLoops.Add(-1)
	for !l.stop {
		now := Now()
		if l.pump.realtime {
			l.work.update(now, l.pump.counts.Asleep, runtime.NumCPU())
		}
		next := l.pump.Turn(now)
		// A renewal before a long sleep would keep Go's monitor thread awake.
		if l.busy(next.Sub(now)) {
			l.tenure.renew(now)
		}
		if !l.pending.Load() {
			l.sleep(next)
			continue
		}
		l.pending.Store(false)
		for len(l.requests) > 0 {
			(<-l.requests)(Now())
		}
	}
}

// hurry raises the priority of the thread that runs the loop.
func (l *Loop) hurry() { l.urgency.follow(l.pump.realtime && !l.work.overworked) }

// doze is the longest sleep that Go's scheduler is not told of. Telling it
// wakes its monitor thread, which costs as much as the sleep itself.
const doze = 20 * time.Millisecond

// busy reports whether work is due within a doze, or frames have come since the last sleep.
func (l *Loop) busy(untilDue time.Duration) bool {
	return untilDue <= doze || l.pump.counts.Reads != l.reads
}

// nap is a short sleep that nothing ends early, which costs less than one that watches descriptors.
func (l *Loop) nap(start Time, length time.Duration) {
	l.hurry()
	timeout := unix.NsecToTimespec(int64(length))
	_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&timeout)), 0, 0) // an interrupted nap is merely an early turn
	l.pump.counts.Asleep += min(Now().Sub(start), length)
}

// sleep waits for a frame, the doorbell or the given time. It uses ppoll
// because Go's own timers wake up to a millisecond late.
func (l *Loop) sleep(until Time) {
	start := Now()
	left := min(until.Sub(start), time.Hour)
	if left <= 0 {
		l.hurry() // a loop that never sleeps can also be moved, or become overworked
		return
	}
	if l.pump.deaf {
		l.nap(start, left)
		return
	}
	fds := [2]unix.PollFd{{Fd: int32(l.doorbell), Events: unix.POLLIN}, {Fd: -1, Events: unix.POLLIN}}
	if l.pump.port != nil {
		fds[1].Fd = int32(l.pump.port.Fd())
	}
	rested := false
	if left > renewEvery && start.Sub(l.pump.readAt) > restAfter {
		l.urgency.release() // the thread will run other goroutines meanwhile
		fds, rested = l.rest.wait(fds, left)
	} else {
		l.hurry()
	}
	// An interrupted sleep is merely an early turn.
	switch {
	case rested:
	case l.busy(left):
		l.reads = l.pump.counts.Reads
		left = min(left, doze)
		timeout := unix.NsecToTimespec(int64(left))
		_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&fds)), uintptr(len(fds)), uintptr(unsafe.Pointer(&timeout)), 0, 0, 0)
	default:
		timeout := unix.NsecToTimespec(int64(left))
		_, _ = unix.Ppoll(fds[:], &timeout, nil)
	}
	l.pump.counts.Asleep += min(Now().Sub(start), left)
	if fds[0].Revents != 0 {
		var count [8]byte
		_, _ = unix.Read(l.doorbell, count[:])
	}
}
