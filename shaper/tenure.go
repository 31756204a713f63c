package shaper

import (
	"runtime"
	"sync/atomic"
	"time"
	_ "unsafe" // for go:linkname
)

// tenureRenewal is well within the 10 ms after which Go preempts a goroutine.
const tenureRenewal = 4 * time.Millisecond

// runningLoops counts the loops of this process.
var runningLoops atomic.Int32

// tenure keeps a busy loop on its thread. Go hands a preempted goroutine to whichever thread
// asks first. That one has ordinary priority, so on a busy machine the packets would wait with it.
type tenure struct{ renewAt Time }

// renew passes through Go's scheduler now and then, which starts the 10 ms anew.
func (t *tenure) renew(now Time) {
	if now < t.renewAt {
		return
	}
	t.renewAt = now.Add(tenureRenewal)
	// If the loops take all of Go's processors, preemption is what lets other goroutines run.
	if runtime.GOMAXPROCS(0) > int(runningLoops.Load()) {
		goyield()
	}
}

// goyield is runtime.Gosched, except that it wakes no other thread to take the goroutine.
// Go does not export it, but keeps it for the programs that link to it: see go.dev/issue/67401.
//
//go:linkname goyield runtime.goyield
func goyield()
