package qdisc

import (
	"time"

	"aqmd/packet"
	"aqmd/units"
)

const (
	// multicastShare gives multicast one part in 2 of the link before anything else.
	multicastShare = 2
	// multicastWait is the longest wait at that rate. It has room for the burst of a full picture, and a player buffers more.
	multicastWait = 250 * time.Millisecond
	// leastMulticast and mostMulticast bound the lane's memory on slow and on fast links.
	leastMulticast = 64 * units.KiB
	mostMulticast  = 8 * units.MiB
)

// multicastLane takes multicast past the discipline. Such a stream cannot slow down, so a drop
// would signal nothing. Beyond its share it keeps its order, and gets what others leave.
type multicastLane struct {
	single
	share meter
	limit Bytes
}

func (m *multicastLane) tune(line Line) {
	m.share.pace = units.PaceOf(Unlimited)
	m.limit = mostMulticast
	if line.Rate.Paced() {
		rate := max(line.Rate/multicastShare, units.MinRate)
		m.share.pace = units.PaceOf(rate)
		m.limit = min(max(memoryFor(rate.BytesIn(multicastWait), line), leastMulticast), mostMulticast)
	}
}

func (m *multicastLane) store(p *packet.Packet, now Time) Reason {
	if m.Packets == 0 {
		m.share.wake(now)
	} else if m.memory+memoryCost(p.Len) > m.limit {
		return Overlimit
	}
	m.push(p)
	return accepted
}

// due reports whether a packet waits that is within the share.
func (m *multicastLane) due(now Time) bool { return m.Packets > 0 && m.share.clock <= now }

func (m *multicastLane) serveFirst(now Time) *packet.Packet {
	p := m.pop()
	m.share.charge(p.Wire, now)
	return p
}
