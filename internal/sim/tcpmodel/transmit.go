package tcpmodel

import (
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// burstTime is how much of its rate Linux hands to the network card at once, and how long it may hold data back for that.
const burstTime = time.Millisecond

// transmit sends what the window allows.
func (s *sender) transmit(now units.Time) {
	s.sendAt = units.Never
	for s.board.flying < s.size {
		if s.ecn == packet.ECT1 && now < s.pacedAt() {
			s.sendAt = s.pacedAt()
			break
		}
		if seq, ok := s.board.takeLost(); ok {
			s.emit(seq, false, now)
			continue
		}
		burst := s.burst(now)
		if burst == 0 {
			break
		}
		for i := range burst {
			seq := s.board.next()
			s.emit(seq, i > 0 && i == burst-1 || seq == s.end-1, now)
		}
	}
	s.armSilence(now)
}

// gap returns the time between segments at the pacing rate, which leaves the window room to grow.
func (s *sender) gap() time.Duration {
	even := s.rtt.smoothed / time.Duration(max(s.size, s.board.flying))
	if s.size < s.threshold/2 {
		return even / 2
	}
	return even * 5 / 6
}

// pacedAt returns when a paced sender's next segment may leave. Only the scalable one is paced, as L4S requires.
func (s *sender) pacedAt() units.Time { return s.lastSentAt.Add(s.gap()) }

// burst returns how many new segments leave together now, which may be none while the window has room for few.
func (s *sender) burst(now units.Time) int {
	room := s.size - s.board.flying
	left := int(min(s.end-s.board.next(), maxWindow))
	if s.ecn == packet.ECT1 {
		return min(left, 1)
	}
	const mostInBurst = 45 // 64 kB
	full := min(max(int(burstTime/max(s.gap(), 1)), 2), mostInBurst)
	small := room < full && room < s.size/3 && room < left
	if small && s.state < recovering && now.Sub(s.lastSentAt) <= burstTime && s.ackIsNear(now) {
		return 0
	}
	return min(room, left, full, max(s.size/2, 1))
}

func (s *sender) ackIsNear(now units.Time) bool {
	if len(s.board.records) == 0 {
		return false
	}
	expected := s.board.records[0].sentAt.Add(s.rtt.smoothed)
	return expected.Sub(now) <= min(s.rtt.smoothed/2, burstTime)
}

func (s *sender) emit(seq Seq, push bool, now units.Time) {
	s.lastSentAt = max(now, s.lastSentAt+1)
	segment := Segment{Seq: seq, SentAt: s.lastSentAt, ECN: s.ecn, Push: push}
	if seq == s.board.next() {
		segment.CWR = s.sayCWR
		s.sayCWR = false
	} else if s.ecn == packet.ECT0 {
		segment.ECN = packet.NotECT // RFC 3168 forbids ECN on a repeat
	}
	s.board.noteSent(seq, segment.SentAt)
	s.reduction.sent++
	s.send(segment)
}
