package detour

import (
	"math"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// What the port tells the kernel about which frames to send it.

// Renew has frames sent to the device until the given time on CLOCK_MONOTONIC. The time 0 ends the lease at once.
func (p *Port) Renew(until packet.Time) {
	// Every CPU that handles frames reads the lease, so it is written seldom.
	const grain = 4 * time.Millisecond
	if until != 0 {
		until = until.Add(-p.clockOffset)
	}
	if until < p.lease || until.Sub(p.lease) > grain {
		p.lease = until
		p.shared.Lease.Store(until)
	}
}

// NoBudget is the budget of a port that takes every frame, as a new one does.
const NoBudget Frames = math.MaxInt64

// SetBudget has only the next n frames take the detour. Those after them stay on their usual way.
func (p *Port) SetBudget(n Frames) {
	if n == NoBudget {
		p.shared.Budgeted.Store(0)
		return
	}
	p.shared.Budget.Store(int32(min(n, math.MaxInt32)))
	p.shared.Budgeted.Store(1)
}

// Police sets the rate that packets which cannot take the detour are held to. A new port has no such limit.
func (p *Port) Police(rate units.Rate) {
	p.shared.PoliceTimePerKiB.Store(uint32(min(rate.TimeFor(units.KiB), math.MaxUint32)))
}
