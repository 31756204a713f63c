package tun

import (
	"math"
	"sync/atomic"
	"time"
	"unsafe"

	"aqmd/packet"
	"aqmd/units"
)

// The port's side of the shortcut. A permit names the last frame that the port has read and
// the last that it has written. It is void once the kernel has diverted another, and until
// the written ones are back at the hook. So the shortcut never overtakes the detour.

const (
	// receiptSlots lasts 30 ms at 100 Mbit/s. When all are taken, the next frame takes the detour and wakes the reader.
	receiptSlots = 256
	// receiptBytes holds Ethernet, two VLAN tags, PPPoE, IPv6 and a TCP header without its options.
	receiptBytes = 96
	receiptSize  = unsafe.Sizeof(receipt{})

	// longestReturn is how long a written frame is waited for before it counts as lost.
	longestReturn = 100 * time.Millisecond
)

// permit is a packet.Permit for the kernel. Times are on its clock, and durations in nanoseconds.
type permit struct {
	// key is from keyFor, or 0 for no permit.
	key atomic.Uint32
	// booked counts the receipts that the port has taken.
	booked        atomic.Uint32
	until, freeAt atomic.Int64
	// cost is what a KiB takes.
	credit, cost, overhead, least atomic.Uint32
	// refused is marksDiffer if such frames may not take the shortcut, or else 0.
	refused atomic.Uint32
	_       [cacheLine - 44]byte
}

const (
	keyValid         = 1 << 16
	keyReturnedShift = 17
)

// keyFor returns one word that fits only while the kernel has drawn no later ticket, and has seen so many frames return.
func keyFor(latest ticket, returned counter) uint32 {
	return uint32(returned)<<keyReturnedShift | keyValid | uint32(latest)
}

// receipt is what the kernel notes of a frame that takes the shortcut.
type receipt struct {
	time     packet.Time
	length   uint32
	mark     packet.Mark
	priority packet.Priority
	hash     packet.Hash
	// foreign is 0 for a frame of this host's own.
	foreign    uint8
	uploadDSCP packet.DSCP
	_          [2]byte
	tag        vlanTag
	start      [receiptBytes]byte
}

// shortcut belongs to the goroutine that reads and writes.
type shortcut struct {
	// lost is how many written frames never came back, and missingSince when more began to be missed, or 0.
	lost         counter
	missingSince time.Duration
	// latest is the receipt that was last taken. start holds the first bytes of its frame, with room for a VLAN tag.
	latest packet.Receipt
	start  [tagLen + receiptBytes]byte
}

// Permit has the kernel send frames on by itself, on the given terms, until one of them comes to the port.
// Call it only when every frame that was read has been written or dropped.
func (p *Port) Permit(terms packet.Permit) {
	var cost time.Duration
	if terms.Rate.Paced() {
		cost = terms.Rate.TimeFor(units.KiB) + 1 // rounds up
	}
	if p.gaps.open() || cost > math.MaxUint32 {
		p.Revoke()
		return
	}
	shared := &p.maps.shared.permit
	shared.until.Store(int64(terms.Until.Add(-p.clockOffset)))
	shared.freeAt.Store(int64(terms.FreeAt.Add(-p.clockOffset)))
	shared.credit.Store(uint32(min(max(terms.Credit, 0), math.MaxUint32)))
	shared.cost.Store(uint32(cost))
	shared.overhead.Store(uint32(max(terms.Overhead, 0)))
	shared.least.Store(uint32(max(terms.Least, 0)))
	refused := uint32(0)
	if terms.OwnMarks {
		refused = marksDiffer
	}
	shared.refused.Store(refused)
	shared.key.Store(keyFor(p.gaps.highest, p.expectedBack()))
}

// expectedBack returns the kernel's count of returned frames as it will be once all that were written and not lost are back.
func (p *Port) expectedBack() counter {
	s := &p.shortcut
	written := counter(p.books.written[0].Load() + p.books.written[1].Load())
	away := written - counter(p.maps.shared.returned.Load())
	switch {
	case int32(away-s.lost) <= 0:
		s.lost, s.missingSince = away, 0
	case s.missingSince == 0:
		s.missingSince = monotonic()
	case monotonic()-s.missingSince > longestReturn:
		s.lost, s.missingSince = away, 0
	}
	return written - s.lost
}

// Revoke ends the permit. A frame that is under way may still leave a receipt.
func (p *Port) Revoke() { p.maps.shared.permit.key.Store(0) }

// Receipt takes the oldest receipt, which is valid until the next call. It returns nil if there is none.
func (p *Port) Receipt() *packet.Receipt {
	shared := p.maps.shared
	booked := shared.permit.booked.Load()
	if booked == shared.receipted.Load() {
		return nil
	}
	noted := &shared.receipts[booked%receiptSlots]
	copied := copy(p.shortcut.start[tagLen:], noted.start[:min(noted.length, receiptBytes)])
	start := noted.tag.restore(p.shortcut.start[:tagLen+copied], p.link)
	r := &p.shortcut.latest
	r.Time = noted.time.Add(p.clockOffset)
	r.Len = packet.Bytes(noted.length) + packet.Bytes(len(start)-copied)
	r.Start = start
	r.Metadata = packet.Metadata{Mark: noted.mark, Priority: noted.priority, Hash: noted.hash, Local: noted.foreign == 0, UploadDSCP: noted.uploadDSCP}
	shared.permit.booked.Store(booked + 1)
	return r
}
