// Package compare measures the delay under someone else's load, with shaping and without. It is passive:
// it is handed what the line has done, and says when the rates should be lifted.
package compare

import (
	"time"

	"aqmd/packet"
	"aqmd/units"
)

const (
	// settleTime passes before a load is measured. It outlasts slow start, and the draining of a queue.
	settleTime = 1500 * time.Millisecond
	// The line's own queue grows slowly, so it is measured for longer. Both times fit into a speed test of ten seconds.
	shapedTime   = 2 * time.Second
	unshapedTime = 4 * time.Second
	// A speed test turns from one direction to the other within turnTime, and has done so after otherWait.
	turnTime  = 6 * time.Second
	otherWait = 25 * time.Second

	// A direction is loaded from fullShare of its rate, or while it queues for leastQueue on the line.
	fullShare  = 0.7
	leastQueue = 15 * time.Millisecond
	// Without a rate, it is loaded from keptShare of what it carried with one.
	keptShare = 0.5
)

// Sample is what the line has done in a fraction of a second.
type Sample struct {
	Length time.Duration `json:"length"`
	// Lifted is set if aqmd was not pacing.
	Lifted bool `json:"lifted"`
	// Directions is indexed by packet.Direction.
	Directions [2]Traffic `json:"directions"`
}

// Traffic is one direction's part.
type Traffic struct {
	// Rate is 0 for a direction that has none to lift.
	Rate       units.Rate `json:"rate"`
	Throughput units.Rate `json:"throughput"`
	// Bulk is set unless the packets are mostly acknowledgements.
	Bulk bool `json:"bulk"`
	// Wait is a light packet's in aqmd. Queue is the mean beyond it, if QueueKnown is set.
	Wait       time.Duration `json:"wait"`
	Queue      time.Duration `json:"queue"`
	QueueKnown bool          `json:"queue_known"`
}

// tally is the samples of one direction's load, with shaping or without.
type tally struct {
	length time.Duration
	bytes  units.Bytes
	// delays has those of the samples that showed one.
	delays []time.Duration
}

func (t *tally) throughput() units.Rate { return units.RateOf(t.bytes, t.length) }

type direction struct {
	shaped, unshaped tally
	// loadedFor is how long the present load has lasted, since the rates last changed.
	loadedFor time.Duration
	// idleFor is how long it has paused.
	idleFor time.Duration
	hasRate bool
}

func (d *direction) isDone() bool { return d.unshaped.length >= unshapedTime }

func (d *direction) isLoaded(t *Traffic, lifted bool) bool {
	if lifted {
		return t.Bulk && d.shaped.length > 0 && t.Throughput >= d.shaped.throughput().Scale(keptShare)
	}
	return t.Bulk && t.Rate != 0 && (t.Throughput >= t.Rate.Scale(fullShare) || t.Queue >= leastQueue)
}

// Comparison follows one speed test, or several. The zero Comparison is ready to use.
type Comparison struct {
	directions [2]direction
	lifted     bool
	// sinceFirst is the time since a direction was done.
	sinceFirst time.Duration
}

// Observe takes the next sample.
func (c *Comparison) Observe(s *Sample) {
	if c.directions[0].isDone() || c.directions[1].isDone() {
		c.sinceFirst += s.Length
	}
	for way := range c.directions {
		d := &c.directions[way]
		if s.Lifted != c.lifted {
			d.loadedFor = 0
		}
		d.observe(s, packet.Direction(way))
	}
	c.lifted = s.Lifted
}

func (d *direction) observe(s *Sample, way packet.Direction) {
	// longestDip is a sender's pause after a loss, and not the end of the load.
	const longestDip = 600 * time.Millisecond
	t := &s.Directions[way]
	d.hasRate = t.Rate != 0
	if !d.isLoaded(t, s.Lifted) {
		d.idleFor += s.Length
		if d.idleFor > longestDip {
			d.loadedFor = 0
		}
		return
	}
	d.idleFor = 0
	d.loadedFor += s.Length
	into := &d.shaped
	if s.Lifted {
		into = &d.unshaped
	}
	if d.loadedFor <= settleTime || d.isDone() {
		return
	}
	into.length += s.Length
	into.bytes += t.Throughput.BytesIn(s.Length)
	if t.QueueKnown {
		into.delays = append(into.delays, t.Queue+t.Wait)
	}
}

// WantsLift reports whether the rates should be lifted for the next sample.
func (c *Comparison) WantsLift() bool {
	const loadEnded = time.Second
	for i := range c.directions {
		if d := &c.directions[i]; d.shaped.length >= shapedTime && !d.isDone() && d.idleFor < loadEnded {
			return true
		}
	}
	return false
}

// Loaded reports whether a direction is under a load that is being measured.
func (c *Comparison) Loaded(way packet.Direction) bool {
	d := &c.directions[way]
	return d.loadedFor >= settleTime && !d.isDone()
}

// IsDone reports whether there is a result, and no other is to be expected.
func (c *Comparison) IsDone() bool {
	done, other := &c.directions[0], &c.directions[1]
	if !done.isDone() {
		done, other = other, done
	}
	if !done.isDone() {
		return false
	}
	loadHasEnded := min(done.idleFor, other.idleFor) > turnTime
	return other.isDone() || !other.hasRate || loadHasEnded || c.sinceFirst > otherWait && other.idleFor > 0
}
