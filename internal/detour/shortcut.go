package detour

import (
	"math"
	"time"

	"aqmd/internal/detour/bpf"
	"aqmd/packet"
	"aqmd/units"
)

// The port's side of the shortcut. A permit names the last frame that the port has read and
// the last that it has written. It is void once the kernel has diverted another, and until
// the written ones are back at the hook. So the shortcut never overtakes the detour.

// longestReturn is how long a written frame is waited for before it counts as lost.
const longestReturn = 100 * time.Millisecond

// keyFor returns one word that fits only while the kernel has numbered no later frame, and has seen so many frames return.
func keyFor(latest seq, returned bpf.Count) uint32 {
	return uint32(returned)<<bpf.KeyReturnedShift | bpf.KeyValid | uint32(latest)
}

// shortcut belongs to the goroutine that reads and writes.
type shortcut struct {
	// timePerKiB is that of the latest permit's rate, kept to save a division.
	rate       units.Rate
	timePerKiB time.Duration
	// lost is how many written frames never came back, and missingSince when more began to be missed, or 0.
	lost         bpf.Count
	missingSince time.Duration
	// latest is the receipt that was last taken. start holds the first bytes of its frame, with room for a VLAN tag.
	latest packet.Receipt
	start  [tagLen + bpf.ReceiptBytes]byte
}

// Permit has the kernel send frames on by itself, on the given terms, until one of them comes to the port.
// Call it only when every frame that was read has been written or dropped.
func (p *Port) Permit(terms packet.Permit) {
	s := &p.shortcut
	if terms.Rate != s.rate {
		s.setRate(terms.Rate)
	}
	if p.gaps.open() || s.timePerKiB > math.MaxUint32 {
		p.Revoke()
		return
	}
	permit := &p.shared.Permit
	permit.Until.Store(terms.Until.Add(-p.clockOffset))
	permit.FreeAt.Store(terms.FreeAt.Add(-p.clockOffset))
	permit.Credit.Store(uint32(min(max(terms.Credit, 0), math.MaxUint32)))
	permit.TimePerKiB.Store(uint32(s.timePerKiB))
	permit.Overhead.Store(uint32(max(terms.Overhead, 0)))
	permit.LeastSize.Store(uint32(max(terms.Least, 0)))
	ownMarks := uint32(0)
	if terms.OwnMarks {
		ownMarks = 1
	}
	permit.OwnMarks.Store(ownMarks)
	permit.Key.Store(keyFor(p.gaps.highest, p.expectedBack()))
}

func (s *shortcut) setRate(rate units.Rate) {
	s.rate, s.timePerKiB = rate, 0
	if rate.Paced() {
		s.timePerKiB = rate.TimeFor(units.KiB) + 1 // rounds up
	}
}

// expectedBack returns the kernel's count of returned frames as it will be once all that were written and not lost are back.
func (p *Port) expectedBack() bpf.Count {
	s := &p.shortcut
	written := bpf.Count(p.counters.written[0].Load() + p.counters.written[1].Load())
	away := written - bpf.Count(p.shared.Returned.Load())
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
func (p *Port) Revoke() { p.shared.Permit.Key.Store(0) }

// Receipt takes the oldest receipt, which is valid until the next call. It returns nil if there is none.
func (p *Port) Receipt() *packet.Receipt {
	taken := p.shared.Permit.ReceiptsTaken.Load()
	if taken == p.shared.ReceiptsWritten.Load() {
		return nil
	}
	noted := &p.shared.Receipts[taken%bpf.ReceiptSlots]
	copied := copy(p.shortcut.start[tagLen:], noted.Start[:min(noted.Length, bpf.ReceiptBytes)])
	start := restoreTag(noted.VLAN, p.shortcut.start[:tagLen+copied], p.link)
	r := &p.shortcut.latest
	r.Time = noted.Time.Add(p.clockOffset)
	r.Len = packet.Bytes(noted.Length) + packet.Bytes(len(start)-copied)
	r.Start = start
	r.Metadata = packet.Metadata{Mark: noted.Mark, Priority: noted.Priority, Hash: noted.Hash, Local: noted.Local, UploadDSCP: noted.UploadDSCP}
	p.shared.Permit.ReceiptsTaken.Store(taken + 1)
	return r
}
