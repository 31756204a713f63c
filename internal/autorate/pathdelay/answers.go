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

// passed returns when the probe passed the WAN as an upload, or its answer as a download.
func (b *answer) passed(d packet.Direction) units.Time {
	if d == packet.Upload {
		return b.left
	}
	return b.arrived
}

// Answer takes the answer to a probe.
func (e *Estimator) Answer(a probe.Answer) {
	if a.Kind == probe.Hop {
		e.hearRouter(a)
		return
	}
	h := e.hostOf(a.Host, a.Arrived)
	if h == nil {
		return
	}
	e.hear(h, a.Arrived)
	rtt := a.Arrived.Sub(a.Left)
	e.RTT.Observe(rtt)
	if a.Kind == probe.Echo {
		e.proxy.noteEcho(h, rtt, a.Arrived)
	}
	if a.Kind == probe.Handshake {
		e.proxy.noteTCP(h, rtt, true, a.Arrived)
		if e.proxy.answersFor(h, a.Arrived) {
			return
		}
	}

	p := e.pathOf(h, a)
	before := p.roundTrip.value
	believed := a.HasStamp && p.believesStamp(a)
	met := p.measure(reply{arrived: a.Arrived, left: a.Left, prompt: true, stamp: a.Stamp, hasStamp: believed}, &e.line)
	h.alignFloors(p)
	latest := answer{rises: met, host: h, kind: a.Kind, left: a.Left, arrived: a.Arrived, sank: max(before-p.roundTrip.value, 0)}
	e.answers.add(latest)
	if !e.meetsTheQueue(&latest) {
		return
	}
	h.answered = a.Arrived
	if !h.showsByTraffic(a.Arrived) {
		h.noteRoundTrip(met.total, a.Left, a.Arrived, &e.line)
	}
}

// pathOf returns the path that an answer has come by. Probes begin only when a queue may already
// stand, so a new one takes its floor from the best round trip that the host has shown.
func (e *Estimator) pathOf(h *host, a probe.Answer) *probedPath {
	if h.probed == nil {
		h.probed = new([probe.HostKinds]probedPath)
	}
	p := &h.probed[a.Kind]
	bestMayBeProxys := a.Kind != probe.Handshake && e.proxy.mayAnswerFor(h)
	if p.roundTrip.at == 0 && h.best.at != 0 && !bestMayBeProxys {
		p.roundTrip = floorAtMost(h.best.value+sameRoute, a.Arrived.Sub(a.Left), a.Arrived)
	}
	return p
}

// alignFloors lowers the floor of one kind of probe to another's, if both have just taken equally long.
// Otherwise a change of route that only one of them has in its floor would come and go in the readings.
func (h *host) alignFloors(p *probedPath) {
	for i := range h.probed {
		a, b := &p.roundTrip, &h.probed[i].roundTrip
		sameTrip := a.at.Sub(b.at) < lately && (a.value+a.lastRise-b.value-b.lastRise).Abs() < noQueue
		if sameTrip && (a.value-b.value).Abs() > sameRoute {
			lower := min(a.value, b.value)
			a.shift(lower - a.value)
			b.shift(lower - b.value)
		}
	}
}

// meetsTheQueue reports whether an answer is of a kind that cannot have skipped the line's queue.
func (e *Estimator) meetsTheQueue(b *answer) bool { return b.kind != probe.Echo || e.EchoFollows() }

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
		case b.host.voter != two[0].host.voter:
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
	counts := func(b *answer) bool {
		fromProxy := b.kind == probe.Handshake && e.proxy.answersFor(b.host, now)
		return !fromProxy && !b.host.isSlow(d, now)
	}
	a := &e.answers
	if e.line.bulk[1-d] && !otherWay.Known {
		if two := a.lastTwo(now, func(b *answer) bool { return counts(b) && b.directed }); len(two) == 2 {
			return agree(two, d, func(b *answer) time.Duration { return b.oneWay(d) }, true)
		}
	}
	trusted := func(b *answer) bool { return counts(b) && e.meetsTheQueue(b) }
	notThisWay := a.scatter(trusted) + otherWay.Delay
	total := func(b *answer) time.Duration { return max(b.total-notThisWay, 0) }
	if two := a.lastTwo(now, trusted); len(two) == 2 {
		return agree(two, d, total, otherWay.Known)
	}
	if two := a.lastTwo(now, counts); len(two) == 2 {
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
	reading := Reading{Known: true, Delay: riseOf(least), Passed: least.passed(d), MayBeHosts: true, Directed: directed, shownBy: least.host}
	reading.Lone = two[0].host.voter == two[1].host.voter
	reading.Sank = min(two[0].sank, two[1].sank)
	return reading
}
