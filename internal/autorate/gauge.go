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
	// A capacity is measured over at least shortSpan and shortBytes, and while it holds over up to longSpan.
	shortSpan, longSpan = 45 * time.Millisecond, 400 * time.Millisecond
	shortBytes          = 12 * 1514
)

// mark is the line's count at one time.
type mark struct {
	time units.Time
	qdisc.Tally
}

// gauge measures what the line carries.
type gauge struct {
	direction packet.Direction
	history   []mark
	// standing is what the line had delivered, at times since its queue was last empty.
	standing []mark
	// passed and delay are those of the latest reading, which came at lastNews.
	passed, lastNews units.Time
	delay            time.Duration
}

func forget(marks []mark, before units.Time, keep int) []mark {
	for len(marks) > keep && marks[1].time < before {
		marks = marks[1:]
	}
	return marks
}

// record takes an observation, and reports whether its reading is news. A delay
// above floor shows that the line was never idle.
func (g *gauge) record(o Observation, floor time.Duration) (news bool) {
	g.history = forget(append(g.history, mark{o.Now, o.Line}), o.Now.Add(-memory), 1)
	// Between sparse readings, a queue cannot have gone in less than its own length.
	if o.Queue.Known && o.Queue.Delay <= floor || !o.Queue.Known && o.Now.Sub(g.lastNews) > min(g.delay, longSpan) {
		g.standing = g.standing[:0]
	}
	if !o.Queue.Known || o.Queue.Passed <= g.passed {
		return false
	}
	g.passed, g.delay, g.lastNews = o.Queue.Passed, o.Queue.Delay, o.Now
	delivered := mark{g.left(o.Queue), g.countAt(g.passed)}
	if n := len(g.standing); o.Queue.Delay > floor && (n == 0 || delivered.time > g.standing[n-1].time) {
		const fewest = 8
		g.standing = forget(append(g.standing, delivered), delivered.time.Add(-longSpan), fewest)
	}
	return true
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

func (g *gauge) countAt(t units.Time) qdisc.Tally {
	i, _ := slices.BinarySearchFunc(g.history, t, func(m mark, t units.Time) int { return int(min(max(m.time-t, -1), 1)) })
	if i == 0 || i == len(g.history) {
		return g.history[min(i, len(g.history)-1)].Tally
	}
	a, b := g.history[i-1], g.history[i]
	share, between := float64(t-a.time)/float64(b.time-a.time), b.Minus(a.Tally)
	return a.Plus(qdisc.Tally{Packets: qdisc.Packets(share * float64(between.Packets)), Bytes: units.Bytes(share * float64(between.Bytes))})
}

// recent returns what passed the WAN in the span before end.
func (g *gauge) recent(end units.Time, span time.Duration) qdisc.Tally {
	return g.countAt(end).Minus(g.countAt(end.Add(-span)))
}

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
