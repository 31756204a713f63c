package pathdelay

import (
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// line is what is known of the line as a whole, which every path crosses.
type line struct {
	silence silence
	// bulk says, by packet.Direction, whether bulk traffic flows. loaded is set if it does in either.
	bulk   [2]bool
	loaded bool
}

// only reports whether d alone carries bulk traffic.
func (l *line) only(d packet.Direction) bool { return l.bulk[d] && !l.bulk[1-d] }

// silence notices when nothing at all arrives for a while.
//
// A queue adds delay while it keeps the line busy. A longer route or a stalled
// radio adds it all at once, and leaves a gap of the same length. So a step in
// delay across such a gap goes into the floor, which sinks again if it was a stall.
type silence struct {
	// last is when the latest download arrived, and meanGap the usual time between two.
	last    units.Time
	meanGap time.Duration
	// start and end bound the latest gap that counted as a silence.
	start, end units.Time
	// spentUntil rations silences. On a radio that stalls all the time, they would hide every queue.
	spentUntil units.Time
}

const (
	// shortestSilence is longer than a time slot of cable or satellite.
	shortestSilence = 5 * time.Millisecond
	// silenceFactor is how many usual gaps make a silence.
	silenceFactor = 4
	// silenceCost allows a silence in three seconds in the long run. Routes change more seldom.
	silenceCost = 3 * time.Second
	// silenceBudget allows two more in a row, as around a hand-over.
	silenceBudget = 2 * silenceCost
	// excuseLasts is how long after a silence every busy path has been heard from.
	excuseLasts = 500 * time.Millisecond
)

func (s *silence) heard(now units.Time) {
	gap := now.Sub(s.last)
	if gap > shortestSilence && gap > silenceFactor*s.meanGap {
		if s.spentUntil <= now.Add(silenceBudget) {
			s.start, s.end = s.last, now
		}
		s.spentUntil = min(max(s.spentUntil, now), now.Add(silenceBudget)).Add(silenceCost)
	}
	const (
		weight  = 16                     // gaps, which take in a few bursts
		longest = 100 * time.Millisecond // one idle spell must not swamp the mean
	)
	s.meanGap += (min(gap, longest) - s.meanGap) / weight
	s.last = now
}

// frequent reports whether silences come more often than their ration.
func (s *silence) frequent(now units.Time) bool { return s.spentUntil > now.Add(silenceCost) }

// excuse returns how large a step between two times is not a queue.
func (l *line) excuse(before, now units.Time) time.Duration {
	const (
		rounding = 2 * time.Millisecond // a tick of each end's timestamps
		// A burst of uploads holds up the acknowledgements of a slow line for longer than any change of route adds.
		longestReroute = 60 * time.Millisecond
	)
	s := &l.silence
	gap := s.end.Sub(s.start)
	if before > s.start || now.Sub(s.end) > excuseLasts || l.bulk[packet.Upload] && gap > longestReroute {
		return 0
	}
	return gap + rounding
}
