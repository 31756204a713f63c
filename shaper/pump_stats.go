package shaper

import (
	"time"

	"aqmd/qdisc"
)

// PumpStats is a pump at one instant.
type PumpStats struct {
	qdisc.Stats
	Rate qdisc.Rate
	// Buffers is the memory behind the packets in the queue and the delay line.
	Buffers qdisc.Bytes
	// ReceivedWire and SentWire count bytes as the line does, framing included.
	ReceivedWire, SentWire qdisc.Bytes
	// Reads and Writes count frames; with offloads each may stand for many packets.
	Reads, Writes uint64
	// Shortcuts counts the packets that were neither read nor written, since they took the shortcut.
	Shortcuts qdisc.Packets
	// WriteErrors counts the packets that the port refused.
	WriteErrors qdisc.Packets
	// Asleep is how long its loop had nothing to do. Waiting for a CPU does not count.
	Asleep time.Duration
	// Stalled is the sum of the times by which its loop was far too late, as for want of a CPU.
	Stalled time.Duration
	// Hangs counts how often its loop was so late that the lease ran out.
	Hangs uint64
	// HungFor is how long those lasted together, and Stale the packets that were dropped after them.
	HungFor time.Duration
	Stale   qdisc.Packets
}

// Wire returns the packets that have arrived and that have been sent, in bytes
// with framing, and the signals of congestion among them. It is cheaper than Stats.
func (p *Pump) Wire() (arrived, sent qdisc.Tally, signals qdisc.Packets) {
	c := p.link.queue.Counters()
	arrived = qdisc.Tally{Packets: c.Received.Packets, Bytes: p.link.arrivedWire}
	sent = qdisc.Tally{Packets: c.Sent.Packets, Bytes: p.counts.SentWire}
	return arrived, sent, c.Signals()
}

// Stats returns a consistent copy of the counters.
func (p *Pump) Stats(now Time) PumpStats {
	stats := p.counts
	stats.Stats = p.link.queue.Stats(now)
	stats.Rate = p.link.settings.Rate
	stats.Buffers = p.pool.Held()
	stats.ReceivedWire = p.link.arrivedWire
	return stats
}

// NoteSleep adds to the Asleep of the pump's stats. It is for a caller that turns the pump itself, in place of a Loop.
func (p *Pump) NoteSleep(d time.Duration) { p.counts.Asleep += d }
