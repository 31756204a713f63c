// Package sim runs the daemon's own queue and shaper code in virtual time.
// The same input and seed give the same result, to the byte.
package sim

import (
	"io"
	"math/rand/v2"

	"aqmd/internal/sim/trace"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/shaper"
	"aqmd/units"
)

// MTU is the longest packet of the simulated link: Ethernet's 1500 bytes, without a link header.
const MTU units.Bytes = 1500

// Seed fixes every random choice of a run.
type Seed uint64

// Random returns one of the seed's independent sources.
func (s Seed) Random(stream uint64) *rand.Rand { return rand.New(rand.NewPCG(uint64(s), stream)) }

// Contender is one discipline to try.
type Contender struct {
	// Label is the discipline's words as the user typed them. It names the contender in tables and charts.
	Label string
	shaper.Settings
}

// link is a shaper.Link with a virtual clock. It holds each packet for its
// size over the rate, with no burst. A packet's tag is the index of its arrival.
type link struct {
	*shaper.Link
	contender Contender
	pool      *packet.Pool
	now       units.Time
	arrivals  uint64
	recorder  *recorder
	fates     *fateLog // nil if nobody wants them
	// delivered, if set, sees each packet as it starts to leave.
	delivered func(*packet.Packet)
}

func newLink(c Contender, seed Seed, start units.Time, fates io.Writer) *link {
	random := seed.Random(0)
	l := &link{contender: c, pool: packet.NewPool(packet.NewHasher(random)), now: start, fates: newFateLog(fates)}
	l.Link = shaper.NewLink(c.Settings, random, l.dropped, start)
	l.recorder = newRecorder(l.Queue(), start)
	return l
}

func (l *link) dropped(p *packet.Packet, _ qdisc.Reason) {
	l.fates.settle(p.Frame.Tag, fate{dropped: true})
	l.pool.Release(p)
}

// runUntil sends all that starts to leave by the given time.
func (l *link) runUntil(end units.Time) {
	for next := l.NextAt(); next <= end && next != units.Never; next = l.NextAt() {
		l.moveTo(next)
		p := l.Depart(l.now)
		if p == nil {
			continue
		}
		l.recorder.departed(l.now.Sub(p.Enqueued))
		l.fates.settle(p.Frame.Tag, fate{marked: p.Marked() && p.Frame.ECN() != packet.CE, depart: l.now})
		if l.delivered != nil {
			l.delivered(p)
		}
		l.pool.Release(p)
	}
}

func (l *link) moveTo(t units.Time) {
	if t > l.now {
		l.now = t
		l.recorder.moveTo(t)
	}
}

func (l *link) arrive(a trace.Arrival) {
	l.runUntil(a.Time)
	l.moveTo(a.Time)
	p := l.pool.Captured(packet.RawIP, a.Header, a.Size)
	p.Frame.Tag = a.Index
	l.arrivals++
	l.Arrive(p, l.now)
}

// finish lets the queue drain.
func (l *link) finish() (Result, error) {
	for l.Queue().Backlog().Packets > 0 {
		l.runUntil(l.NextAt())
	}
	end := l.now
	if free := l.NextAt(); free != units.Never {
		end = max(end, free) // the last packet is still on the line
	}
	result := Result{Contender: l.contender, Stats: l.Queue().Stats(l.now), Duration: end.Sub(l.recorder.start), recorder: l.recorder}
	return result, l.fates.flush()
}
