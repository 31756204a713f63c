package tcpmodel

import (
	"time"

	"aqmd/units"
)

// Linux's limits on the retransmission timeout, and what it adds to a probe's.
const (
	minTimeout = 200 * time.Millisecond
	maxTimeout = 120 * time.Second
	probeSlack = 2 * time.Millisecond
)

type timers struct {
	// sendAt is the start, or a paced segment's turn.
	sendAt units.Time
	// reorderAt is when a missing segment can no longer be merely late.
	reorderAt units.Time
	// silenceAt is when the sender probes, or else times out.
	silenceAt units.Time
	// restartedAt is the last progress, probe or timeout.
	restartedAt units.Time
	// probed and timeouts count from the last progress.
	probed   bool
	timeouts int
}

func (t *timers) nextAt() units.Time { return min(t.sendAt, t.reorderAt, t.silenceAt) }

func (t *timers) noteProgress(now units.Time) {
	t.restartedAt = now
	t.probed = false
	t.timeouts = 0
}

func (s *sender) mayProbe() bool { return !s.probed && s.state < recovering && s.board.sacked == 0 }

func (s *sender) armSilence(now units.Time) {
	s.silenceAt = units.Never
	if len(s.board.records) == 0 {
		return
	}
	const mostDoublings = 10 // enough to reach maxTimeout
	timeout := (s.rtt.smoothed + max(4*s.rtt.deviation, minTimeout)) << min(s.timeouts, mostDoublings)
	at := max(s.restartedAt, s.board.records[0].sentAt).Add(min(timeout, maxTimeout))
	if s.mayProbe() {
		wait := 2*s.rtt.smoothed + probeSlack
		if len(s.board.records) == 1 {
			wait += minTimeout // its acknowledgement may be a delayed one
		}
		at = min(at, max(s.restartedAt, s.lastSentAt).Add(wait))
	}
	s.silenceAt = max(at, now)
}

func (s *sender) runTimers(now units.Time) {
	switch {
	case s.reorderAt <= now:
		wasRecovering := s.state >= recovering
		if s.findLosses(now) > 0 && !wasRecovering {
			s.reduce(1, false)
		}
	case s.silenceAt > now:
	case s.mayProbe():
		s.probe(now)
	default:
		s.timeOut(now)
	}
	s.transmit(now)
}

// probe sends one segment beyond the window, so that a loss at the end of a flight is found without a timeout.
func (s *sender) probe(now units.Time) {
	s.probed = true
	s.restartedAt = now
	seq := s.board.next()
	if seq == s.end {
		seq--
		s.board.flying-- // the copy takes the place of the segment
	}
	s.emit(seq, true, now)
}

func (s *sender) timeOut(now units.Time) {
	if s.state == open {
		s.threshold = max(s.control.backOff(s.size, false), 2)
	}
	s.control.reset()
	s.board.loseAll()
	s.size = 1
	s.credit = 0
	s.state = timedOut
	s.recoverAt = s.board.next()
	s.reorderAt = units.Never
	s.restartedAt = now
	s.timeouts++
}
