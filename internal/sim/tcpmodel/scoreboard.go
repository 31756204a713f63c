package tcpmodel

import (
	"time"

	"aqmd/units"
)

// place is where the sender believes a segment to be.
type place uint8

const (
	inFlight place = iota
	lost
	arrived
)

type record struct {
	// sentAt is the time of the latest transmission.
	sentAt  units.Time
	place   place
	wasLost bool
}

type transmission struct {
	seq    Seq
	sentAt units.Time
}

// scoreboard is what the sender knows of each segment that is not yet acknowledged in order.
type scoreboard struct {
	// records runs from the segment oldest on.
	oldest  Seq
	records []record
	// sent is in the order of sending, and toRepeat in that of loss. Both may hold segments that have since arrived.
	sent     []transmission
	toRepeat []Seq
	// flying counts the records in flight, sacked those that have arrived, and holes those that were lost and have not.
	flying, sacked, holes int
}

func (b *scoreboard) next() Seq { return b.oldest + Seq(len(b.records)) }

// is reports whether a segment is still on the board, in the given place.
func (b *scoreboard) is(seq Seq, p place) bool {
	return seq >= b.oldest && b.records[seq-b.oldest].place == p
}

// noteSent takes the next segment, or one from takeLost.
func (b *scoreboard) noteSent(seq Seq, at units.Time) {
	if seq == b.next() {
		b.records = append(b.records, record{})
	}
	r := &b.records[seq-b.oldest]
	r.place = inFlight
	r.sentAt = at
	b.flying++
	b.sent = append(b.sent, transmission{seq: seq, sentAt: at})
}

// takeLost returns a segment to send again.
func (b *scoreboard) takeLost() (Seq, bool) {
	for len(b.toRepeat) > 0 {
		seq := b.toRepeat[0]
		b.toRepeat = b.toRepeat[1:]
		if b.is(seq, lost) {
			return seq, true
		}
	}
	return 0, false
}

// acknowledge returns how many segments are newly known to have arrived.
func (b *scoreboard) acknowledge(a *ack) (delivered int) {
	delivered = b.deliver(a.latest)
	for b.oldest < a.next {
		delivered += b.deliver(b.oldest)
		b.records = b.records[1:]
		b.oldest++
		b.sacked--
	}
	return delivered
}

func (b *scoreboard) deliver(seq Seq) int {
	if seq < b.oldest || b.is(seq, arrived) {
		return 0
	}
	r := &b.records[seq-b.oldest]
	if r.place == inFlight {
		b.flying--
	}
	if r.wasLost {
		b.holes--
	}
	r.place = arrived
	b.sacked++
	return 1
}

// findLosses takes for lost what was sent before a time, and has been in flight for longer than patience.
// It returns their number, and when the next may follow.
func (b *scoreboard) findLosses(before units.Time, patience time.Duration, now units.Time) (found int, again units.Time) {
	for ; len(b.sent) > 0 && b.sent[0].sentAt < before; b.sent = b.sent[1:] {
		t := b.sent[0]
		if !b.is(t.seq, inFlight) || b.records[t.seq-b.oldest].sentAt != t.sentAt {
			continue
		}
		if deadline := t.sentAt.Add(patience); deadline > now {
			return found, deadline
		}
		b.lose(t.seq)
		found++
	}
	return found, units.Never
}

// loseAll takes all that has not arrived for lost, to be repeated in order.
func (b *scoreboard) loseAll() {
	b.sent = nil
	b.toRepeat = nil
	for seq := b.oldest; seq < b.next(); seq++ {
		if !b.is(seq, arrived) {
			b.lose(seq)
		}
	}
}

func (b *scoreboard) lose(seq Seq) {
	r := &b.records[seq-b.oldest]
	if r.place == inFlight {
		b.flying--
	}
	if !r.wasLost {
		b.holes++
	}
	r.place = lost
	r.wasLost = true
	b.toRepeat = append(b.toRepeat, seq)
}
