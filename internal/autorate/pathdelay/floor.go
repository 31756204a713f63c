package pathdelay

import (
	"time"

	"aqmd/units"
)

// driftDivisor lets a floor rise by 200 parts in a million, more than two clocks drift apart.
const driftDivisor = 5000

// floor is the least of a series of delays: the path's own, without a queue.
type floor struct {
	value, lastRise time.Duration
	at              units.Time // 0 before the first delay
}

// rise takes a delay, and returns how far it lies above the floor.
func (f *floor) rise(delay time.Duration, now units.Time, s *silence) time.Duration {
	if f.at == 0 {
		f.value = delay
	} else {
		f.value += now.Sub(f.at) / driftDivisor
		step := max(min(delay-f.value-f.lastRise, s.excuse(f.at, now)), 0)
		if step > shortestSilence && f.lastRise < smallQueue {
			step += f.lastRise // that queue shortened the gap, and has drained in it
		}
		f.value += step
	}
	f.value, f.at = min(f.value, delay), now
	f.lastRise = delay - f.value
	return f.lastRise
}

func (f *floor) raise(by time.Duration) { f.value, f.lastRise = f.value+by, f.lastRise-by }

// silence notices when nothing at all arrives for a while.
//
// A queue adds delay while it keeps the line busy. A longer route or a stalled
// radio adds it all at once, and leaves a gap of the same length. So a step in
// delay across such a gap goes into the floor, which sinks again if it was a stall.
type silence struct {
	last    units.Time
	meanGap time.Duration
	// start and end are those of the latest gap.
	start, end units.Time
	// spentUntil rations gaps, or on a line that delivers in bursts they would hide every queue.
	spentUntil units.Time
}

const (
	shortestSilence = 5 * time.Millisecond
	smallQueue      = 15 * time.Millisecond
	silenceCost     = 500 * time.Millisecond
	silenceBudget   = 2 * time.Second
)

func (s *silence) heard(now units.Time) {
	gap := now.Sub(s.last)
	if gap > shortestSilence && gap > 4*s.meanGap && s.spentUntil < now.Add(silenceBudget) {
		s.start, s.end, s.spentUntil = s.last, now, max(s.spentUntil, now).Add(silenceCost)
	}
	const weight, longest = 16, 100 * time.Millisecond
	s.last, s.meanGap = now, s.meanGap+(min(gap, longest)-s.meanGap)/weight
}

// excuse returns how large a step between two times is not a queue.
func (s *silence) excuse(before, now units.Time) time.Duration {
	const rounding = 2 * time.Millisecond
	if before > s.start || now.Sub(s.end) > silenceCost {
		return 0
	}
	return s.end.Sub(s.start) + rounding
}
