package pathdelay

import (
	"slices"
	"time"

	"aqmd/internal/autorate/probe"
	"aqmd/packet"
	"aqmd/units"
)

const (
	// answerLife is how long an answer counts. Behind a growing queue, answers come further apart than they were asked for.
	answerLife = 700 * time.Millisecond
	// keptAnswers covers answerLife at the highest pace of probes.
	keptAnswers = 24
	// leastSinking is more than a floor sinks by through jitter, twice in a row.
	leastSinking = 1500 * time.Microsecond

	// mostScatter is that of a satellite link. Larger steps are a radio's queue, which does change that fast.
	mostScatter = 5 * time.Millisecond

	// clearQueue is long enough that an echo which misses it has not merely been lucky.
	clearQueue = 12 * time.Millisecond
	// plainQueue is more than the jitter of a satellite link, which an echo that skips the queue shows too.
	plainQueue = 40 * time.Millisecond
	// trustedScore is how many agreements make echoes trusted. One could be chance.
	trustedScore = 2
	// mostScore bounds the memory, so that a line which changes its ways is found out within a few queues.
	mostScore = 8
)

// answer is what one probe has met.
type answer struct {
	rises
	host *host
	kind probe.Kind
	// left and arrived are when the probe and its answer passed the WAN.
	left, arrived units.Time
	// sank is how much shorter than any before it this round trip was.
	sank time.Duration
}

// answers is the evidence of aqmd's own probes.
type answers struct {
	// recent has the latest last.
	recent []answer
	// echoScore rises while echoes meet the queue that other sources show, and falls while they miss it.
	echoScore int
}

// Answer takes the answer to a probe.
func (e *Estimator) Answer(a probe.Answer) {
	h := e.hostOf(a.Host, a.Arrived)
	if h == nil {
		return
	}
	rtt := a.Arrived.Sub(a.Left)
	e.RTT.Observe(rtt)
	p := h.pathOf(a.Kind, rtt, a.Arrived)
	before := p.roundTrip.value
	met := p.measure(reply{arrived: a.Arrived, left: a.Left, prompt: true, stamp: a.Stamp, hasStamp: a.HasStamp}, &e.line)
	if a.Kind != probe.Echo && h.answeredNearby(a.Kind) {
		return
	}
	e.answers.add(answer{rises: met, host: h, kind: a.Kind, left: a.Left, arrived: a.Arrived, sank: max(before-p.roundTrip.value, 0)})
}

// pathOf returns the path of a kind of probe. Probes begin only when a queue may already
// stand, so a new one takes its floor from the best round trip that the host has shown.
func (h *host) pathOf(kind probe.Kind, rtt time.Duration, now units.Time) *path {
	if h.probed == nil {
		h.probed = new([probe.Kinds]path)
	}
	p := &h.probed[kind]
	if p.roundTrip.at != 0 {
		return p
	}
	best := rtt
	if h.best.at != 0 {
		best = min(best, h.best.value+sameRoute)
	}
	p.roundTrip = floor{value: best, lastRise: rtt - best, at: now}
	return p
}

// answeredNearby reports whether a proxy on this side of the line answers in the host's name, as satellite modems do.
func (h *host) answeredNearby(kind probe.Kind) bool {
	const nearby = 3 * time.Millisecond
	echo := h.probed[probe.Echo].roundTrip
	return h.probed[kind].roundTrip.value < nearby && h.probed[kind].roundTrip.lastRise < nearby && echo.at != 0 && echo.value > 5*nearby
}

func (a *answers) add(latest answer) {
	if latest.kind == probe.Echo {
		a.judgeEcho(latest)
	}
	a.recent = append(a.recent[max(len(a.recent)+1-keptAnswers, 0):], latest)
}

