// Package snapshot is a daemon's state at one instant. The status, the pages and the metrics are all made
// from it. It is internal, so that it can grow without adding to what package metrics has promised.
package snapshot

import (
	"time"

	"aqmd/internal/autorate"
	"aqmd/internal/daemon/inside"
	"aqmd/internal/health"
	"aqmd/internal/quality"
	"aqmd/internal/quality/meter"
	"aqmd/metrics"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/shaper"
	"aqmd/units"
)

// Snapshot is all that is known of a daemon at one time.
type Snapshot struct {
	Time    time.Time
	Version string
	WAN     string
	// Trouble says why a direction is not being shaped, or is empty.
	Trouble string
	Reloads Reloads
	// PathRTT is the round-trip times between the shaper and the remote hosts.
	PathRTT units.Histogram
	// Directions has an entry for each direction that is shaped.
	Directions []Direction
	// These are indexed by packet.Direction.
	Usage [2]inside.Uses
	Calls [2]inside.Calls
	// These are filled in only for a reader. Receptions has an element for each packet.Direction.
	Home        *quality.Summary
	Receptions  map[CallEnds][2]Reception
	SilentCalls []CallEnds
}

// CallEnds is a device and a far host that have a call.
type CallEnds struct{ Device, Remote packet.Addr }

// Reception is how one direction of a call has reached aqmd.
type Reception struct {
	meter.Count
	Jitter time.Duration
}

// Plus returns the sum of the counts, and the larger jitter.
func (r Reception) Plus(other Reception) Reception {
	return Reception{Count: r.Count.Plus(other.Count), Jitter: max(r.Jitter, other.Jitter)}
}

// CallCount returns how many calls carry sound or pictures.
func (s *Snapshot) CallCount() int {
	calls := map[CallEnds]bool{}
	for _, halves := range s.Calls {
		for _, half := range halves {
			if half.HasMedia {
				calls[CallEnds{Device: half.Inside.Addr, Remote: half.Key.Src}] = true
			}
		}
	}
	return len(calls)
}

// Reloads counts how reading the settings again has gone.
type Reloads struct {
	Succeeded, Failed uint64
	// Error is why the last reload failed, or empty. It does not quote the settings.
	Error string
}

// Direction is the upload or the download.
type Direction struct {
	shaper.PumpStats
	Direction packet.Direction
	// Shaping is set while packets are being steered through the pump.
	Shaping bool
	// RingDrops counts the frames that the kernel dropped before they could be read.
	RingDrops uint64
	// Exempt is the traffic with exempt addresses, which passes by the queue.
	Exempt qdisc.Tally
	// PathQueue is the queueing beyond the shaper.
	PathQueue units.Histogram
	Problems  []health.Problem
	// Auto is nil unless the rate is automatic.
	Auto *autorate.State
}

// Direction returns the figures of direction d. They are all zero if d was not shaped.
func (s *Snapshot) Direction(d packet.Direction) *Direction {
	for i := range s.Directions {
		if s.Directions[i].Direction == d {
			return &s.Directions[i]
		}
	}
	return &Direction{Direction: d}
}

// Metrics returns the part that is exported. It names no device, unless a setting asks for that.
func (s *Snapshot) Metrics() metrics.Snapshot {
	m := metrics.Snapshot{
		Version: s.Version, WAN: s.WAN, Trouble: s.Trouble, PathRTT: s.PathRTT, Home: s.Home,
		Reloads: metrics.Reloads{Succeeded: s.Reloads.Succeeded, Failed: s.Reloads.Failed, Error: s.Reloads.Error},
	}
	for i := range s.Directions {
		d := &s.Directions[i]
		m.Directions = append(m.Directions, metrics.Direction{
			PumpStats: d.PumpStats, Direction: d.Direction, Shaping: d.Shaping, RingDrops: d.RingDrops,
			Exempt: d.Exempt, PathQueue: d.PathQueue, Problems: d.Problems, Auto: d.Auto,
		})
	}
	return m
}
