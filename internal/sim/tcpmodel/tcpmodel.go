// Package tcpmodel is the congestion window of a TCP sender that always has
// data, for simulations. It models Reno (RFC 5681) and CUBIC (RFC 9438) with
// an acknowledgement for each packet, and neither HyStart nor pacing.
package tcpmodel

import (
	"math"
	"time"

	"aqmd/units"
)

// Algorithm is a congestion control.
type Algorithm string

// The algorithms.
const (
	Reno  Algorithm = "reno"
	CUBIC Algorithm = "cubic"
)

// Seq numbers a sender's packets from 0. A repeat of a lost one has a new number.
type Seq uint64

const (
	initialWindow = 10
	// maxWindow stands for the receiver's window, here 96 MB.
	maxWindow  = 1 << 16
	minTimeout = 200 * time.Millisecond
	cubicC     = 0.4
	cubicBeta  = 0.7
)

// Sender is one connection. Its packets must not be reordered.
type Sender struct {
	algorithm         Algorithm
	window, threshold float64 // packets
	next, oldest      Seq     // those between are in flight
	// recovery is the first packet whose loss or mark counts as new congestion.
	recovery Seq
	rtt      time.Duration
	heard    units.Time
	timeouts int

	epoch            units.Time // when the curve began, or Never
	peak, renoWindow float64
	toPeak           float64 // seconds from the epoch
}

// NewSender returns a connection that has just measured rtt with its handshake.
func NewSender(algorithm Algorithm, rtt time.Duration, now units.Time) *Sender {
	return &Sender{algorithm: algorithm, window: initialWindow, threshold: maxWindow, rtt: rtt, heard: now, epoch: units.Never}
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
		return // given up on
	}
	congested := marked && seq >= s.recovery || seq > max(s.oldest, s.recovery)
	s.oldest, s.heard, s.timeouts = seq+1, now, 0
	switch {
	case congested:
		s.backOff()
		s.window = s.threshold
	case seq < s.recovery:
	case s.window < s.threshold:
		s.window++
	case s.algorithm == Reno:
		s.window += 1 / s.window
	default:
		s.growCubic(now)
	}
	s.window = min(s.window, maxWindow)
}

func (s *Sender) backOff() {
	factor := 0.5
	if s.algorithm == CUBIC {
		factor = cubicBeta
	}
	// A flow that peaks lower than last time gives way to newcomers.
	if s.window < s.peak {
		s.peak = s.window * (1 + cubicBeta) / 2
	} else {
		s.peak = s.window
	}
	s.threshold, s.recovery, s.epoch = max(s.window*factor, 2), s.next, units.Never
}

func (s *Sender) growCubic(now units.Time) {
	if s.epoch == units.Never {
		s.peak = max(s.peak, s.window)
		s.epoch, s.renoWindow, s.toPeak = now, s.window, math.Cbrt((s.peak-s.window)/cubicC)
	}
	t := (now.Sub(s.epoch) + s.rtt).Seconds() - s.toPeak
	target := min(cubicC*t*t*t+s.peak, 1.5*s.window)
	s.renoWindow += 3 * (1 - cubicBeta) / (1 + cubicBeta) / s.window
	s.window = max(s.window+max(target-s.window, 0)/s.window, s.renoWindow)
}

// CheckTimeout starts over from one packet if nothing has been heard for too long.
func (s *Sender) CheckTimeout(now units.Time) {
	const mostDoublings = 6
	if now.Sub(s.heard) < (minTimeout+2*s.rtt)<<min(s.timeouts, mostDoublings) {
		return
	}
	if s.timeouts == 0 {
		s.backOff()
	}
	s.window, s.oldest, s.recovery, s.heard = 1, s.next, s.next, now
	s.timeouts++
}
