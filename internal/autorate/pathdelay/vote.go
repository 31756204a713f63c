package pathdelay

import (
	"cmp"
	"slices"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

const (
	// freshFor is how long a host's latest sample is its vote: a few round trips of a nearby server.
	freshFor = 150 * time.Millisecond
	// lately is how long it can still contradict a lone voice. That takes in a flow with a packet a second.
	lately = 1200 * time.Millisecond
	// firmWithin is the time in which a host's last three samples must have come for its vote to make a reading.
	firmWithin = 500 * time.Millisecond
	// staleAfter is the age from which the third of them would mostly delay the news of a growing queue.
	staleAfter = 100 * time.Millisecond
	// pingSlack allows for how sparse a reflector's pings are, the more so behind a growing queue.
	pingSlack = 300 * time.Millisecond
	// newcomer is how long a host's floor is doubted, since it may have been found in a queue.
	newcomer = time.Second
)

// point is a rise in delay, when its packet passed the WAN, and when that became known.
type point struct {
	rise       time.Duration
	passed, at units.Time
}

// track is one host's recent points.
type track struct {
	// recent has the latest first.
	recent [3]point
	// least is the lowest since the last reading, if windowOpen is set.
	least      point
	windowOpen bool
}

func (t *track) add(p point) {
	t.recent = [3]point{p, t.recent[0], t.recent[1]}
	if !t.windowOpen || p.rise <= t.least.rise {
		t.least = p
		t.windowOpen = true
	}
}

func (t *track) latest() point { return t.recent[0] }

func (t *track) fresh(now units.Time) bool {
	return t.latest().at != 0 && now.Sub(t.latest().at) < freshFor
}

// lowest returns the least of the recent points, so that a burst or a delayed acknowledgement does not count.
func (t *track) lowest() point {
	points := t.recent[:]
	if t.latest().at.Sub(points[2].at) > staleAfter {
		points = points[:2]
	}
	lowest := slices.MinFunc(points, byRise)
	if t.windowOpen && t.least.rise < lowest.rise {
		return t.least
	}
	return lowest
}

func byRise(a, b point) int { return cmp.Compare(a.rise, b.rise) }

// vote is one host's word on the queue.
type vote struct {
	point
	// host is nil for a reflector.
	host *host
}

// poll finds the queue that the hosts agree on.
type poll struct {
	direction packet.Direction
	// The votes of newcomers count only if there are no others.
	settled, newcomers []vote
	// firm is set once a host has voted with several samples.
	firm bool
	// slack is how much longer a vote lasts than usual.
	slack time.Duration
	// bystander is the last word of the host that fell silent last.
	bystander vote
}

// add takes the vote of a host, or with nil of a reflector, less a delay that is known to be the other direction's.
func (p *poll) add(h *host, t *track, less time.Duration, now units.Time) {
	v := vote{point: t.latest(), host: h}
	if v.at == 0 || now.Sub(v.at) > lately || h != nil && h.isSlow(p.direction, now) {
		return
	}
	fresh := t.fresh(now.Add(-p.slack))
	oldest := t.recent[len(t.recent)-1].at
	if fresh && oldest != 0 && now.Sub(oldest) < firmWithin+3*p.slack {
		p.firm = true
		v.point = t.lowest()
	}
	v.rise = max(v.rise-less, 0)
	settled := h == nil || now.Sub(h.since) > newcomer
	switch {
	case fresh && settled:
		p.settled = append(p.settled, v)
	case fresh:
		p.newcomers = append(p.newcomers, v)
	case settled && v.at > p.bystander.at:
		p.bystander = v
	}
}

// count returns the lower median, so that no single host can claim a queue while another denies it.
func (p *poll) count(now units.Time) Reading {
	if !p.firm {
		return Reading{}
	}
	votes := p.settled
	if len(votes) == 0 {
		votes = p.newcomers
	}
	votes = oneForEachVoter(withoutOutdated(votes))
	if len(votes) == 1 && p.bystander.at != 0 {
		votes = oneForEachVoter(append(votes, p.bystander))
	}
	median := votes[(len(votes)-1)/2]
	reading := Reading{Known: true, Delay: median.rise, Passed: median.passed, Lone: len(votes) == 1, shownBy: median.host}
	reading.MayBeHosts = median.host != nil && !median.host.volume.Idle(now)
	return reading
}

// oneForEachVoter sorts the votes, and keeps the least of those that may be from one machine.
func oneForEachVoter(votes []vote) []vote {
	slices.SortStableFunc(votes, func(a, b vote) int { return byRise(a.point, b.point) })
	voted := map[packet.Addr]bool{}
	return slices.DeleteFunc(votes, func(v vote) bool {
		if v.host == nil {
			return false
		}
		again := voted[v.host.voter]
		voted[v.host.voter] = true
		return again
	})
}

// withoutOutdated leaves out the votes that took so long to come back that they tell of an earlier queue.
func withoutOutdated(votes []vote) []vote {
	const mostOlder = 250 * time.Millisecond // half way round the world and back
	newest := slices.MaxFunc(votes, func(a, b vote) int { return cmp.Compare(a.passed, b.passed) })
	return slices.DeleteFunc(votes, func(v vote) bool { return newest.at.Sub(newest.passed)+mostOlder < v.at.Sub(v.passed) })
}
