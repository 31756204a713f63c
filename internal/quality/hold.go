package quality

import (
	"slices"
	"time"

	"aqmd/units"
)

// HoldStep is how often a Hold wants to be told of its device.
const HoldStep = 250 * time.Millisecond

const (
	// A queue of catchAt for catchAfter starts a hold. While it holds, one of yieldAt is enough for a cut.
	catchAt    = 30 * time.Millisecond
	catchAfter = 3 * HoldStep
	yieldAt    = 15 * time.Millisecond
	// slowestHeld is slower than any Wi-Fi that is of use. Traffic below it is too light to be what queues.
	slowestHeld = 250 * units.Kbit

	// The Wi-Fi's rate is taken over leastMeasured to mostMeasured, since a sender in recovery is uneven. longestTrail bounds the steps that are kept for that.
	leastMeasured = 3 * HoldStep
	mostMeasured  = 2 * time.Second
	longestTrail  = 40
	// A drain is paced to last drainTime, and keeps at least leastDrainShare of the Wi-Fi's rate.
	drainTime       = time.Second
	leastDrainShare = 0.5
	// A delay that has not halved drainDeadline after the cut could show is no queue of downloads. The device is then left alone for restTime.
	drainDeadline = 3 * time.Second
	restTime      = time.Minute

	// cruiseShare of the Wi-Fi's rate is held for cruiseTime. The cap then rises by slowRise a step, and from fastFrom of that rate by fastRise.
	cruiseShare = 0.92
	cruiseTime  = 2 * time.Second
	slowRise    = 1.04
	fastRise    = 1.25
	fastFrom    = 1.2
	// At letGoAt of that rate the Wi-Fi has plainly improved.
	letGoAt = 2
	// usedShare of the cap shows that the cap is what limits the device, since one TCP flow fills no more after a drop. Only then does it rise.
	usedShare = 0.75
	// unusedLife outlasts the pauses of a film.
	unusedLife = 30 * time.Second
)

// HoldSample is what a device has done since the sample before.
type HoldSample struct {
	Now units.Time
	// Sent is its downloads.
	Sent units.Bytes
	// Inside counts only if Timed is set.
	Inside InsideDelay
	Timed  bool
}

type holdPhase uint8

const (
	free holdPhase = iota
	draining
	cruising
)

// trailPoint is a step, with all that had been sent by then.
type trailPoint struct {
	HoldSample
	total units.Bytes
}

// left returns when the packet that was timed left aqmd.
func (p trailPoint) left() units.Time { return p.Inside.At.Add(-p.Inside.Delay) }

// Hold keeps one device's download just below what its own Wi-Fi carries, so that the queue forms in aqmd.
// The zero Hold leaves the device alone.
type Hold struct {
	phase holdPhase
	// since is when the phase began, and used when the device last filled its cap.
	since, used units.Time
	// queuedSince is when the present queue was first seen, or 0.
	queuedSince units.Time
	restUntil   units.Time
	// carried is the Wi-Fi's rate, as last measured.
	carried, limit units.Rate
	// longestDelay is that of the present drain.
	longestDelay time.Duration
	trail        []trailPoint
}

// Rate returns the cap, or 0 for none.
func (h *Hold) Rate() units.Rate { return h.limit }

// Idle reports whether the Hold has nothing to remember.
func (h *Hold) Idle(now units.Time) bool { return h.phase == free && now >= h.restUntil }

// Update takes the next sample.
func (h *Hold) Update(s HoldSample) {
	rate := h.extendTrail(s)
	threshold := yieldAt
	if h.phase == free {
		threshold = catchAt
	}
	queued := s.Timed && s.Inside.Delay >= threshold
	switch {
	case !queued && (s.Timed || rate < slowestHeld):
		h.queuedSince = 0
	case queued && h.queuedSince == 0:
		h.queuedSince = s.Now
	}

	switch h.phase {
	case free:
		if queued && s.Now.Sub(h.queuedSince) >= catchAfter && s.Now >= h.restUntil {
			h.beginDrain(s)
		}
	case draining:
		h.drain(s)
	case cruising:
		if queued {
			h.beginDrain(s)
		} else {
			h.cruise(s.Now, rate)
		}
	}
}

