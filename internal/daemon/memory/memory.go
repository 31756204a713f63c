// Package memory finds how much memory the daemon may use, and divides it.
package memory

import (
	"os"
	"runtime/debug"

	"github.com/KimMachineGun/automemlimit/memlimit"
	"golang.org/x/sys/unix"

	"aqmd/units"
)

const (
	// outsideGo is what Go's limit does not cover: the program's own pages, and the kernel's maps.
	outsideGo = 14 * units.MiB
	// besideBuffers adds to that the tables and the runtime.
	besideBuffers = 24 * units.MiB
	// Each direction's buffers get a quarter of the rest, so that half is left for garbage.
	buffersDivisor = 4
	// leastAllowance leaves each direction 2 MiB, and keeps the collector from running all the time.
	leastAllowance = 32 * units.MiB
	// garbagePercent of what is in use may wait for the collector. That is half of Go's default, and costs little, since packets make no garbage.
	garbagePercent = 50
)

// Allowance is all the memory that the daemon may use.
type Allowance units.Bytes

// Find returns the limit of the process's cgroup, or half of the machine's memory if that is less.
func Find() Allowance {
	machine, _ := memlimit.FromSystem()
	// An error means that there is no limit, or that it is hidden, as by "ip netns exec".
	cgroup, _ := memlimit.FromCgroup()
	return allowanceOf(units.Bytes(machine), units.Bytes(cgroup))
}

// allowanceOf takes 0 for a cgroup without a limit.
func allowanceOf(machine, cgroup units.Bytes) Allowance {
	allowed := machine / 2
	if cgroup > 0 {
		allowed = min(allowed, cgroup)
	}
	return Allowance(max(allowed, leastAllowance))
}

// Buffers returns the most that one direction's packets may hold.
func (a Allowance) Buffers() units.Bytes { return (units.Bytes(a) - besideBuffers) / buffersDivisor }

// LimitGo has Go's collector keep the process within the allowance. What GOMEMLIMIT and GOGC say stays as it is.
func (a Allowance) LimitGo() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(garbagePercent)
	}
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(int64(units.Bytes(a) - outsideGo))
	}
}

// RefuseHugePages keeps Linux from gathering the heap into pages of 2 MiB. For so small a heap that wastes megabytes,
// and the kernel copies them again whenever Go has given a part back.
func RefuseHugePages() {
	_ = unix.Prctl(unix.PR_SET_THP_DISABLE, 1, 0, 0, 0) // a sandbox may forbid it, which costs only that memory
}
