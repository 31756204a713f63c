package tcpmodel

import (
	"math"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// state is what the sender is doing about congestion.
type state uint8

const (
	open state = iota
	// reducing follows a mark, recovering a loss, and timedOut a timeout. Each lasts until recoverAt is acknowledged.
	reducing
	recovering
	timedOut
)

const (
	// maxWindow, in segments, stands for the receiver's window. At 95 MB it seldom limits a flow.
	maxWindow = 1 << 16
	// duplicateThreshold is how many later segments must arrive for one to count as lost without a wait.
	duplicateThreshold = 3
)

type sender struct {
	window
	control controller
	board   scoreboard
	rtt     roundTrip
	send    func(Segment)
	// end is the segment after the last.
	end Seq
	ecn packet.ECN

	state     state
	recoverAt Seq
	reduction reduction
	// sayCWR is set until a new segment has told the receiver of a reduction.
	sayCWR bool
	// newestDelivered is when the last segment to arrive was sent.
	newestDelivered units.Time

	timers
	lastSentAt units.Time
}

// reduction is the counts of RFC 6937, since the window began to shrink.
type reduction struct{ from, delivered, sent int }

func newSender(o Options, at units.Time, send func(Segment)) sender {
	s := sender{
		window:  window{size: o.InitialWindow, threshold: maxWindow},
		control: newController(o.Algorithm), rtt: newRoundTrip(o.RTT), send: send, end: math.MaxInt64,
		timers: timers{sendAt: at, reorderAt: units.Never, silenceAt: units.Never},
	}
	if o.Segments > 0 {
		s.end = Seq(o.Segments)
	}
	switch {
	case o.Algorithm == Scalable:
		s.ecn = packet.ECT1
	case o.ECN:
		s.ecn = packet.ECT0
	}
	return s
}

func (s *sender) acknowledged(a *ack, now units.Time) {
	oldest := s.board.oldest
	delivered := s.board.acknowledge(a)
	advanced := s.board.oldest > oldest
	if advanced {
		s.noteProgress(now)
	}
	s.newestDelivered = max(s.newestDelivered, a.latestSentAt)
	s.rtt.measure(now.Sub(a.firstSentAt), now.Sub(a.latestSentAt))
	s.control.observe(s, a, now)

	s.endEpisode()
	losses := s.findLosses(now)
	if s.state == open && s.congested(a) {
		s.beginReduction(reducing)
	}
	switch {
	case s.state == reducing || s.state == recovering:
		s.reduce(delivered, advanced && losses == 0)
	case advanced:
		s.control.grow(&s.window, delivered, now)
		s.size = min(s.size, maxWindow)
	}
	s.transmit(now)
}

// congested reports whether a mark asks for a reduction. A scalable receiver reports each mark once.
func (s *sender) congested(a *ack) bool {
	if s.ecn == packet.ECT1 {
		return a.marked > 0
	}
	return a.echo
}

func (s *sender) endEpisode() {
	if s.state == open || s.board.oldest < s.recoverAt {
		return
	}
	if s.state != timedOut {
		s.size = s.threshold
	}
	s.state = open
}

// findLosses begins a recovery if any segment is missing.
func (s *sender) findLosses(now units.Time) (found int) {
	patience := s.rtt.latest
	if s.state < recovering && s.board.sacked < duplicateThreshold {
		patience += s.rtt.least / 4
	}
	found, s.reorderAt = s.board.findLosses(s.newestDelivered, patience, now)
	switch {
	case s.board.holes == 0:
	case s.state == open:
		s.beginReduction(recovering)
	case s.state == reducing:
		s.state = recovering
		s.recoverAt = s.board.next()
	}
	return found
}

func (s *sender) beginReduction(next state) {
	s.state = next
	s.recoverAt = s.board.next()
	if next == reducing {
		s.recoverAt++ // the echo goes on until the segment with CWR has arrived
	}
	s.reduction = reduction{from: s.size}
	s.threshold = max(s.control.backOff(s.size, next == reducing), 2)
	s.credit = 0
	s.sayCWR = s.ecn == packet.ECT0
}

// reduce spreads the way down to the threshold over a round trip. With progress, a flight below the threshold may grow.
func (s *sender) reduce(delivered int, progress bool) {
	if delivered == 0 {
		return
	}
	r := &s.reduction
	r.delivered += delivered
	var allowed int
	if room := s.threshold - s.board.flying; room < 0 {
		allowed = (s.threshold*r.delivered+r.from-1)/r.from - r.sent
	} else {
		allowed = max(r.delivered-r.sent, delivered)
		if progress {
			allowed++
		}
		allowed = min(allowed, room)
	}
	if r.sent == 0 {
		allowed = max(allowed, 1) // the first repeat never waits
	}
	s.size = s.board.flying + max(allowed, 0)
}

// roundTrip is the estimates of RFC 6298, and the latest and the least sample.
type roundTrip struct{ smoothed, deviation, latest, least time.Duration }

func newRoundTrip(handshake time.Duration) roundTrip {
	handshake = max(handshake, time.Microsecond)
	return roundTrip{smoothed: handshake, deviation: handshake / 2, latest: handshake, least: handshake}
}

// measure takes the times of the first and the last segment of an acknowledgement. The first includes the receiver's delay.
func (r *roundTrip) measure(first, last time.Duration) {
	first = max(first, time.Microsecond)
	r.deviation += ((first - r.smoothed).Abs() - r.deviation) / 4
	r.smoothed += (first - r.smoothed) / 8
	r.latest = last
	r.least = min(r.least, last)
}
