package pathdelay

import (
	"cmp"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// Every host's packets meet the line's queue. So a host that shows a queue while another shows
// none has a queue of its own, as a throttled video server does. Such a slow host has no vote.

const (
	// noQueue is just above the jitter of a wired line.
	noQueue = 3 * time.Millisecond
	// leastDisagreement is how long two hosts must differ. The line's queue can come and go between two probes.
	leastDisagreement = 250 * time.Millisecond
	// slowLasts is how long a host then counts as slow.
	slowLasts = 30 * time.Second
	// It is believed again sooner, once it has shown no queue for clearedAfter.
	clearedAfter = time.Second
	// A rise that stays within clearQueue for steadyFor, and for most of its time, is a longer route. A queue that TCP fills moves more.
	steadyFor = 2 * time.Second
	// surelySteadyFor is longer than CUBIC stays on its plateau, so it is enough whatever went before.
	surelySteadyFor = 5 * time.Second
)

// scales has pairs of rises: one that is no queue, and one that plainly is.
// The second pair is for slow lines, on which a full packet takes milliseconds longer than the small one that set the floor.
var scales = [...]struct{ low, high time.Duration }{{noQueue, clearQueue}, {clearQueue, plainQueue}}

// spell is an unbroken run of samples, or is zero.
type spell struct {
	// from and to are when its first and latest packets passed the WAN.
	from, to units.Time
}

func (s spell) length() time.Duration { return s.to.Sub(s.from) }

func (s *spell) add(holds bool, passed units.Time) {
	switch {
	case !holds:
		*s = spell{}
	case passed.Sub(s.to) > lately:
		*s = spell{from: passed, to: passed}
	default:
		s.to = max(s.to, passed)
	}
}

// overlap is negative for spells that lie apart, and if one is zero.
func (s spell) overlap(other spell) time.Duration {
	return min(s.to, other.to).Sub(max(s.from, other.from))
}

// standing is what a host has shown of one direction, beside the others.
type standing struct {
	// low and high are its present spells below and above each of the scales.
	low, high [len(scales)]spell
	// steady is its present spell within clearQueue of steadyRise.
	steady     spell
	steadyRise time.Duration
	// firstPassed is when its first sample did.
	firstPassed units.Time
	// rise is the latest sample's. floor is that of the round trip, and so the longest queue that may hide in it.
	rise, floor time.Duration
	// queuedAt is when a sample last passed that had met a queue.
	queuedAt units.Time
}

// add takes a rise above a floor. At least the part surely of it is this direction's.
func (s *standing) add(rise, surely, floor time.Duration, passed units.Time) {
	s.firstPassed = cmp.Or(s.firstPassed, passed)
	s.rise, s.floor = surely, floor
	if surely > clearQueue {
		s.queuedAt = passed
	}
	if (rise - s.steadyRise).Abs() > clearQueue {
		s.steady, s.steadyRise = spell{}, rise
	}
	s.steady.add(true, passed)
	for i, scale := range scales {
		s.low[i].add(rise < scale.low, passed)
		s.high[i].add(surely > scale.high, passed)
	}
}

// mayHide reports whether a host may have another's queue in its floor, since it was first heard during that.
func (s *standing) mayHide(other *standing, scale int) bool {
	// The other's samples may be sparse, and so show a queue only some time after it has begun.
	return other.high[scale].from <= s.firstPassed.Add(leastDisagreement) && other.rise <= s.floor+scales[scale].high
}

func (s *standing) isLongerRoute() bool {
	return s.steady.length() >= min(max(s.high[0].length()*2/3, steadyFor), surelySteadyFor)
}

// noteRoundTrip takes a rise that may be either direction's.
func (h *host) noteRoundTrip(rise time.Duration, left, arrived units.Time, line *line) {
	floor := arrived.Sub(left) - rise
	passed := [2]units.Time{packet.Upload: left, packet.Download: arrived}
	for _, d := range packet.Directions {
		var surely time.Duration
		if line.only(d) {
			surely = rise
		}
		h.standings[d].add(rise, surely, floor, passed[d])
	}
}

func (h *host) isSlow(d packet.Direction, now units.Time) bool { return now < h.slowUntil[d] }

// IsSlow reports whether a host has a queue of its own, in either direction.
func (e *Estimator) IsSlow(address packet.Addr, now units.Time) bool {
	h := e.hosts[address]
	return h != nil && (h.isSlow(packet.Upload, now) || h.isSlow(packet.Download, now))
}

// ShowsQueue reports whether a host's latest packets in a direction have met one, wherever that is.
func (e *Estimator) ShowsQueue(address packet.Addr, d packet.Direction, now units.Time) bool {
	h := e.hosts[address]
	return h != nil && (h.isSlow(d, now) || now.Sub(h.standings[d].queuedAt) < lately)
}

// findSlowHosts reports whether it has found a new one.
func (e *Estimator) findSlowHosts(d packet.Direction, now units.Time) (found bool) {
	for _, h := range e.speaking {
		if h.standings[d].low[1].length() >= clearedAfter {
			h.slowUntil[d] = 0
		}
	}
	for scale := range scales {
		free := e.longestWithoutQueue(d, scale, now)
		if free == nil {
			continue
		}
		for _, h := range e.speaking {
			s := &h.standings[d]
			switch disagreement := s.high[scale].overlap(free.low[scale]); {
			case disagreement < 0:
			case s.isLongerRoute():
				e.rebaseHost(h)
			case disagreement >= leastDisagreement && !free.mayHide(s, scale):
				found = found || !h.isSlow(d, now)
				h.slowUntil[d] = now.Add(slowLasts)
			}
		}
	}
	return found
}

// rebaseHost takes a host's present delay as its path's own.
func (e *Estimator) rebaseHost(h *host) {
	h.measurements = measurements{}
	for _, f := range e.flows {
		if f.host == h {
			f.path.rebase()
		}
	}
}

// longestWithoutQueue returns the standing of the host that has shown none for longest, or nil. It passes
// over light traffic, which some lines serve first, and over hosts that may be on this side of the line.
func (e *Estimator) longestWithoutQueue(d packet.Direction, scale int, now units.Time) (longest *standing) {
	for _, h := range e.speaking {
		s := &h.standings[d]
		if now.Sub(s.low[scale].to) > lately || !h.isBulk(now) || h.isSlow(d, now) || h.nearAt != 0 {
			continue
		}
		if longest == nil || s.low[scale].from < longest.low[scale].from {
			longest = s
		}
	}
	return longest
}

// SlowHosts returns the queue that each slow host has just shown in a direction, by VoterOf.
func (e *Estimator) SlowHosts(d packet.Direction, now units.Time) map[packet.Addr]time.Duration {
	queues := map[packet.Addr]time.Duration{}
	for _, h := range e.speaking {
		if s := &h.standings[d]; h.isSlow(d, now) && now.Sub(s.queuedAt) < lately {
			queues[h.voter] = s.rise
		}
	}
	return queues
}
