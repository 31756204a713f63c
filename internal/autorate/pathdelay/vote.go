package pathdelay

import (
	"cmp"
	"slices"
	"time"

	"aqmd/internal/autorate/probe"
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

// host is a remote machine.
type host struct {
	// since and heard are the times of its first and latest samples.
	since, heard units.Time
	// trusted is when a flow with a sound floor last spoke, and trustedDownload the download's queue by its word.
	trusted         units.Time
	trustedDownload time.Duration
	// speaking is set while it is in the estimator's list of that name.
	speaking bool
	// best is the floor of all its flows' round trips.
	best floor
	// directed has the rises of each packet.Direction, from flows that can tell the two apart.
	directed [2]track
	// roundTrip has the rises of both directions together, from flows that cannot.
	roundTrip track
	// probed has a path for each kind of probe, or is nil before the first answer.
	probed *[probe.Kinds]path
}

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

// ballot finds the queue that the hosts agree on.
type ballot struct {
	// The votes of newcomers count only if there are no others.
	settled, newcomers []point
	// firm is set once a host has voted with several samples.
	firm bool
	// slack is how much longer a vote lasts than usual.
	slack time.Duration
	// bystander is the last word of the host that fell silent last.
	bystander point
}

// add takes a host's vote, less a delay that is known to be the other direction's.
func (b *ballot) add(t *track, less time.Duration, since, now units.Time) {
	vote := t.latest()
	if vote.at == 0 || now.Sub(vote.at) > lately {
		return
	}
	fresh := t.fresh(now.Add(-b.slack))
	oldest := t.recent[len(t.recent)-1].at
	if fresh && oldest != 0 && now.Sub(oldest) < firmWithin+3*b.slack {
		b.firm = true
		vote = t.lowest()
	}
	vote.rise = max(vote.rise-less, 0)
	settled := now.Sub(since) > newcomer
	switch {
	case fresh && settled:
		b.settled = append(b.settled, vote)
	case fresh:
		b.newcomers = append(b.newcomers, vote)
	case settled && vote.at > b.bystander.at:
		b.bystander = vote
	}
}

// count returns the lower median, so that no single host can claim a queue while another denies it.
func (b *ballot) count() Reading {
	if !b.firm {
		return Reading{}
	}
	votes := b.settled
	if len(votes) == 0 {
		votes = b.newcomers
	}
	votes = withoutOutdated(votes)
	if len(votes) == 1 && b.bystander.at != 0 {
		votes = append(votes, b.bystander)
	}
	slices.SortFunc(votes, byRise)
	median := votes[(len(votes)-1)/2]
	return Reading{Known: true, Delay: median.rise, Passed: median.passed, Lone: len(votes) == 1}
}

// withoutOutdated leaves out the votes that took so long to come back that they tell of an earlier queue.
func withoutOutdated(votes []point) []point {
	const mostOlder = 250 * time.Millisecond // half way round the world and back
	newest := slices.MaxFunc(votes, func(a, b point) int { return cmp.Compare(a.passed, b.passed) })
	return slices.DeleteFunc(votes, func(p point) bool { return newest.at.Sub(newest.passed)+mostOlder < p.at.Sub(p.passed) })
}
