package autorate

import (
	"slices"
	"time"

	"aqmd/internal/autorate/pathdelay"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

const (
	// memory covers the longest queue through which an upload's capacity can be measured.
	memory = 5 * time.Second
	// shortSpan is the least time that a capacity is measured over. It takes in several time slots of a radio.
	shortSpan = 45 * time.Millisecond
	// shortBytes is the least traffic, so that one packet more or less is under a tenth of it.
	shortBytes = 12 * fullPacket
	// longSpan is the most time, beyond which a radio's capacity has moved.
	longSpan = 400 * time.Millisecond
)

// mark is the line's count at one time.
type mark struct {
	time units.Time
	qdisc.Tally
}

// gauge measures what the line carries.
type gauge struct {
	direction packet.Direction
	// history has the line's counts, offered those of the shaper's arrivals, and calls those of the calls among them.
	history, offered, calls []mark
	// standing is what the line had delivered, at times since its queue was last empty.
	standing []mark
	// queuedAt is when that queue was first seen.
	queuedAt units.Time
	// passed, delay and passive repeat the latest reading, and lastNews is when it came.
	passed, lastNews units.Time
	delay            time.Duration
	passive          bool
	// knownAt is when the queue was last known. gap is the time between the last two readings, if it was known all that time.
	knownAt, unknownAt units.Time
	gap                time.Duration
	// signals is the shaper's count of drops and marks, which last changed at signalled.
	signals   qdisc.Packets
	signalled units.Time
}

func forget(marks []mark, before units.Time, keep int) []mark {
	for len(marks) > keep && marks[1].time < before {
		marks = marks[1:]
	}
	return marks
}

func remember(marks []mark, latest mark) []mark {
	return forget(append(marks, latest), latest.time.Add(-memory), 1)
}

// record takes an observation, and reports whether its reading is news. A delay
// above floor shows that the line was never idle.
func (g *gauge) record(o Observation, floor time.Duration) (news bool) {
	g.history = remember(g.history, mark{o.Now, o.Line})
	g.offered = remember(g.offered, mark{o.Now, o.Offered})
	g.calls = remember(g.calls, mark{o.Now, qdisc.Tally{Bytes: o.Calls}})
	if o.Signals != g.signals {
		g.signals, g.signalled = o.Signals, o.Now
	}
	if o.Queue.Known {
		g.knownAt = o.Now
	} else {
		g.unknownAt = o.Now
	}
	if o.Queue.Known && o.Queue.Delay <= floor || !o.Queue.Known && g.mayHaveEmptied(o) {
		g.standing = g.standing[:0]
	}
	if !o.Queue.Known || o.Queue.Passed <= g.passed {
		return false
	}
	g.gap = 0
	if g.unknownAt < g.lastNews {
		g.gap = o.Now.Sub(g.lastNews)
	}
	g.passed, g.delay = o.Queue.Passed, o.Queue.Delay
	g.lastNews, g.passive = o.Now, o.Queue.Passive
	if len(g.standing) == 0 {
		g.queuedAt = o.Now
	}
	delivered := mark{g.left(o.Queue), countAt(g.history, g.passed)}
	if n := len(g.standing); o.Queue.Delay > floor && (n == 0 || delivered.time > g.standing[n-1].time) {
		const fewest = 8 // readings, however sparse they are
		g.standing = forget(append(g.standing, delivered), delivered.time.Add(-longSpan), fewest)
	}
	return true
}

// notePause forgets a queue that the traffic has paused long enough for, as a video does between two
// pictures. The line may have been idle then, so what it delivered is less than its capacity.
func (g *gauge) notePause(o Observation, threshold time.Duration) {
	const span = 8 * Step
	// On a slow line even packets that follow each other closely are far apart.
	spacing := units.RateOf(g.recent(o.Now, span).Bytes, span).TimeFor(fullPacket)
	// Half the delay will do, since readings are too few to tell at which point of a burst they met the queue.
	if o.Pause > max(o.Queue.Delay/2, threshold, spacing*3/2) {
		g.standing = g.standing[:0]
	}
}

// mayHaveEmptied reports whether the queue can have gone since the latest reading.
func (g *gauge) mayHaveEmptied(o Observation) bool {
	const (
		// longestGap is beyond the pace of the costliest probes.
		longestGap = 2 * time.Second
		moment     = 4 * Step
	)
	gap := o.Now.Sub(g.lastNews)
	if gap <= min(g.delay, longSpan) {
		return false // it cannot have gone in less than its own length
	}
	// A line with a queue delivers without a pause.
	lately := units.RateOf(g.recent(o.Now, moment).Bytes, moment)
	usually := units.RateOf(g.recent(o.Now, time.Second).Bytes, time.Second)
	return g.passive || gap > longestGap || lately <= usually/2
}

// left returns when a reading's packet left the line's queue. So had, by then,
// all that passed the WAN before it, whatever its protocol.
func (g *gauge) left(r pathdelay.Reading) units.Time {
	if g.direction == packet.Upload {
		return r.Passed.Add(r.Delay)
	}
	return r.Passed
}

// delivered returns the least that the line has delivered over a span that ends with a reading.
func (g *gauge) delivered(r pathdelay.Reading, span time.Duration) units.Rate {
	return units.RateOf(g.recent(r.Passed, span).Bytes, g.left(r).Sub(r.Passed)+span)
}

func countAt(marks []mark, t units.Time) qdisc.Tally {
	i, _ := slices.BinarySearchFunc(marks, t, func(m mark, t units.Time) int { return int(min(max(m.time-t, -1), 1)) })
	if i == 0 || i == len(marks) {
		return marks[min(i, len(marks)-1)].Tally
	}
	a, b := marks[i-1], marks[i]
	share := float64(t-a.time) / float64(b.time-a.time)
	between := b.Minus(a.Tally)
	return a.Plus(qdisc.Tally{Packets: qdisc.Packets(share * float64(between.Packets)), Bytes: units.Bytes(share * float64(between.Bytes))})
}

// recent returns what passed the WAN in the span before end.
func (g *gauge) recent(end units.Time, span time.Duration) qdisc.Tally {
	return countAt(g.history, end).Minus(countAt(g.history, end.Add(-span)))
}

// offeredRate returns the rate at which traffic reached the shaper in the span before end.
func (g *gauge) offeredRate(end units.Time, span time.Duration) units.Rate {
	return rateIn(g.offered, end, span)
}

func rateIn(marks []mark, end units.Time, span time.Duration) units.Rate {
	return units.RateOf(countAt(marks, end).Bytes-countAt(marks, end.Add(-span)).Bytes, span)
}

// signalling reports whether the shaper has just dropped or marked a packet.
func (g *gauge) signalling(now units.Time) bool { return now.Sub(g.signalled) < signalLasts }

// capacity returns the rate at which the line has delivered while its queue stood.
func (g *gauge) capacity() (units.Rate, bool) {
	if len(g.standing) < 2 {
		return 0, false
	}
	last := g.standing[len(g.standing)-1]
	since := func(m mark) units.Rate { return units.RateOf(last.Bytes-m.Bytes, last.time.Sub(m.time)) }
	long := since(g.standing[0])
	for _, m := range slices.Backward(g.standing) {
		if last.time.Sub(m.time) < shortSpan || last.Bytes-m.Bytes < shortBytes {
			continue
		}
		// The longer span is the more exact, unless the capacity has changed within it.
		if short := since(m); short < long.Scale(0.7) || short > long.Scale(1.4) {
			return short, true
		}
		return long, true
	}
	return long, g.stoodFor() > longSpan/2
}

// stoodFor returns the span over which a capacity can be measured. There must be one.
func (g *gauge) stoodFor() time.Duration {
	return g.standing[len(g.standing)-1].time.Sub(g.standing[0].time)
}

// queuedFor returns how long the readings have shown a queue without a break.
func (g *gauge) queuedFor() time.Duration { return g.lastNews.Sub(g.queuedAt) }
