// Package sched gets a packet loop a CPU when it needs one. It raises the priority of the
// loop's thread, keeps Go from moving the loop to another, and has the ways to sleep.
package sched

import (
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// raisedNice puts a packet loop well ahead of ordinary work, yet cannot starve it as real-time priority could.
	raisedNice = -10
	// shortSlice is about the time between two turns of a busy loop.
	shortSlice = 250 * time.Microsecond
)

// threadID is the kernel's number for a thread.
type threadID int

// Priority keeps raised the priority of whichever thread runs one loop. Go moves a
// loop to another thread now and then, and the thread that it leaves is lowered again.
type Priority struct {
	// thread is the thread whose priority is raised, or 0 for none.
	thread threadID
	// realtime is what was asked for that thread, and refusal why the kernel did not grant it.
	realtime bool
	refusal  error
}

// raisedThread is what a raised thread goes back to, once no loop counts on it.
type raisedThread struct {
	usual unix.SchedAttr
	// loops can be 2 for a moment, when one loop moves to the thread that another has just left.
	loops int
}

var (
	raisedMu sync.Mutex
	raised   = map[threadID]raisedThread{}
)

// Raise raises the calling thread, in place of the one before.
// The kernel may refuse any request here, at a cost only in precision.
func (p *Priority) Raise(realtime bool) {
	thread := threadID(unix.Gettid())
	if thread == p.thread && realtime == p.realtime {
		return
	}
	p.Lower()
	p.thread, p.realtime = thread, realtime
	// By default the kernel may end a sleep 50 µs late, to save power.
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0)

	raisedMu.Lock()
	defer raisedMu.Unlock()
	state, known := raised[thread]
	if !known {
		usual, err := unix.SchedGetAttr(int(thread), 0)
		if err != nil || usual.Policy != unix.SCHED_NORMAL {
			return // whoever chose another policy knows best
		}
		state.usual = *usual
	}
	p.refusal = raise(thread, state.usual, realtime)
	state.loops++
	raised[thread] = state
}

// raise does the most that the kernel allows, and returns why it refused real-time priority, if it did.
func raise(thread threadID, attr unix.SchedAttr, realtime bool) (refusal error) {
	// A thread that this one starts must not inherit its priority.
	attr.Flags |= unix.SCHED_FLAG_RESET_ON_FORK
	if realtime {
		refusal = unix.SchedSetAttr(int(thread), &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: realtimePriority, Flags: attr.Flags}, 0)
		if refusal == nil {
			return nil
		}
	}
	// Since Linux 6.12 a thread that asks for short slices runs sooner.
	attr.Runtime = uint64(shortSlice)
	withNice := attr
	withNice.Nice = min(attr.Nice, raisedNice)
	if unix.SchedSetAttr(int(thread), &withNice, 0) != nil {
		_ = unix.SchedSetAttr(int(thread), &attr, 0) // short slices need no privilege
	}
	return refusal
}

// Lower lowers the raised thread, if there is one.
func (p *Priority) Lower() {
	thread := p.thread
	if thread == 0 {
		return
	}
	p.thread = 0

	raisedMu.Lock()
	defer raisedMu.Unlock()
	state, known := raised[thread]
	if !known {
		return
	}
	state.loops--
	if state.loops > 0 {
		raised[thread] = state
		return
	}
	delete(raised, thread)
	state.usual.Flags |= unix.SCHED_FLAG_RESET_ON_FORK // clearing this flag would take privilege
	state.usual.Runtime = 0                            // the default slice
	_ = unix.SchedSetAttr(int(thread), &state.usual, 0)
}