// judgeEcho holds an echo against the two latest answers of other kinds.
func (a *answers) judgeEcho(echo answer) {
	others := a.lastTwo(echo.arrived, func(b *answer) bool { return b.kind != probe.Echo })
	if len(others) < 2 {
		if echo.total > plainQueue {
			a.echoScore = min(a.echoScore+1, mostScore)
		}
		return
	}
	switch shown := min(others[0].total, others[1].total); {
	case shown < clearQueue:
	case echo.total > shown*2/3:
		a.echoScore = min(a.echoScore+1, mostScore)
	case echo.total < shown/3:
		a.echoScore = max(a.echoScore-1, -mostScore)
	}
}

// EchoFollows reports whether echoes have been seen to meet the line's queue.
func (e *Estimator) EchoFollows() bool { return e.answers.echoScore >= trustedScore }

// EchoSkips reports whether they have been seen to miss it.
func (e *Estimator) EchoSkips() bool { return e.answers.echoScore <= -trustedScore }

// lastTwo returns the latest fresh answer that is wanted, and the one before it: from another host, if one has answered.
func (a *answers) lastTwo(now units.Time, wanted func(*answer) bool) (two []*answer) {
	var sameHost *answer
	for i := range slices.Backward(a.recent) {
		b := &a.recent[i]
		switch {
		case now.Sub(b.arrived) > answerLife || !wanted(b):
		case len(two) == 0:
			two = append(two, b)
		case b.host != two[0].host:
			return append(two, b)
		case sameHost == nil:
			sameHost = b
		}
	}
	if sameHost != nil {
		two = append(two, sameHost)
	}
	return two
}

// readAnswers returns the queue that the latest answers agree on. Where they cannot tell the
// directions apart, it takes off otherWay, which is known to be the other direction's.
func (e *Estimator) readAnswers(d packet.Direction, otherWay Reading, now units.Time) Reading {
	a := &e.answers
	if e.line.bulk[1-d] && !otherWay.Known {
		if two := a.lastTwo(now, func(b *answer) bool { return b.directed }); len(two) == 2 {
			return agree(two, d, func(b *answer) time.Duration { return b.oneWay(d) }, true)
		}
	}
	trusted := func(b *answer) bool { return b.kind != probe.Echo || e.EchoFollows() }
	noQueue := a.scatter(trusted) + otherWay.Delay
	total := func(b *answer) time.Duration { return max(b.total-noQueue, 0) }
	if two := a.lastTwo(now, trusted); len(two) == 2 {
		return agree(two, d, total, otherWay.Known)
	}
	if two := a.lastTwo(now, func(*answer) bool { return true }); len(two) == 2 {
		reading := agree(two, d, total, otherWay.Known)
		reading.Unproven = true
		return reading
	}
	return Reading{}
}

// scatter returns how much of a rise is the jitter of a shared medium. The traffic gives so many samples that
// the least of them is free of it, but probes are few. A queue changes little from one answer to the next.
func (a *answers) scatter(wanted func(*answer) bool) time.Duration {
	var steps []time.Duration
	var before *answer
	least := smallQueue
	for i := range a.recent {
		b := &a.recent[i]
		if !wanted(b) {
			continue
		}
		if before != nil {
			steps = append(steps, (b.total - before.total).Abs())
		}
		least = min(least, b.total)
		before = b
	}
	if len(steps) < keptAnswers/3 {
		return 0
	}
	step := min(units.Percentile(steps, 0.5), mostScatter)
	// Among such jitter, a slightly longer route shows only in the least answer.
	return step/2 + min(least, 2*step)
}

func (b *answer) oneWay(d packet.Direction) time.Duration {
	if d == packet.Download {
		return b.download
	}
	return max(b.total-b.download, 0)
}

// agree returns the lesser of two answers' rises, so that one slow host or one late answer claims no queue.
func agree(two []*answer, d packet.Direction, riseOf func(*answer) time.Duration, directed bool) Reading {
	least := two[0]
	if riseOf(two[1]) < riseOf(least) {
		least = two[1]
	}
	reading := Reading{Known: true, Delay: riseOf(least), Passed: least.arrived, Lone: two[0].host == two[1].host, Directed: directed}
	if d == packet.Upload {
		reading.Passed = least.left
	}
	reading.Sinking = min(two[0].sank, two[1].sank) >= leastSinking
	return reading
}
