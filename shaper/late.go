package shaper

import "time"

const (
	// leastStall is beyond the scheduler's time slices, and is a delay that people notice in a call.
	leastStall = 20 * time.Millisecond
	// staleAfter is how long later packets must have passed by, before those that the pump holds are useless.
	staleAfter = 100 * time.Millisecond
)

func (p *Pump) renew(until Time) {
	p.leaseEnd = until
	p.port.Renew(until)
}

// noteLateness comes before a turn that was due at the given time.
func (p *Pump) noteLateness(due, now Time) {
	late := now.Sub(due)
	if now < due || late < leastStall || p.port == nil {
		return
	}
	p.counts.Stalled += late
	if now.Sub(p.leaseEnd) > staleAfter {
		p.counts.Hangs++
		p.counts.HungFor += late
		p.dropStale(now)
	}
}

// dropStale drops what the pump holds, and what waits in the port. No new frame comes there until the lease is renewed.
func (p *Pump) dropStale(now Time) {
	p.closeShortcut(now)
	p.watchEveryFrame()
	for next := p.delayed.Pop(); next != nil; next = p.delayed.Pop() {
		p.pool.Release(next)
		p.counts.Stale++
	}
	for more := true; more; {
		more, _ = p.receive(now) // the turn finds out if the port has failed
		p.admitUnlocated(now, true)
		p.counts.Stale += p.link.queue.DropAll()
	}
}
