package history

import (
	"cmp"
	"maps"
	"math/bits"
	"slices"
	"time"

	"aqmd/internal/quality"
	"aqmd/internal/quality/meter"
	"aqmd/packet"
)

// Lengths of time, in seconds.
const (
	minute = 60
	hour   = 60 * minute
)

const (
	// slotsPerPeriod is a minute's seconds, or an hour's minutes.
	slotsPerPeriod = 60
	// mostDeviceTroubles of one period are kept. Those of the whole home always are.
	mostDeviceTroubles = 8
	// lossUnit is the step in which a share is stored.
	lossUnit = 1e-4
)

// slots has a bit for each second of a minute, or for each minute of an hour.
type slots uint64

func (s slots) count() int { return bits.OnesCount64(uint64(s)) }

type subject struct {
	symptom   quality.Symptom
	direction packet.Direction
	device    accountID
}

// course is when a symptom showed, and how bad it was at worst.
type course struct {
	when  slots
	delay time.Duration
	loss  float64
}

func (c course) plus(other course) course {
	return course{when: c.when | other.when, delay: max(c.delay, other.delay), loss: max(c.loss, other.loss)}
}

// period is the quality of a minute or an hour.
type period struct {
	span
	// observed is when aqmd ran, and lineSeen when a queue on the line would have shown.
	observed, lineSeen slots
	// timed has the devices whose own network would have shown a queue.
	timed    accountSet
	figures  quality.Figures
	troubles map[subject]course
}

func newPeriod(s span) *period { return &period{span: s, troubles: map[subject]course{}} }

func (p *period) slotLength() int64 { return p.length / slotsPerPeriod }

func (p *period) slotAt(second int64) slots { return 1 << ((second - p.start) / p.slotLength()) }

// within returns for how many seconds between from and to some of the period's slots last.
func (p *period) within(s slots, from, to int64) (seconds int64) {
	for ; s != 0; s &= s - 1 {
		start := p.start + int64(bits.TrailingZeros64(uint64(s)))*p.slotLength()
		seconds += max(min(start+p.slotLength(), to)-max(start, from), 0)
	}
	return seconds
}

// add takes a period of the same length, or a minute of this hour. Of a minute it keeps what lasted long enough to count.
func (p *period) add(part *period) {
	fit := func(s slots, least time.Duration) slots {
		switch {
		case part.length == p.length:
			return s
		case time.Duration(s.count())*time.Second >= least:
			return p.slotAt(part.start)
		}
		return 0
	}
	p.observed |= fit(part.observed, time.Second)
	p.lineSeen |= fit(part.lineSeen, quality.LeastSeen)
	p.timed.addAll(&part.timed)
	p.figures = p.figures.Plus(part.figures)
	for about, c := range part.troubles {
		if c.when = fit(c.when, about.symptom.CountsFrom()); c.when != 0 {
			p.troubles[about] = p.troubles[about].plus(c)
		}
	}
}

// keep removes all mention of the other accounts. Their troubles stay, or that time would seem well.
func (p *period) keep(has func(accountID) bool) {
	for _, id := range p.timed.ids() {
		if !has(id) {
			p.timed.remove(id)
		}
	}
	for about, c := range p.troubles {
		if !has(about.device) {
			delete(p.troubles, about)
			about.device = others
			p.troubles[about] = p.troubles[about].plus(c)
		}
	}
}

// longestTroubles returns those that there is room for. A device that loses one no longer counts as timed, or it would seem well.
func (p *period) longestTroubles() (kept []subject, timed accountSet) {
	longestFirst := slices.SortedFunc(maps.Keys(p.troubles), func(a, b subject) int {
		return cmp.Or(cmp.Compare(p.troubles[b].when.count(), p.troubles[a].when.count()),
			cmp.Compare(a.symptom, b.symptom), cmp.Compare(a.direction, b.direction), cmp.Compare(a.device, b.device))
	})
	timed, room := p.timed, mostDeviceTroubles
	for _, about := range longestFirst {
		switch {
		case about.device == wholeLine:
			kept = append(kept, about)
		case room > 0:
			kept = append(kept, about)
			room--
		default:
			timed.remove(about.device)
		}
	}
	return kept, timed
}

func (p *period) appendTo(to []byte) []byte {
	troubles, timed := p.longestTroubles()
	return appendRecord(to, qualityKind, p.span, func(e *encoder) {
		e.bits(uint64(p.observed))
		e.bits(uint64(p.lineSeen))
		e.text(withoutZerosAtEnd(timed[:]))
		for _, d := range packet.Directions {
			for _, count := range []meter.Count{p.figures.Loss[d], p.figures.Calls[d]} {
				e.number(count.Packets)
				e.number(count.Lost)
			}
			e.delay(p.figures.Jitter[d])
			e.delay(p.figures.Queue[d])
			e.delay(p.figures.Wait[d])
		}
		for _, about := range troubles {
			e.number(int64(about.symptom))
			e.number(int64(about.direction))
			e.number(int64(about.device))
			e.bits(uint64(p.troubles[about].when))
			e.delay(p.troubles[about].delay)
			e.number(int64(p.troubles[about].loss/lossUnit + 0.5))
		}
	})
}

func (r record) period() *period {
	p, in := newPeriod(r.span), &r.fields
	p.observed = slots(in.bits())
	p.lineSeen = slots(in.bits())
	copy(p.timed[:], in.text())
	for _, d := range packet.Directions {
		for _, count := range []*meter.Count{&p.figures.Loss[d], &p.figures.Calls[d]} {
			count.Packets = in.number()
			count.Lost = in.number()
		}
		p.figures.Jitter[d] = in.delay()
		p.figures.Queue[d] = in.delay()
		p.figures.Wait[d] = in.delay()
	}
	for in.more() {
		about := subject{symptom: quality.Symptom(in.number()), direction: packet.Direction(in.number() % 2), device: accountID(in.number())}
		c := course{when: slots(in.bits()), delay: in.delay(), loss: float64(in.number()) * lossUnit}
		if about.device.isValid() {
			p.troubles[about] = c
		}
	}
	return p
}
