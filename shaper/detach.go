package shaper

import (
	"aqmd/packet"
	"aqmd/qdisc"
)

const (
	// orderlyBacklog is the most packets that are sent before traffic may bypass
	// the pump. That takes some milliseconds, for which the device's ring has room.
	orderlyBacklog = 4096
	// packetsPerLook is how many packets are sent between two checks for lateness. So many always fit in one batch.
	packetsPerLook = 64
)

// Detach sends on, unpaced, all that is held, and lets go of the port.
func (p *Pump) Detach(now Time) { p.DetachUntil(now, nil) }

// DetachUntil is Detach, but stops sending once late returns true. It drops the
// packets that are left then, counts them as failed writes, and returns how many.
// A nil late sets no deadline.
func (p *Pump) DetachUntil(now Time, late func() bool) (dropped qdisc.Packets) {
	if p.port == nil {
		return 0
	}
	if late == nil {
		late = func() bool { return false }
	}
	p.closeShortcut(now)
	p.watchEveryFrame()
	p.admitUnlocated(now, true)
	// A short backlog goes first, so that packets which bypass the pump do not
	// overtake it. Behind a long one they would be lost in the device's ring.
	if p.link.queue.Backlog().Packets <= orderlyBacklog {
		dropped += p.sendAll(late)
	}
	p.renew(0)
	dropped += p.sendAll(late)
	p.can.arrivals = nil // only an empty read is sure
	for more := true; more; {
		more, _ = p.receive(now) // a port that has failed has no more
		p.admitUnlocated(now, true)
		dropped += p.sendAll(late)
	}
	p.replayReceipts(now)
	p.port, p.can = nil, abilities{}
	return dropped
}

// sendAll empties the delay line and the queue, and returns how many packets it had no time for.
func (p *Pump) sendAll(late func() bool) (dropped qdisc.Packets) {
	p.sendUntil(&p.delayed, false, late)
	for next := p.delayed.Pop(); next != nil; next = p.delayed.Pop() {
		p.pool.Release(next)
		dropped++
	}
	queued := p.link.queue.Flush()
	p.sendUntil(&queued, true, late)
	for next := queued.Pop(); next != nil; next = queued.Pop() {
		p.link.queue.Unsend(next)
		dropped++
	}
	return dropped
}

func (p *Pump) sendUntil(packets *packet.List, justDequeued bool, late func() bool) {
	for packets.Head() != nil && !late() {
		for i := 0; i < packetsPerLook && packets.Head() != nil; i++ {
			p.send(packets.Pop(), justDequeued)
		}
		p.flush(justDequeued)
	}
}
