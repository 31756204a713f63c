package pathdelay

import (
	"cmp"
	"slices"
	"time"

	"aqmd/units"
)

const (
	// A host votes with what it said within freshFor. One that spoke lately can still contradict a lone voice.
	freshFor = 150 * time.Millisecond
	lately   = 1200 * time.Millisecond
	// A vote is firm if its last few samples came within firmWithin.
	firmWithin = 500 * time.Millisecond
	// pingSlack allows for how sparse pings are, the more so behind a growing queue.
	pingSlack = 300 * time.Millisecond
	// newcomer is how long a host's floor is doubted: it may have been found in a queue.
	newcomer = time.Second
)

// host is a remote machine.
type host struct {
	since, heard units.Time
	// trusted is when a flow with a sound floor last spoke.
	trusted  units.Time
	speaking bool
	best     floor
	// directed is indexed by packet.Direction. roundTrip is from flows that cannot tell the directions apart.
	directed  [2]track
	roundTrip track
}

// point is a rise in delay, when its packet passed the WAN, and when that became known.
type point struct {
	rise       time.Duration
	passed, at units.Time
}

// track is one host's recent points.
type track struct {
	recent     [3]point // the latest first
	least      point    // since the last reading
	windowOpen bool
}

func (t *track) add(p point) {
	t.recent = [3]point{p, t.recent[0], t.recent[1]}
	if !t.windowOpen || p.rise <= t.least.rise {
		t.least, t.windowOpen = p, true
	}
}

func (t *track) latest() point { return t.recent[0] }

func (t *track) fresh(now units.Time) bool {
	return t.latest().at != 0 && now.Sub(t.latest().at) < freshFor
}

func byRise(a, b point) int { return cmp.Compare(a.rise, b.rise) }

// ballot finds the queue that the hosts agree on.
type ballot struct {
	settled, newcomers []point
	firm               bool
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
	if oldest := t.recent[len(t.recent)-1].at; fresh && oldest != 0 && now.Sub(oldest) < firmWithin+3*b.slack {
		b.firm, vote = true, slices.MinFunc(t.recent[:], byRise)
		if t.windowOpen && t.least.rise < vote.rise {
			vote = t.least
		}
	}
	vote.rise = max(vote.rise-less, 0)
	switch settled := now.Sub(since) > newcomer; {
	case !fresh:
		if settled && vote.at > b.bystander.at {
			b.bystander = vote
		}
	case settled:
		b.settled = append(b.settled, vote)
	default:
		b.newcomers = append(b.newcomers, vote)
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
	if len(votes) == 1 && b.bystander.at != 0 {
		votes = append(votes, b.bystander)
	}
	slices.SortFunc(votes, byRise)
	median := votes[(len(votes)-1)/2]
	return Reading{Known: true, Delay: median.rise, Passed: median.passed, Lone: len(votes) == 1}
}
