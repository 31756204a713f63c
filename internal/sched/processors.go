package sched

import (
	"runtime"
	"sync/atomic"
	"time"
	_ "unsafe" // for go:linkname

	"aqmd/units"
)

// yieldEvery is well within the 10 ms after which Go preempts a goroutine.
const yieldEvery = 4 * time.Millisecond

// runningLoops counts the loops of this process.
var runningLoops atomic.Int32

// Processor is one loop's dealings with Go's scheduler.
type Processor struct {
	yieldAt units.Time
	// shared is set if the loops could take all of Go's processors.
	shared bool
}

// Start counts the calling goroutine as a loop, until Stop.
func (p *Processor) Start() { runningLoops.Add(1) }

// Stop ends that.
func (p *Processor) Stop() { runningLoops.Add(-1) }

// Shared reports whether other goroutines may be waiting for the loop's processor, so that it must not keep that while it sleeps.
func (p *Processor) Shared() bool { return p.shared }

// Yield is for each turn of a busy loop. It passes through Go's scheduler now and then, which keeps the loop on
// its thread. Go would hand a preempted goroutine to whichever thread asks first, and that one has ordinary priority.
func (p *Processor) Yield(now units.Time) {
	if p.shared {
		runtime.Gosched()
	}
	if now < p.yieldAt {
		return
	}
	p.yieldAt = now.Add(yieldEvery)
	p.shared = runtime.GOMAXPROCS(0) <= int(runningLoops.Load())
	if !p.shared {
		goyield()
	}
}

// goyield is runtime.Gosched, except that it wakes no other thread to take the goroutine.
// Go does not export it, but keeps it for the programs that link to it: see go.dev/issue/67401.
//
//go:linkname goyield runtime.goyield
func goyield()
