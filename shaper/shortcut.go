package shaper

import (
	"time"

	"aqmd/internal/sched"
	"aqmd/packet"
	"aqmd/qdisc"
)

const (
	// permitLife is how long after its last frame the port may be gone around. So a few frames
	// each second take the detour, and a fault in it is found before the line is full.
	permitLife = 100 * time.Millisecond
	// receiptsEvery is how often receipts are replayed while they come. It keeps the work that
	// a frame may have to wait for short, at 100 Mbit/s that of about 80 receipts.
	receiptsEvery = sched.LongestRawSleep
	// receiptsPerTurn bounds how long a flood through the shortcut can hold a turn.
	receiptsPerTurn = 1024
	// worthJoining is how many frames a write must stand for, on average, for the shortcut to pause.
	worthJoining = 8
	// joiningPause outlasts the gaps in a dense stream.
	joiningPause = 10 * time.Millisecond
)

// shortcut is a pump's dealings with a ShortcutPort.
type shortcut struct {
	// allowed is the setting, and open is set while the port has a permit.
	allowed, open bool
	// pausedUntil is when a permit may be given again.
	pausedUntil Time
}

// weighJoining pauses the shortcut after a turn that has sent on many frames in few writes. Such a stream
// is better off on the detour, after which it crosses the rest of the kernel in large packets.
func (p *Pump) weighJoining(reads, writes uint64, now Time) {
	if writes > 0 && reads >= worthJoining*writes && p.link.empty() {
		p.shortcut.pausedUntil = now.Add(joiningPause)
	}
}

// closeShortcut leaves the link as if the loop had handled all that has taken the shortcut.
func (p *Pump) closeShortcut(now Time) {
	if !p.shortcut.open {
		return
	}
	p.shortcut.open = false
	p.can.shortcut.Revoke()
	p.replayReceipts(now)
	p.link.Depart(p.advance(now, now)) // the loop has not woken for the link to find its queue empty
}

// offerShortcut opens the shortcut if the pump holds nothing, and would send a lone packet at once and unchanged.
func (p *Pump) offerShortcut(now Time) {
	s := &p.shortcut
	if p.can.shortcut == nil || !s.allowed || now < s.pausedUntil || p.delay > 0 || p.delayed.Head() != nil || p.unlocated.any() || !p.link.passesLone() {
		p.closeShortcut(now)
		return
	}
	permit := p.link.permit()
	permit.Until = p.readAt.Add(permitLife)
	permit.OwnMarks = p.ownMarks
	p.can.shortcut.Permit(permit)
	s.open = true
}

// replayReceipts runs the frames that took the shortcut through the link, each at its own time.
// That leaves the counters, the discipline and the bucket as if the frames had been read.
// It reports whether there were any.
func (p *Pump) replayReceipts(now Time) (replayed bool) {
	// A receipt that comes late waits until the queue would hand it straight back. Else it could be taken for a packet to send.
	if p.can.shortcut == nil || !p.link.passesLone() {
		return false
	}
	for range receiptsPerTurn {
		receipt := p.can.shortcut.Receipt()
		if receipt == nil {
			break
		}
		replayed = true
		at := p.advance(receipt.Time, now)
		var standIn packet.List
		standIn.Push(p.pool.Captured(p.linkKind, receipt.Start, receipt.Len))
		standIn.Head().Frame.Metadata = receipt.Metadata
		p.identify(&standIn, at)
		p.counts.Shortcuts++
		if sent := p.link.pass(standIn.Pop(), at); sent != nil {
			p.countSent(sent, at)
			p.pool.Release(sent)
		}
	}
	return replayed
}

func (l *Link) empty() bool { return l.queue.Backlog().Packets == 0 }

// passesLone reports whether the next packet would leave unchanged as soon as the link is free.
func (l *Link) passesLone() bool {
	return l.empty() && l.settings.Schedule == nil && l.settings.Qdisc.Link.PeakRate == 0 && l.queue.PassesLone()
}

// permit returns terms that let no frame through sooner than the link would.
func (l *Link) permit() packet.Permit {
	framing := &l.settings.Framing
	p := packet.Permit{
		FreeAt: max(l.bucket.empty, l.bucket.failsafe), Credit: l.bucket.credit,
		Rate: l.settings.Rate, Overhead: max(framing.Overhead, 0), Least: framing.MPU,
	}
	// An encoding rounds a frame up to whole blocks, and sends more bytes than each block holds.
	var holds, sends qdisc.Bytes
	switch framing.Encoding {
	case qdisc.ATM:
		holds, sends = atmPayload, atmCell
	case qdisc.PTM:
		holds, sends = ptmPayload, ptmPayload+1
	default:
		return p
	}
	p.Overhead += holds - 1
	p.Least += holds - 1
	if p.Rate.Paced() {
		p.Rate = max(p.Rate/qdisc.Rate(sends), 1) * qdisc.Rate(holds)
	}
	return p
}

// pass takes over a packet that has already left, into an empty queue and out again.
// It returns the packet, or nil if the discipline has broken its word and dropped it.
func (l *Link) pass(p *packet.Packet, at Time) *packet.Packet {
	l.Depart(at) // a link that has become free starts to be idle
	l.Arrive(p, at)
	sent := l.queue.Dequeue(at)
	if sent != nil {
		l.bucket.charge(sent.Wire, at)
	}
	return sent
}
