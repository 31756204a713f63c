package tcpmodel

import (
	"time"

	"aqmd/packet"
	"aqmd/units"
)

const (
	// ackDelay is how long a lone segment waits for a second one.
	ackDelay = 40 * time.Millisecond
	// quickAcks is how many segments are acknowledged one by one at the start, and after a silence of minTimeout.
	quickAcks = 16
	// quickAcksAfterMark is the same after the first mark of a congestion.
	quickAcksAfterMark = 2
)

// ack is an acknowledgement.
type ack struct {
	arrives units.Time
	// next is the first segment that the receiver lacks.
	next Seq
	// latest is the last segment that came, as SACK and timestamps tell it.
	latest       Seq
	latestSentAt units.Time
	// firstSentAt is of the first segment since the previous acknowledgement.
	firstSentAt units.Time
	// segments counts those since the previous acknowledgement, and marked those of them that had CE.
	segments, marked int
	// echo is ECE of RFC 3168: it stays set from a mark until the sender says CWR.
	echo bool
}

type receiver struct {
	// pending is the acknowledgement that leaves at ackAt.
	pending ack
	ackAt   units.Time
	// ahead says which segments have come, from pending.next on.
	ahead  []bool
	quick  int
	lastAt units.Time
}

func newReceiver() receiver { return receiver{ackAt: units.Never, quick: quickAcks} }

func (r *receiver) receive(s Segment, now units.Time) (fresh bool) {
	if now.Sub(r.lastAt) > minTimeout {
		r.quick = quickAcks
	}
	r.lastAt = now
	inOrder := s.Seq == r.pending.next && len(r.ahead) == 0
	fresh = r.store(s.Seq)
	r.note(s)
	r.ackAt = min(r.ackAt, now.Add(ackDelay))
	if !inOrder || r.pending.segments > 1 || r.quick > 0 || s.Push || s.CWR {
		r.ackAt = now
	}
	return fresh
}

func (r *receiver) store(seq Seq) (fresh bool) {
	place := int(seq - r.pending.next)
	switch {
	case place == 0 && len(r.ahead) == 0:
		r.pending.next++
		return true
	case place < 0:
		return false
	}
	for len(r.ahead) <= place {
		r.ahead = append(r.ahead, false)
	}
	fresh = !r.ahead[place]
	r.ahead[place] = true
	for len(r.ahead) > 0 && r.ahead[0] {
		r.ahead = r.ahead[1:]
		r.pending.next++
	}
	return fresh
}

// note adds a segment to the pending acknowledgement.
func (r *receiver) note(s Segment) {
	a := &r.pending
	if a.segments == 0 {
		a.firstSentAt = s.SentAt
	}
	a.segments++
	a.latest = s.Seq
	a.latestSentAt = s.SentAt
	if s.CWR {
		a.echo = false
	}
	if s.ECN != packet.CE {
		return
	}
	if !a.echo {
		r.quick = max(r.quick, quickAcksAfterMark)
	}
	a.echo = true
	a.marked++
}

func (r *receiver) takeAck() ack {
	a := r.pending
	r.pending = ack{next: a.next, echo: a.echo}
	r.ackAt = units.Never
	r.quick = max(r.quick-1, 0)
	return a
}
