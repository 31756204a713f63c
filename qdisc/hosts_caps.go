package qdisc

import (
	"time"

	"aqmd/packet"
)

// hostCeiling holds one host to its cap, in all tins together.
type hostCeiling struct {
	ceiling
	host   packet.Hash
	shares int
	// othersWaiting counts the host's shares that hold packets, apart from that of its calls.
	othersWaiting int
	// followed is the cap that the host's frames last brought, or 0. packetTime is that of a full packet at it.
	followed   Rate
	packetTime time.Duration
}

// follow takes the cap that a frame brings.
func (c *hostCeiling) follow(rate Rate, mtu Bytes) {
	if rate != c.followed {
		c.followed, c.packetTime = rate, rate.TimeFor(mtu)
		c.setRate(rate)
	}
}

// hostCeilings has the ceilings of all hosts that have a share.
type hostCeilings struct {
	rate   Rate
	byHost map[packet.Hash]*hostCeiling
}

// newHostCeilings returns nil for the rate 0, which stands for no cap.
func newHostCeilings(rate Rate) *hostCeilings {
	if rate == 0 {
		return nil
	}
	return &hostCeilings{rate: rate, byHost: map[packet.Hash]*hostCeiling{}}
}

func (c *hostCeilings) setRate(rate Rate) {
	if rate == c.rate {
		return
	}
	c.rate = rate
	for _, h := range c.byHost {
		h.setRate(rate)
	}
}

func (c *hostCeilings) join(s *hostShare, host packet.Hash) {
	if c == nil {
		return
	}
	if c.byHost[host] == nil {
		c.byHost[host] = &hostCeiling{host: host}
		c.byHost[host].setRate(c.rate)
	}
	s.ceiling = c.byHost[host]
	s.ceiling.shares++
}

func (c *hostCeilings) leave(s *hostShare) {
	if s.ceiling == nil {
		return
	}
	s.ceiling.shares--
	if s.ceiling.shares == 0 {
		delete(c.byHost, s.ceiling.host)
	}
}

// hostCap is a share's part in its host's cap.
type hostCap struct {
	// ceiling is nil without a cap.
	ceiling *hostCeiling
	ofCalls bool
	// A share that is at its cap is parked. parkedAt is then its index in the heap, plus 1.
	parkedAt    int
	parkedUntil Time
}

func (h *hostCap) parked() bool { return h.parkedAt != 0 }

func (h *hostCap) callsBesideOthers() bool { return h.ofCalls && h.ceiling.othersWaiting > 0 }

// readyAt needs a ceiling.
func (h *hostCap) readyAt() Time { return h.ceiling.readyAt(h.callsBesideOthers()) }

func (h *hostCap) capped(now Time) bool { return h.ceiling != nil && h.readyAt() > now }

// wake discards what a share has saved up while it was idle.
func (h *hostCap) wake(now Time) {
	if h.ceiling != nil {
		h.ceiling.all.wake(now)
	}
}

// noteWaiting takes 1 when the share gets its first packet, and -1 when it loses its last.
func (h *hostCap) noteWaiting(change int) {
	if h.ceiling != nil && !h.ofCalls {
		h.ceiling.othersWaiting += change
	}
}

func (h *hostCap) spend(size Bytes, now Time) {
	if h.ceiling != nil {
		h.ceiling.charge(size, h.callsBesideOthers(), now)
	}
}

// hostCaps is the shares that are at their caps.
type hostCaps struct {
	// parked is a binary heap, with the share that may send soonest first.
	parked []*hostShare
}

func (c *hostCaps) firstParked() *hostShare {
	if len(c.parked) == 0 {
		return nil
	}
	return c.parked[0]
}

func (c *hostCaps) park(s *hostShare) {
	s.parkedUntil = s.readyAt()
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
