package sched

import (
	"time"

	"golang.org/x/sys/unix"

	"aqmd/units"
)

const (
	// stepsPerYield of a few microseconds each take a small router about 50 µs.
	stepsPerYield = 32
	// longestYielding ends the yields of one job, since on a busy box each may cost a whole time slice.
	longestYielding = 3 * time.Millisecond
)

// GivingWay returns a function to call after each small step of a job beside the packet loops. On a single core,
// Linux may leave a loop that is ready to run waiting until the running thread sleeps, whatever their priorities.
func GivingWay(now func() units.Time, yield func()) (afterStep func()) {
	end := now().Add(longestYielding)
	steps := 0
	return func() {
		steps++
		if steps%stepsPerYield == 0 && now() < end {
			yield()
		}
	}
}

// YieldCPU has the kernel choose again which thread runs.
func YieldCPU() {
	_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) // it cannot fail
}
