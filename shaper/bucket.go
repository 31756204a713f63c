package shaper

import (
	"time"

	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// Lease is how long steering trusts a silent loop. After that the kernel sends
// packets on by itself, so sending time older than this is spent and gone.
const Lease = 250 * time.Millisecond

// A bucket has one clock that pays for dropped packets and one that does not. In Linux's cake
// nothing bounds how far they part, so a flood after a long busy spell stops the link,
// and is paid for long after it ends.
const (
	// maxPause bounds how long dropped packets can hold the link up at a time.
	maxPause = 2 * time.Millisecond
	// maxDebt bounds what dropped packets leave to be paid.
	maxDebt = time.Second
)

// bucket is a token bucket whose tokens are nanoseconds. It keeps the time at
// which they reach zero, so that a late caller finds them all still there.
type bucket struct {
	pace units.Pace
	// credit is the most sending time that the bucket saves up while idle.
	credit time.Duration
	// empty is when the tokens reach zero, with both sent and discarded packets paid for.
	empty Time
	// failsafe runs at the floor's pace and ignores discarded packets. The link
	// is free at the earlier of the two, so that charging for a flood's drops
	// never takes it below that floor.
	failsafe Time
	floor    units.Pace
}

// fullBucket returns a bucket that has been idle for longer than any credit takes to earn.
func fullBucket(now Time) bucket {
	long := now.Add(-24 * time.Hour)
	return bucket{empty: long, failsafe: long}
}

// tune sets the bucket's rate. Its floor is the guaranteed rate plus two thirds of the
// rest, since Linux's cake never falls below two thirds of its rate in ingress mode.
func (b *bucket) tune(r, guaranteed qdisc.Rate, credit time.Duration) {
	b.pace = units.PaceOf(r)
	b.floor = units.PaceOf(r)
	b.credit = credit
	if r.Paced() && guaranteed < r {
		b.floor = units.PaceOf(r - (r-guaranteed)/3)
	}
}

func (b *bucket) freeAt() Time { return min(b.empty, b.failsafe) }

// endIdle discards the tokens that did not fit in the bucket.
func (b *bucket) endIdle(now Time) {
	full := now.Add(-b.credit)
	if b.empty < full {
		b.empty, b.failsafe = full, full
	}
	b.failsafe = max(b.failsafe, full)
}

func (b *bucket) charge(size qdisc.Bytes, now Time) {
	if oldest := now.Add(-b.credit - Lease); b.empty < oldest {
		b.empty, b.failsafe = oldest, oldest
	}
	start := b.freeAt()
	b.failsafe = min(b.failsafe, start.Add(maxPause)).Add(b.floor.Cost(size))
	b.empty = min(b.empty, start.Add(maxDebt)).Add(b.pace.Cost(size))
}

func (b *bucket) chargeDiscarded(size qdisc.Bytes) { b.empty = b.empty.Add(b.pace.Cost(size)) }

// rescale makes the rest of the packet on the line leave at the new rate.
func (b *bucket) rescale(from, to qdisc.Rate, now Time) {
	if from == to || b.freeAt() <= now {
		return
	}
	ratio := float64(from) / float64(to)
	b.empty = now.Add(time.Duration(float64(b.empty.Sub(now)) * ratio))
	b.failsafe = now.Add(time.Duration(float64(b.failsafe.Sub(now)) * ratio))
}

// ATM sends a cell for each atmPayload bytes, and PTM one byte more for each ptmPayload.
const (
	atmPayload = 48
	atmCell    = 53
	ptmPayload = 64
)

// wireSize returns what p costs on a line with the given framing.
func wireSize(f *qdisc.Framing, p *packet.Packet) qdisc.Bytes {
	size := p.Len
	if f.FromIP {
		size = p.NetworkLen()
	}
	size = max(size+f.Overhead, f.MPU, 1)
	switch f.Encoding {
	case qdisc.ATM:
		return (size + atmPayload - 1) / atmPayload * atmCell
	case qdisc.PTM:
		return size + (size+ptmPayload-1)/ptmPayload
	default:
		return size
	}
}
