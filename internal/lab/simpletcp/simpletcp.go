// Package simpletcp is a CUBIC window (RFC 9438) that always has data, for tests that need a load which reacts
// to loss. It has no receiver, so that a test can carry real headers and make the acknowledgements itself.
// For Linux's figures, see internal/sim/tcpmodel.
package simpletcp

import (
	"math"
	"time"

	"aqmd/units"
)

// Seq numbers a sender's packets from 0. A repeat of a lost one has a new number.
type Seq uint64

const (
	// initialWindow is in packets, as in RFC 6928.
	initialWindow = 10
	// maxWindow, in packets, stands for the receiver's window. At 96 MB it seldom limits a flow.
	maxWindow = 1 << 16
	// minTimeout is Linux's shortest retransmission timeout.
	minTimeout = 200 * time.Millisecond
	// cubicC scales CUBIC's curve, in packets a second cubed. The value is that of RFC 9438.
	cubicC = 0.4
	// cubicBeta is the share of its window that CUBIC keeps after congestion. The value is that of RFC 9438.
	cubicBeta = 0.7
)

// Sender is one connection. Its packets must not be reordered.
type Sender struct {
	window    float64 // packets that may be in flight
	threshold float64 // the window at which slow start ends
	next      Seq     // the next packet to send
	oldest    Seq     // the first packet still in flight
	// recovery is the first packet whose loss or mark counts as new congestion.
	recovery Seq
	rtt      time.Duration
	heard    units.Time // when the last acknowledgement or timeout came
	timeouts int        // since the last acknowledgement

	epoch      units.Time // when CUBIC's current curve began, or Never before it has
	peak       float64    // the window at which the curve levels off: W_max in RFC 9438
	renoWindow float64    // the window that Reno would have by now: W_est
	toPeak     float64    // seconds from the epoch until the curve reaches peak: K
}

// NewSender returns a connection that has just measured rtt with its handshake.
func NewSender(rtt time.Duration, now units.Time) *Sender {
	return &Sender{window: initialWindow, threshold: maxWindow, rtt: rtt, heard: now, epoch: units.Never}
}

// Send returns the number of a packet to send, if the window allows one.
func (s *Sender) Send() (Seq, bool) {
	if float64(s.next-s.oldest)+1 > s.window {
		return 0, false
	}
	s.next++
	return s.next - 1, true
}

// Acked handles the acknowledgement of seq. Packets before it that are still in flight were lost.
func (s *Sender) Acked(seq Seq, marked bool, now units.Time) {
	if seq < s.oldest {
		return // a timeout has already counted this packet as lost
	}
	congested := marked && seq >= s.recovery || seq > max(s.oldest, s.recovery)
	s.oldest = seq + 1
	s.heard = now
	s.timeouts = 0
	switch {
	case congested:
		s.backOff()
		s.window = s.threshold
	case seq < s.recovery:
	case s.window < s.threshold:
		s.window++
	default:
		s.growCubic(now)
	}
	s.window = min(s.window, maxWindow)
}

func (s *Sender) backOff() {
	// A flow that peaks lower than last time gives way to newcomers.
	if s.window < s.peak {
		s.peak = s.window * (1 + cubicBeta) / 2
	} else {
		s.peak = s.window
	}
	s.threshold = max(s.window*cubicBeta, 2)
	s.recovery = s.next
	s.epoch = units.Never
}

func (s *Sender) growCubic(now units.Time) {
	if s.epoch == units.Never {
		s.peak = max(s.peak, s.window)
		s.epoch = now
		s.renoWindow = s.window
		s.toPeak = math.Cbrt((s.peak - s.window) / cubicC)
	}
	t := (now.Sub(s.epoch) + s.rtt).Seconds() - s.toPeak
	target := min(cubicC*t*t*t+s.peak, 1.5*s.window)
	s.renoWindow += 3 * (1 - cubicBeta) / (1 + cubicBeta) / s.window
	s.window = max(s.window+max(target-s.window, 0)/s.window, s.renoWindow)
}

// CheckTimeout starts over from one packet if nothing has been heard for too long.
func (s *Sender) CheckTimeout(now units.Time) {
	const mostDoublings = 6 // 64 times the first timeout, so that a stalled flow still retries within a run
	if now.Sub(s.heard) < (minTimeout+2*s.rtt)<<min(s.timeouts, mostDoublings) {
		return
	}
	if s.timeouts == 0 {
		s.backOff()
	}
	s.window = 1
	s.oldest = s.next
	s.recovery = s.next
	s.heard = now
	s.timeouts++
}
