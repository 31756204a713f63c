package daemon

import (
	"time"

	"golang.org/x/sys/unix"

	"aqmd/internal/detour"
	"aqmd/units"
)

const (
	// samplesPerYield take a small router about 50 µs.
	samplesPerYield = 32
	// longestYielding ends the yields of one reading, since on a busy box each may cost a whole time slice.
	longestYielding = 3 * time.Millisecond
)

// yielding returns take, made to give way between samples. On a single core, Linux may leave
// a packet loop that is ready to run waiting until the running thread sleeps, whatever their priorities.
func yielding(take func(detour.Sample), now func() units.Time, yield func()) func(detour.Sample) {
	end := now().Add(longestYielding)
	taken := 0
	return func(s detour.Sample) {
		take(s)
		taken++
		if taken%samplesPerYield == 0 && now() < end {
			yield()
		}
	}
}

// yieldCPU has the kernel choose again which thread runs.
func yieldCPU() {
	_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) // it cannot fail
}
