package tun

import "time"

// longestGap is how long a frame that has its ticket is waited for before it counts as lost.
const longestGap = 10 * time.Millisecond

// gaps knows whether every frame up to the highest ticket has been read. Two CPUs may queue
// frames in another order than they drew tickets, and the kernel may cut a frame into pieces.
type gaps struct {
	highest ticket
	// missing counts the lower tickets that have not been read. cut is set if more pieces of a frame may come.
	missing int
	cut     bool
	// since is when the latest gap opened, in the low bits of the kernel's clock.
	since uint32
}

// note takes a frame that was read, and the time in its slot.
func (g *gaps) note(drawn ticket, whole bool, at uint32) {
	if g.open() && time.Duration(at-g.since) > longestGap && drawn == g.highest+1 {
		g.missing, g.cut = 0, false
	}
	// No ticket is read further out of turn than the slots allow. One that seems so is ahead, after many that were lost.
	switch ahead := drawn - g.highest; {
	case ahead > ticketMask-arrivalSlots:
		if whole {
			g.missing = max(g.missing-1, 0)
		}
	case ahead > 1:
		g.missing += int(ahead) - 1
		g.highest, g.since = drawn, at
	case ahead == 1:
		g.highest = drawn
	}
	if !whole {
		g.cut, g.since = true, at
	}
}

func (g *gaps) open() bool { return g.missing > 0 || g.cut }
