package shaper

import (
	"time"

	"aqmd/internal/sched"
	"aqmd/qdisc"
	"aqmd/units"
)

// Most of what a pump costs is its wake-ups, so while it has a backlog it lets frames wait in the port.

const (
	// Tick is the most traffic, in time, that is held back to leave together, unless PumpSettings.BulkTurn allows more.
	Tick = 250 * time.Microsecond
	// longestArrivalWait is the longest sleep before a departure in which all arrivals are left waiting.
	// The device's ring holds so long a stretch of two million frames a second.
	longestArrivalWait = time.Millisecond
	// longestBulkWait is the same for large frames alone. The ring holds so long a stretch of them at 2.5 Gbit/s.
	longestBulkWait = 5 * time.Millisecond
	// bulkBurst bounds a turn of bulk traffic at what one offloaded frame holds, so that no switch meets more than it is used to.
	bulkBurst = 64 * units.KiB
	// callPause is how long after a call's frame turns stay short. It outlasts the gap between two pictures.
	callPause = 250 * time.Millisecond
	// quietAfter is how long after a small frame a link counts as quiet. A game or a voice sends far more often.
	quietAfter = 250 * time.Millisecond
)

// wakeups is what ends a pump's sleep.
type wakeups struct {
	bulkTurn             BulkTurn
	callUntil, quietFrom Time
	// arrivalsCanWait is set if a frame is no reason to wake before the time that Turn returned.
	// With watchesSmall a small frame still is, and makes smallFd readable.
	arrivalsCanWait, watchesSmall bool
	smallFd                       int
}

func (w *wakeups) watchEveryFrame() {
	w.arrivalsCanWait = false
	w.watchesSmall = false
}

// watched returns the descriptor that should end the sleep after a turn, if any should.
func (p *Pump) watched() int {
	switch {
	case p.watchesSmall:
		return p.smallFd
	case p.port == nil || p.arrivalsCanWait:
		return sched.NoDescriptor
	}
	return p.port.Fd()
}

// takeSmall reports whether a small frame has come since the last turn.
func (p *Pump) takeSmall(now Time) bool {
	if p.can.selective == nil || !p.can.selective.TakeSmall() {
		return false
	}
	p.quietFrom = now.Add(quietAfter)
	return true
}

// isQuiet reports whether only bulk traffic has come of late, and may therefore take turns of BulkTurn.QuietLength.
func (p *Pump) isQuiet(now Time) bool {
	return p.bulkTurn.QuietLength > 0 && p.can.selective != nil && now >= p.quietFrom && now >= p.callUntil
}

// nextDeparture returns when the link next has work, and notes which arrivals can wait until then.
// It is told whether a small frame has come since the last turn, and how far this turn has sent ahead.
func (p *Pump) nextDeparture(now Time, small bool, ahead time.Duration) Time {
	if p.shortcut.open {
		return qdisc.Never
	}
	next := p.link.NextAt()
	backlog := p.can.arrivals != nil && !p.link.idle && !p.link.empty()
	if backlog && !small && next > now && p.sleepThroughBulk(next, now) {
		return max(next, now.Add(ahead+p.longTurn(now)))
	}
	if p.link.packetTime < Tick && next > now {
		// Packets follow each other so closely that several may share a wake-up.
		next = max(next, now.Add(Tick))
	}
	p.arrivalsCanWait = backlog && next.Sub(now) <= longestArrivalWait
	return next
}

// longTurn returns how long bulk traffic is gathered at the link's present rate.
func (p *Pump) longTurn(now Time) time.Duration {
	forPackets := min(time.Duration(p.bulkTurn.Packets)*p.link.packetTime, longestBulkWait)
	forBurst := max(p.link.burstTime, Tick)
	turn := min(max(p.bulkTurn.Length, forPackets), forBurst)
	if now < p.quietFrom {
		return turn
	}
	return max(turn, min(p.bulkTurn.QuietLength, 2*p.link.burstTime))
}

// sleepThroughBulk has only small frames wake the loop, if nothing is known of that would suffer.
func (p *Pump) sleepThroughBulk(next, now Time) bool {
	if p.bulkTurn.Length <= 0 || p.can.selective == nil || now < p.callUntil || next.Sub(now) > longestBulkWait {
		return false
	}
	p.smallFd, p.watchesSmall = p.can.selective.WatchSmall()
	p.arrivalsCanWait = p.watchesSmall
	return p.watchesSmall
}
