package detour

import (
	"math"
	"time"

	"aqmd/internal/detour/bpf"
)

// seq is a sequence number of a frame on its way to the port or from it. It wraps.
type seq uint16

// longestGap is how long a frame that has its number is waited for before it counts as lost.
const longestGap = 10 * time.Millisecond

// gaps knows whether every frame up to the highest number has been read. Two CPUs may queue
// frames in another order than they were numbered, and the kernel may cut a frame into pieces.
type gaps struct {
	highest seq
	// missing counts the lower numbers that have not been read. cut is set if more pieces of a frame may come.
	missing int
	cut     bool
	// since is when the latest gap opened, in the low bits of the kernel's clock.
	since uint32
}

// note takes a frame that was read, and the time in its slot.
func (g *gaps) note(number seq, whole bool, at uint32) {
	if g.open() && time.Duration(at-g.since) > longestGap && number == g.highest+1 {
		g.missing, g.cut = 0, false
	}
	// No frame is read further out of turn than the slots allow. One that seems so is ahead, after many that were lost.
	switch ahead := number - g.highest; {
	case ahead > math.MaxUint16-bpf.ArrivalSlots:
		if whole {
			g.missing = max(g.missing-1, 0)
		}
	case ahead > 1:
		g.missing += int(ahead) - 1
		g.highest, g.since = number, at
	case ahead == 1:
		g.highest = number
	}
	if !whole {
		g.cut, g.since = true, at
	}
}

func (g *gaps) open() bool { return g.missing > 0 || g.cut }
