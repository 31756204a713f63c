package qdisc

import (
	"math/bits"

	"aqmd/packet"
	"aqmd/units"
)

// tinSet is the part of cake that does not depend on how a tin keeps its flows.
type tinSet struct {
	cakeSettings
	q    *Queue
	tins []*tin

	paced   bool
	current int // the tin whose turn it is on an unpaced link
	// limit is the most memory that stored packets may be charged, and peak the most that they have been.
	limit, peak Bytes
}

func newTinSet(s *cakeSettings, q *Queue) tinSet {
	c := tinSet{cakeSettings: *s, q: q, tins: make([]*tin, len(s.mode.tins))}
	for i, plan := range s.mode.tins {
		c.tins[i] = &tin{Tin: Tin{Name: plan.name}, plan: plan}
	}
	c.rateChanged()
	return c
}

func (c *tinSet) rateChanged() {
	line := c.q.env.Line
	c.paced = line.Rate.Paced() && !c.q.sharesLine
	c.limit = c.capacity(line)
	if c.q.each > 0 {
		line.Rate = min(line.Rate, c.q.each) // no flow can have more
	}
	if c.q.yields && c.mode != callsMode && line.Rate.Paced() {
		line.Rate = max(line.Rate/(normalRatio+1), units.MinRate) // like the bulk tin, it must do with that
	}
	for i := range c.tins {
		c.tins[i].tune(line, c.rtt)
	}
}

// classify returns the index of p's tin.
func (c *tinSet) classify(p *packet.Packet) int {
	const networkControl packet.DSCP = 56 // CS7, which Linux's cake gives ARP too
	dscp := p.Frame.TrustedDSCP()
	if p.Frame.Control == packet.ARP {
		dscp = networkControl
	}
	if c.wash {
		p.Wash()
	}
	if marked := p.Frame.Metadata.Mark & c.markMask; marked != 0 {
		number := marked >> bits.TrailingZeros32(uint32(c.markMask))
		if number <= packet.Mark(len(c.tins)) {
			return c.mode.numbered(int(number))
		}
	}
	return int(c.mode.tinOf[dscp])
}

// chooseTin returns the index of the tin to serve. One must be active.
func (c *tinSet) chooseTin(now Time) int {
	if c.paced {
		best := -1
		for i := range c.tins {
			if t := c.tins[i]; t.active() && (best < 0 || t.clock <= now || t.clock <= c.tins[best].clock) {
				best = i
			}
		}
		return best
	}
	for {
		t := c.tins[c.current]
		if t.active() && t.deficit >= 0 {
			return c.current
		}
		if t.deficit <= 0 {
			t.deficit += t.plan.weight
		}
		c.current++
		if c.current == len(c.tins) {
			c.current = 0
		}
	}
}

func (c *tinSet) reportTins(memory Bytes, stats *Stats) {
	sparseFlows, bulkFlows := 0, 0
	for _, live := range c.tins {
		t := live.snapshot()
		stats.Tins = append(stats.Tins, t)
		sparseFlows += t.SparseFlows
		bulkFlows += t.BulkFlows
	}
	stats.set(NewFlows, float64(sparseFlows))
	stats.set(OldFlows, float64(bulkFlows))
	stats.set(MemoryUsed, float64(memory))
	stats.set(MemoryPeak, float64(c.peak))
	stats.set(MemoryLimit, float64(c.limit))
}
