package pathdelay

import (
	"time"

	"aqmd/internal/autorate/probe"
	"aqmd/packet"
	"aqmd/units"
)

// The timestamp in the answer to a handshake often is no clock's. A SYN cookie overwrites its low six bits,
// and its origin changes if a NAT picks another port for each probe, or another server answers each.

const (
	cookieBits packet.Serial = 1<<6 - 1

	// Each sound timestamp takes one off the doubt, and they are believed at none.
	// An honest clock repeats its low bits once in 64 times, so that counts less than a jump.
	repeatDoubt = 2
	jumpDoubt   = 4
	mostDoubt   = 8
)

// probedPath is the path of one kind of probe to one host.
type probedPath struct {
	path
	// stamped is the latest answer with a timestamp.
	stamped struct {
		stamp   packet.Serial
		arrived units.Time
		rtt     time.Duration
	}
	doubt int
}

// believesStamp takes an answer's timestamp, and reports whether it tells when the answer was sent.
func (p *probedPath) believesStamp(a probe.Answer) bool {
	before := p.stamped
	p.stamped.stamp, p.stamped.arrived, p.stamped.rtt = a.Stamp, a.Arrived, a.Arrived.Sub(a.Left)
	if before.arrived == 0 {
		return true // alone it tells nothing, and does no harm
	}
	// The way back cannot have changed by more than the queue that either round trip met.
	const rounding = 3 * time.Millisecond
	elapsed := a.Arrived.Sub(before.arrived)
	longest, shortest := max(before.rtt, p.stamped.rtt), min(before.rtt, p.stamped.rtt, p.roundTrip.value)
	most := longest - shortest + rounding + elapsed/time.Duration(clockDrift)
	ticks := int32(a.Stamp - before.stamp)
	errorAt := func(tick time.Duration) time.Duration { return (elapsed - time.Duration(ticks)*tick).Abs() }
	switch {
	case min(errorAt(time.Millisecond), errorAt(time.Microsecond)) > most:
		p.doubt = min(p.doubt+jumpDoubt, mostDoubt)
	case a.Stamp&cookieBits == before.stamp&cookieBits:
		p.doubt = min(p.doubt+repeatDoubt, mostDoubt)
	default:
		p.doubt = max(p.doubt-1, 0)
	}
	if p.doubt >= jumpDoubt {
		p.clock, p.oneWay = remoteClock{}, floor{}
	}
	return p.doubt == 0
}
