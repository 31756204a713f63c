package tcpmodel

import (
	"math"
	"time"

	"aqmd/units"
)

// The constants of RFC 9438.
const (
	// cubicC scales the curve, in segments a second cubed.
	cubicC = 0.4
	// cubicBeta is the share of the window that is kept after congestion.
	cubicBeta = 0.7
)

// cubic is RFC 9438 in whole segments, as Linux has it.
type cubic struct {
	// peak is the window before the last reduction, W_max. It is 0 before the first.
	peak int
	// The curve began at epoch, if growing is set, and levels off at plateau after toPlateau seconds, K.
	growing   bool
	epoch     units.Time
	plateau   int
	toPlateau float64
	// renoWindow is W_est, and renoCredit the segments that have not yet grown it.
	renoWindow, renoCredit int

	leastRTT time.Duration
	hystart  hystart
}

func (c *cubic) reset() { *c = cubic{} }

func (c *cubic) observe(s *sender, _ *ack, now units.Time) {
	c.leastRTT = s.rtt.least
	if s.size < s.threshold && c.hystart.over(s, now) {
		s.threshold = s.size
	}
}

func (c *cubic) backOff(size int, _ bool) int {
	c.growing = false
	if size < c.peak {
		c.peak = int(float64(size) * (1 + cubicBeta) / 2) // a flow that peaks lower than last time gives way to newcomers
	} else {
		c.peak = size
	}
	return size * 7 / 10 // cubicBeta, without a float's rounding
}

func (c *cubic) grow(w *window, acked int, now units.Time) {
	acked = w.slowStart(acked)
	if acked == 0 {
		return
	}
	if !c.growing {
		c.growing = true
		c.epoch = now
		c.plateau = max(c.peak, w.size)
		c.toPlateau = math.Cbrt(float64(c.plateau-w.size) / cubicC)
		c.renoWindow = w.size
		c.renoCredit = 0
	}
	const fastest = 2 // half the speed of slow start
	w.growEvery(max(min(c.curvePace(w.size, now), c.renoPace(w.size, acked)), fastest), acked)
}

// curvePace returns the segments to acknowledge for each step, so as to reach the curve in a round trip.
func (c *cubic) curvePace(size int, now units.Time) int {
	t := (now.Sub(c.epoch) + c.leastRTT).Seconds() - c.toPlateau
	pace := paceTo(c.plateau+int(cubicC*t*t*t), size)
	if c.peak == 0 {
		return min(pace, 20) // until the first loss, at least 5% in a round trip
	}
	return pace
}

// renoPace is curvePace for the window that a Reno with CUBIC's back-off would have.
func (c *cubic) renoPace(size, acked int) int {
	step := size * 15 / 8 // (1+beta) / 3(1-beta) windows, to the eighth
	for c.renoCredit += acked; c.renoCredit > step; c.renoCredit -= step {
		c.renoWindow++
	}
	return paceTo(c.renoWindow, size)
}

func paceTo(target, size int) int {
	if target <= size {
		return 100 * size // next to no growth
	}
	return size / (target - size)
}

// The values of HyStart in Linux.
const (
	hystartWindow  = 16
	hystartSamples = 8
	// trainGap is the longest pause within a train of acknowledgements.
	trainGap = 2 * time.Millisecond
	// A round trip that has grown by an eighth ends slow start, within these bounds.
	leastRise, mostRise = 4 * time.Millisecond, 16 * time.Millisecond
)

// hystart ends slow start before a loss, once a round's acknowledgements fill half a round trip or come late.
type hystart struct {
	found bool
	// The round ends when roundEnd is acknowledged.
	roundEnd             Seq
	roundStart, trainEnd units.Time
	samples              int
	leastRTT             time.Duration
}

func (h *hystart) over(s *sender, now units.Time) bool {
	if h.found || s.size < hystartWindow {
		return false
	}
	if s.board.oldest > h.roundEnd {
		*h = hystart{roundEnd: s.board.next(), roundStart: now, trainEnd: now, leastRTT: s.rtt.latest}
	}
	if now.Sub(h.trainEnd) <= trainGap {
		h.trainEnd = now
	}
	h.samples++
	h.leastRTT = min(h.leastRTT, s.rtt.latest)
	longTrain := h.trainEnd.Sub(h.roundStart) > (s.rtt.least+burstTime)/2
	late := h.samples > hystartSamples && h.leastRTT > s.rtt.least+min(max(s.rtt.least/8, leastRise), mostRise)
	h.found = longTrain || late
	return h.found
}
