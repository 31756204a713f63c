package detour

import (
	"fmt"
	"sync/atomic"

	"aqmd/internal/detour/bpf"
	"aqmd/packet"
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

func since(now, earlier bpf.Count) Frames { return Frames(now - earlier) }

// portCounters is the port's own counts, by round.
type portCounters struct {
	read, written [2]atomic.Uint32
	// reached is the round that the reader has got to: no frame of the one before waits in the ring.
	reached atomic.Uint32
}

func (c *portCounters) reach(round uint32) {
	if c.reached.Load() != round {
		c.reached.Store(round)
	}
}

func (c *portCounters) countRead(frameRound uint8, openRound uint32) {
	c.read[frameRound&1].Add(1)
	if uint32(frameRound) == openRound {
		c.reach(openRound)
	}
}

// totals is all the counts as they stood when one round was opened.
type totals struct {
	kernel        bpf.Counters
	read, written bpf.Count
	// These are of both rounds.
	allRead, ringDrops, refused bpf.Count
}

// NextRound returns the round that the call before closed, and closes the open one.
// Leave 100 ms or more between calls. It does neither, and returns false, while the
// reader has not caught up. It may run beside Read and Write.
func (p *Port) NextRound() (r Round, ready bool, err error) {
	open := p.shared.Round.Load()
	if p.counters.reached.Load() != open {
		return Round{}, false, nil
	}
	closed := 1 - open
	is, err := p.readTotals(closed)
	if err != nil {
		return Round{}, false, err
	}
	was := p.opened[closed]
	r = Round{
		Diverted: since(is.kernel.Diverted, was.kernel.Diverted),
		Read:     since(is.read, was.read),
		Written:  since(is.written, was.written),
		Returned: since(is.kernel.Returned, was.kernel.Returned),
		Refused:  since(is.refused, was.refused),
	}
	r.MostPieces = r.Diverted + since(is.kernel.ExtraSegments, was.kernel.ExtraSegments)
	// The device counts other drops along with those of its ring. If the ring was full, much has been read since.
	if since(is.allRead, was.allRead) >= RingFrames/2 {
		r.Overflowed = since(is.ringDrops, was.ringDrops)
	}
	p.opened[closed] = is
	p.shared.Round.Store(closed)
	return r, true, nil
}

func (p *Port) readTotals(round uint32) (totals, error) {
	kernel, err := p.readCounters(round)
	if err != nil {
		return totals{}, err
	}
	device, err := p.drops.Read(p.device.Index())
	if err != nil {
		return totals{}, err
	}
	t := totals{
		kernel:    kernel,
		read:      bpf.Count(p.counters.read[round].Load()),
		written:   bpf.Count(p.counters.written[round].Load()),
		allRead:   bpf.Count(p.counters.read[0].Load() + p.counters.read[1].Load()),
		ringDrops: bpf.Count(device.Sent),
		refused:   bpf.Count(device.Received),
	}
	if p.hook.direction == packet.Download {
		wan, err := p.drops.Read(p.hook.index)
		if err != nil {
			return totals{}, err
		}
		t.refused += bpf.Count(wan.Received)
	}
	return t, nil
}

func (p *Port) readCounters(round uint32) (total bpf.Counters, err error) {
	var perCPU []bpf.Counters
	if err := p.maps.Counters.Lookup(round, &perCPU); err != nil {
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

// RingDrops returns how many frames the kernel dropped because they were not read in time.
func (p *Port) RingDrops() (uint64, error) {
	device, err := p.drops.Read(p.device.Index())
	if err != nil {
		return 0, err
	}
	var overflowed bpf.Count
	for round := range uint32(2) {
		counts, err := p.readCounters(round)
		if err != nil {
			return 0, err
		}
		overflowed += counts.Overflowed
	}
	// The kernel's count wraps, and this one must not.
	p.overflowedMu.Lock()
	defer p.overflowedMu.Unlock()
	p.overflowed += uint64(max(int32(overflowed-bpf.Count(p.overflowed)), 0))
	return device.Sent + p.overflowed, nil
}
