package shaper

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/internal/sched"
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

// CheckRealtime reports whether the kernel would refuse what PumpSettings.Realtime asks for.
func CheckRealtime() error { return sched.CheckRealtime() }

// Loop runs a pump in a goroutine of its own. The pump belongs to that goroutine: others reach it through
// Do, so the packet path takes no lock. Loops are cheapest and most exact while GOMAXPROCS exceeds their number.
//
// If a loop is held up for so long that its [Lease] runs out, later packets pass it by. It then drops what it holds.
type Loop struct {
	pump     *Pump
	requests chan func(Time)
	pending  atomic.Bool
	sleeper  *sched.Sleeper
	stopped  chan struct{}

	// Only the loop's own goroutine uses the fields below.
	stop      bool
	priority  sched.Priority
	processor sched.Processor
	work      sched.WorkMeter
}

// StartLoop starts to turn pump.
func StartLoop(pump *Pump) (*Loop, error) {
	if pump == nil || pump.link == nil {
		return nil, errors.New("a loop needs a pump from NewPump")
	}
	sleeper, err := sched.NewSleeper()
	if err != nil {
		return nil, err
	}
	l := &Loop{pump: pump, requests: make(chan func(Time), 16), sleeper: sleeper, stopped: make(chan struct{})}
	go l.run()
	return l, nil
}

// Do runs f in the loop's goroutine, between turns, and waits for it. Packets wait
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
	l.sleeper.Wake()
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("the packet loop does not answer: %w", ctx.Err())
	}
}

// Stop sends on what is queued and ends the loop. No Do may run beside or after it.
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
	return left, l.sleeper.Close()
}

func (l *Loop) run() {
	defer close(l.stopped)
	defer l.priority.Lower()
	l.processor.Start()
	defer l.processor.Stop()
	due := qdisc.Never
	for !l.stop {
		now := Now()
		if l.pump.realtime {
			l.work.Update(now, l.pump.counts.Asleep, runtime.NumCPU())
		}
		l.pump.noteLateness(due, now)
		due = l.pump.Turn(now)
		// A yield before a long sleep would keep Go's monitor thread awake.
		if l.busy(now, due.Sub(now)) {
			l.processor.Yield(now)
		}
		if !l.pending.Load() {
			l.sleep(due)
			continue
		}
		l.pending.Store(false)
		for len(l.requests) > 0 {
			(<-l.requests)(Now())
		}
	}
}

// lull is the longest pause between frames that still counts as traffic. Sleeping through
// it in short raw sleeps is cheaper than one sleep that Go's scheduler is told of.
const lull = 50 * time.Millisecond

// busy reports whether work is due soon, or frames have come lately.
func (l *Loop) busy(now Time, untilDue time.Duration) bool {
	return untilDue <= sched.LongestRawSleep || now.Sub(l.pump.trafficAt) < lull
}

// parkAfter is how long a loop must have read nothing before it parks. It is over a
// second, so that a packet each second does not meet the slower wake-up from that.
const parkAfter = 1100 * time.Millisecond

// sleep waits for a frame, a request or the given time.
func (l *Loop) sleep(until Time) {
	start := Now()
	left := min(until.Sub(start), time.Hour)
	idle := left > renewEvery && start.Sub(l.pump.readAt) > parkAfter
	if idle {
		l.priority.Lower() // the thread will run other goroutines meanwhile
	} else {
		// This comes first, since a loop that never sleeps can also be moved, or become overworked.
		l.priority.Raise(l.pump.realtime && !l.work.Overworked)
	}
	if left <= 0 {
		return
	}

	fd := l.pump.watched()
	switch {
	case idle:
		l.sleeper.Park(fd, left)
	case l.processor.Shared() || !l.busy(start, left):
		l.sleeper.Poll(fd, left)
	case fd == sched.NoDescriptor && l.pump.arrivalsCanWait:
		l.sleeper.Nanosleep(left)
	default:
		left = min(left, sched.LongestRawSleep)
		l.sleeper.RawPoll(fd, left)
	}
	l.pump.NoteSleep(min(Now().Sub(start), left))
}
