package tun

import (
	"fmt"
	"math"
	"sync/atomic"
	"unsafe"

	"github.com/vishvananda/netlink"

	"aqmd/packet"
	"aqmd/units"
)

// The kernel and the port each count frames in one of two rounds, and a frame
// carries its round with it. Once a round has been closed for a moment, none of
// its frames is still under way, so both sides' counts must agree exactly.

// Frames is a count of frames.
type Frames int64

// Round is what passed a port between two calls of NextRound.
type Round struct {
	// Diverted frames left the WAN's hook for the device. The kernel may have cut them into up to MostPieces.
	Diverted, MostPieces Frames
	// Read frames reached the port.
	Read Frames
	// Overflowed frames were dropped at about that time because the port did not read them soon enough.
	Overflowed Frames
	// Written frames left the port, and Returned frames were seen back at the WAN's hook.
	Written, Returned Frames
	// Refused frames were dropped at about that time because the WAN was down or the kernel's backlog was full.
	Refused Frames
}

// Vanished returns how many frames were lost for no known reason on the way to the port, and on the way back.
func (r Round) Vanished() (wayIn, wayBack Frames) {
	return max(r.Diverted-r.Read-r.Overflowed, 0), max(r.Written-r.Returned-r.Refused, 0)
}

// Surplus returns how many more frames arrived than were sent, on the way to the port and on the way back.
func (r Round) Surplus() (wayIn, wayBack Frames) {
	return max(r.Read-r.MostPieces, 0), max(r.Returned-r.Written, 0)
}

// counter is a count that wraps.
type counter uint32

func (c counter) since(earlier counter) Frames { return Frames(c - earlier) }

// kernelCounts is what the divert program counts, for each round and CPU.
type kernelCounts struct {
	Diverted counter
	// ExtraSegments is how many more frames cutting the large ones can give.
	ExtraSegments counter
	// Overflowed frames found no free slot.
	Overflowed counter
	Returned   counter
}

const (
	countsDiverted      = int16(unsafe.Offsetof(kernelCounts{}.Diverted))
	countsExtraSegments = int16(unsafe.Offsetof(kernelCounts{}.ExtraSegments))
	countsOverflowed    = int16(unsafe.Offsetof(kernelCounts{}.Overflowed))
	countsReturned      = int16(unsafe.Offsetof(kernelCounts{}.Returned))
)

// books is the port's own counts, by round.
type books struct {
	read, written [2]atomic.Uint32
	// reached is the round that the reader has got to: no frame of the one before waits in the ring.
	reached atomic.Uint32
}

func (b *books) reach(round uint32) {
	if b.reached.Load() != round {
		b.reached.Store(round)
	}
}

func (b *books) countRead(frameRound uint8, openRound uint32) {
	b.read[frameRound&1].Add(1)
	if uint32(frameRound) == openRound {
		b.reach(openRound)
	}
}

// ledger is all the counts as they stood when one round was opened.
type ledger struct {
	kernel        kernelCounts
	read, written counter
	// These are of both rounds.
	allRead, ringDrops, refused counter
}

// NextRound returns the round that the call before closed, and closes the open one.
// Leave 100 ms or more between calls. It does neither, and returns false, while the
// reader has not caught up. It may run beside Read and Write.
func (p *Port) NextRound() (r Round, ready bool, err error) {
	open := p.maps.shared.round.Load()
	if p.books.reached.Load() != open {
		return Round{}, false, nil
	}
	closed := 1 - open
	is, err := p.readLedger(closed)
	if err != nil {
		return Round{}, false, err
	}
	was := p.opened[closed]
	r = Round{
		Diverted: is.kernel.Diverted.since(was.kernel.Diverted),
		Read:     is.read.since(was.read),
		Written:  is.written.since(was.written),
		Returned: is.kernel.Returned.since(was.kernel.Returned),
		Refused:  is.refused.since(was.refused),
	}
	r.MostPieces = r.Diverted + is.kernel.ExtraSegments.since(was.kernel.ExtraSegments)
	// The device counts other drops along with those of its ring. If the ring was full, much has been read since.
	if is.allRead.since(was.allRead) >= ringFrames/2 {
		r.Overflowed = is.ringDrops.since(was.ringDrops)
	}
	p.opened[closed] = is
	p.maps.shared.round.Store(closed)
	return r, true, nil
}

func (p *Port) readLedger(round uint32) (ledger, error) {
	kernel, err := p.maps.readCounts(round)
	if err != nil {
		return ledger{}, err
	}
	device, err := p.statisticsOf(p.index)
	if err != nil {
		return ledger{}, err
	}
	l := ledger{
		kernel:    kernel,
		read:      counter(p.books.read[round].Load()),
		written:   counter(p.books.written[round].Load()),
		allRead:   counter(p.books.read[0].Load() + p.books.read[1].Load()),
		ringDrops: counter(device.TxDropped),
		refused:   counter(device.RxDropped),
	}
	if p.wan.direction == packet.Download {
		wan, err := p.statisticsOf(p.wan.index)
		if err != nil {
			return ledger{}, err
		}
		l.refused += counter(wan.RxDropped)
	}
	return l, nil
}

func (m *portMaps) readCounts(round uint32) (total kernelCounts, err error) {
	var perCPU []kernelCounts
	if err := m.counts.Lookup(round, &perCPU); err != nil {
		return total, fmt.Errorf("read the eBPF program's counts: %w", err)
	}
	for _, c := range perCPU {
		total.Diverted += c.Diverted
		total.ExtraSegments += c.ExtraSegments
		total.Overflowed += c.Overflowed
		total.Returned += c.Returned
	}
	return total, nil
}

func (p *Port) statisticsOf(index int) (*netlink.LinkStatistics, error) {
	link, err := p.links.LinkByIndex(index)
	if err != nil {
		return nil, fmt.Errorf("read an interface's counters: %w", err)
	}
	return link.Attrs().Statistics, nil
}

// RingDrops returns how many frames the kernel dropped because they were not read in time.
func (p *Port) RingDrops() (uint64, error) {
	device, err := p.statisticsOf(p.index)
	if err != nil {
		return 0, err
	}
	var overflowed counter
	for round := range uint32(2) {
		counts, err := p.maps.readCounts(round)
		if err != nil {
			return 0, err
		}
		overflowed += counts.Overflowed
	}
	// The kernel's count wraps, and this one must not.
	for {
		before := p.overflowed.Load()
		total := before + uint64(max(int32(overflowed-counter(before)), 0))
		if p.overflowed.CompareAndSwap(before, total) {
			return device.TxDropped + total, nil
		}
	}
}

// Unrationed is the ration of a port that takes every frame, as a new one does.
const Unrationed Frames = math.MaxInt64

// Ration has only the next n frames take the detour. Those after them stay on their usual way.
func (p *Port) Ration(n Frames) {
	shared := p.maps.shared
	if n == Unrationed {
		shared.rationed.Store(0)
		return
	}
	shared.ration.Store(int32(min(n, math.MaxInt32)))
	shared.rationed.Store(1)
}

// Police sets the rate that packets which cannot take the detour are held to. A new port has no such limit.
func (p *Port) Police(rate units.Rate) {
	cost := uint32(0)
	if rate > 0 && rate.Paced() {
		cost = uint32(min(rate.TimeFor(units.KiB), math.MaxUint32))
	}
	p.maps.shared.policeCost.Store(cost)
}