// extendTrail returns the rate of the latest step.
func (h *Hold) extendTrail(s HoldSample) (rate units.Rate) {
	point := trailPoint{HoldSample: s, total: s.Sent}
	if len(h.trail) > 0 {
		last := h.trail[len(h.trail)-1]
		point.total += last.total
		rate = units.RateOf(s.Sent, s.Now.Sub(last.Now))
	}
	h.trail = append(h.trail[max(len(h.trail)+1-longestTrail, 0):], point)
	return rate
}

// delivered returns how much had reached the device at a step's timing: all that was sent one delay earlier.
func (h *Hold) delivered(p trailPoint) units.Bytes {
	left := p.left()
	next := slices.IndexFunc(h.trail, func(q trailPoint) bool { return q.Now >= left })
	if next <= 0 {
		return h.trail[0].total
	}
	before, after := h.trail[next-1], h.trail[next]
	return before.total + units.Bytes(float64(after.Sent)*float64(left.Sub(before.Now))/float64(after.Now.Sub(before.Now)))
}

// measure returns the rate at which the Wi-Fi has lately delivered, or 0 if that is not known. It looks back no further than the queue does.
func (h *Hold) measure() units.Rate {
	last := h.trail[len(h.trail)-1]
	from := max(last.Now.Add(-mostMeasured-HoldStep/2), h.queuedSince)
	first := slices.IndexFunc(h.trail, func(p trailPoint) bool { return p.Timed && p.Now >= from && p.left() > h.trail[0].Now })
	if first < 0 || !last.Timed || last.Inside.At.Sub(h.trail[first].Inside.At) < leastMeasured {
		return 0
	}
	return units.RateOf(h.delivered(last)-h.delivered(h.trail[first]), last.Inside.At.Sub(h.trail[first].Inside.At))
}

func (h *Hold) beginDrain(s HoldSample) {
	carried := h.measure()
	if h.phase == cruising {
		carried = h.carriedAtCap()
	}
	if carried < slowestHeld {
		return
	}
	h.phase, h.since = draining, s.Now
	h.longestDelay = 0
	h.carried = carried
	h.drain(s)
}

// carriedAtCap returns what was sent in the last steps, as the queue began. The Wi-Fi carries no more than that.
func (h *Hold) carriedAtCap() units.Rate {
	const steps = 3
	first, last := h.trail[max(len(h.trail)-1-steps, 0)], h.trail[len(h.trail)-1]
	return max(units.RateOf(last.total-first.total, last.Now.Sub(first.Now)+last.Inside.Delay), h.carried.Scale(cruiseShare))
}

func (h *Hold) drain(s HoldSample) {
	if h.queuedSince == 0 {
		h.phase, h.since, h.used = cruising, s.Now, s.Now
		h.limit = h.carried.Scale(cruiseShare)
		return
	}
	delay := s.Inside.Delay
	h.longestDelay = max(h.longestDelay, delay)
	if s.Now.Sub(h.since) > drainDeadline+2*h.longestDelay {
		if !s.Timed || delay > h.longestDelay/2 {
			*h = Hold{restUntil: s.Now.Add(restTime)}
			return
		}
		h.since, h.longestDelay = s.Now, delay
	}
	if !s.Timed {
		return
	}
	if carried := h.measure(); carried >= slowestHeld {
		h.carried = carried
	}
	h.limit = h.carried.Scale(max(cruiseShare-delay.Seconds()/drainTime.Seconds(), leastDrainShare))
}

func (h *Hold) cruise(now units.Time, rate units.Rate) {
	if rate < h.limit.Scale(usedShare) {
		if now.Sub(h.used) > unusedLife {
			*h = Hold{}
		}
		return
	}
	h.used = now
	switch {
	case now.Sub(h.since) < cruiseTime:
	case h.limit > h.carried*letGoAt:
		*h = Hold{}
	case h.limit > h.carried.Scale(fastFrom):
		h.limit = h.limit.Scale(fastRise)
	default:
		h.limit = h.limit.Scale(slowRise)
	}
}
