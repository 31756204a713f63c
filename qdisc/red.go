package qdisc

import (
	"math"
	"time"

	"aqmd/packet"
)

// RED (Floyd and Jacobson, 1993) as Linux runs it, with the adaptation, the
// automatic thresholds and the gentle mode of Floyd, Gummadi and Shenker, 2001.

// Adaptive RED steers max_p with the same numbers as Linux.
const (
	// adaptEvery is the time between two steps of max_p.
	adaptEvery = 500 * time.Millisecond
	// adaptCeiling is the max_p above which it is raised no more.
	adaptCeiling = 0.5
	// adaptFloor is the max_p below which it is lowered no more.
	adaptFloor = 0.01
	// adaptIncrement is the most that one step adds to max_p.
	adaptIncrement = 0.01
	// adaptDecay is the factor by which one step lowers max_p.
	adaptDecay = 0.9
)

type red struct {
	single
	*redSettings
	tuning redTuning
	q      *Queue

	average   float64 // bytes
	maxP      float64
	idleSince Time // Never while busy
	adaptAt   Time // Never unless adaptive
	// sinceSignal counts the arrivals between the thresholds, or is -1 outside them.
	sinceSignal int64
	// draw is one random number for the whole gap to the next signal.
	draw float64
}

func (s *redSettings) build(q *Queue, now Time) discipline {
	r := &red{redSettings: s, q: q, maxP: s.probability, idleSince: now, adaptAt: Never, sinceSignal: -1}
	if s.adaptive {
		r.adaptAt = now.Add(adaptEvery)
	}
	r.rateChanged()
	return r
}

func (r *red) rateChanged() { r.tuning = r.derive(r.q.env.Line) }

// averageAt decays the average of an idle queue as if the link had gone on sending packets from an empty one.
func (r *red) averageAt(now Time) float64 {
	if r.idleSince >= now || r.average == 0 {
		return r.average
	}
	return r.average * math.Pow(1-r.tuning.weight, now.Sub(r.idleSince).Seconds()*r.tuning.packetRate)
}

func (r *red) enqueue(p *packet.Packet, now Time) Reason {
	r.adaptUntil(now)
	if r.idleSince != Never {
		r.average = r.averageAt(now)
		r.idleSince = Never
	} else if !r.q.restoring {
		r.average += r.tuning.weight * (float64(r.Bytes) - r.average)
	}
	if signal := r.decide(); signal != accepted {
		r.q.events[overlimits]++
		mayMark := r.ecn && (signal == Early || !r.hardDrop)
		switch {
		case mayMark && p.MarkCE():
			r.q.events[ecnMark]++
		case !mayMark || !r.noDrop:
			return signal
		}
	}
	if r.Bytes+p.Len > r.tuning.limit {
		return Overlimit
	}
	r.push(p)
	return accepted
}

// decide returns accepted, Early or Forced.
func (r *red) decide() Reason {
	lower, upper := float64(r.tuning.min), float64(r.tuning.max)
	var probability float64
	switch {
	case r.average < lower || r.q.restoring:
		r.sinceSignal = -1
		return accepted
	case r.average < upper:
		probability = r.maxP * (r.average - lower) / (upper - lower)
	case r.gentle && r.average < 2*upper:
		probability = r.maxP + (1-r.maxP)*(r.average-upper)/upper
	default:
		r.sinceSignal = -1
		return Forced
	}
	r.sinceSignal++
	switch {
	case r.sinceSignal == 0:
		r.draw = r.q.env.Random.Float64()
	case float64(r.sinceSignal)*probability >= r.draw:
		r.sinceSignal = 0
		r.draw = r.q.env.Random.Float64()
		return Early
	}
	return accepted
}

func (r *red) dequeue(now Time) *packet.Packet {
	p := r.pop()
	if p == nil && r.idleSince == Never {
		r.idleSince = now
	}
	return p
}

// adaptUntil runs the steps that a timer would have by now. They steer max_p
// so that the average settles midway between the thresholds.
func (r *red) adaptUntil(now Time) {
	for ; r.adaptAt <= now; r.adaptAt = r.adaptAt.Add(adaptEvery) {
		fifth := (r.tuning.max - r.tuning.min) / 5
		low, high := r.tuning.min+2*fifth, r.tuning.min+3*fifth
		average := Bytes(r.averageAt(r.adaptAt))
		switch {
		case average > high && r.maxP <= adaptCeiling:
			r.maxP += min(adaptIncrement, r.maxP/4)
		case average < low && r.maxP >= adaptFloor:
			r.maxP *= adaptDecay
		case average == 0 || average < low || r.idleSince == Never:
			r.adaptAt = lastDue(r.adaptAt, adaptEvery, now) // the steps between would change nothing either
		}
	}
}

// lastDue returns the last of the times due, due+period, … that is not after now.
func lastDue(due Time, period time.Duration, now Time) Time {
	return now.Add(-(now.Sub(due) % period))
}

func (r *red) report(now Time, stats *Stats) {
	r.adaptUntil(now)
	stats.set(AverageQueue, r.averageAt(now))
	stats.set(MaxProbability, r.maxP)
	stats.set(MinThreshold, float64(r.tuning.min))
	stats.set(MaxThreshold, float64(r.tuning.max))
}
