package qdisc

import (
	"aqmd/packet"
	"aqmd/units"
)

// hostMeter holds one host to its cap, in all tins together.
type hostMeter struct {
	meter
	host   packet.Hash
	shares int
}

// hostCap is a share's part in its host's cap.
type hostCap struct {
	// ceiling is nil without a cap.
	ceiling *hostMeter
	// A share that is at its cap is parked. parkedAt is then its index in the heap, plus 1.
	parkedAt    int
	parkedUntil Time
}

func (h *hostCap) parked() bool { return h.parkedAt != 0 }

func (h *hostCap) capped(now Time) bool { return h.ceiling != nil && h.ceiling.clock > now }

// wake discards what a share has saved up while it was idle.
func (h *hostCap) wake(now Time) {
	if h.ceiling != nil {
		h.ceiling.clock = max(h.ceiling.clock, now.Add(-classCredit))
	}
}

func (h *hostCap) spend(size Bytes, now Time) {
	if h.ceiling != nil {
		h.ceiling.charge(size, now)
	}
}

// hostCaps is the meters of all hosts that have a share.
type hostCaps struct {
	rate   Rate // 0 for no cap
	meters map[packet.Hash]*hostMeter
	// parked is a binary heap, with the share that may send soonest first.
	parked []*hostShare
}

func newHostCaps(rate Rate) hostCaps {
	return hostCaps{rate: rate, meters: map[packet.Hash]*hostMeter{}}
}

func (c *hostCaps) join(s *hostShare, host packet.Hash) {
	if c.rate == 0 {
		return
	}
	if c.meters[host] == nil {
		c.meters[host] = &hostMeter{meter: meter{pace: units.PaceOf(c.rate)}, host: host}
	}
	s.ceiling = c.meters[host]
	s.ceiling.shares++
}

func (c *hostCaps) leave(s *hostShare) {
	if s.ceiling == nil {
		return
	}
	s.ceiling.shares--
	if s.ceiling.shares == 0 {
		delete(c.meters, s.ceiling.host)
	}
}

func (c *hostCaps) firstParked() *hostShare {
	if len(c.parked) == 0 {
		return nil
	}
	return c.parked[0]
}

func (c *hostCaps) park(s *hostShare) {
	s.parkedUntil = s.ceiling.clock
	c.parked = append(c.parked, s)
	c.settle(s, len(c.parked)-1)
}

// unpark does nothing to a share that is not parked.
func (c *hostCaps) unpark(s *hostShare) {
	if !s.parked() {
		return
	}
	gap, end := s.parkedAt-1, len(c.parked)-1
	last := c.parked[end]
	c.parked[end] = nil
	c.parked = c.parked[:end]
	s.parkedAt = 0
	if last != s {
		c.settle(last, gap)
	}
}

// settle fills a gap in the heap with s, which rises or sinks from there to its place.
func (c *hostCaps) settle(s *hostShare, gap int) {
	for gap > 0 && c.parked[(gap-1)/2].parkedUntil > s.parkedUntil {
		parent := (gap - 1) / 2
		c.put(c.parked[parent], gap)
		gap = parent
	}
	for child := 2*gap + 1; child < len(c.parked); child = 2*gap + 1 {
		if child+1 < len(c.parked) && c.parked[child+1].parkedUntil < c.parked[child].parkedUntil {
			child++
		}
		if c.parked[child].parkedUntil >= s.parkedUntil {
			break
		}
		c.put(c.parked[child], gap)
		gap = child
	}
	c.put(s, gap)
}

func (c *hostCaps) put(s *hostShare, at int) {
	c.parked[at] = s
	s.parkedAt = at + 1
}
