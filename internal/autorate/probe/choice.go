package probe

import (
	"cmp"
	"slices"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

const (
	// mostProbed is how many hosts take turns. With more, each would be heard too seldom to be known.
	mostProbed = 4
	// checkEvery is how often the kind that is not in use is sent, so that one can be held against the other.
	checkEvery = 8
	// seldomGap is just under a second, so that the answers come once in each.
	seldomGap = 800 * time.Millisecond
)

// BulkHosts returns how many hosts the home is exchanging bulk traffic with.
func (p *Prober) BulkHosts(now units.Time) int { return len(p.bulkTargets(now)) }

// IsTarget reports whether a host may be probed at this moment.
func (p *Prober) IsTarget(address packet.Addr, now units.Time) bool {
	t := p.targets[address]
	return t != nil && t.volume.Bulk(now)
}

// bulkTargets returns the busiest first.
func (p *Prober) bulkTargets(now units.Time) (bulk []*target) {
	for _, t := range p.targets {
		if t.volume.Bulk(now) && t.volume.Lasted() >= shortestBulk {
			bulk = append(bulk, t)
		}
	}
	slices.SortFunc(bulk, func(a, b *target) int {
		return cmp.Or(cmp.Compare(b.volume.Recent(now), a.volume.Recent(now)), slices.Compare(a.route.to[:], b.route.to[:]))
	})
	return bulk
}

// packetsOf returns how many packets a probe takes.
func packetsOf(kind Kind) int {
	if kind == Handshake {
		return 2
	}
	return 1
}

// choose returns the probe to send now. Its target is nil if there is none.
func (p *Prober) choose(now units.Time, want *Want) (chosen *target, kind Kind) {
	bulk := p.bulkTargets(now)
	answering := slices.DeleteFunc(slices.Clone(bulk), func(t *target) bool { return len(t.usableKinds(now, want)) == 0 })
	hopeless := !slices.ContainsFunc(answering, func(t *target) bool { return !want.seldom(t) && !t.seemsSilent() })
	answering = slices.DeleteFunc(answering, func(t *target) bool { return want.seldom(t) && now.Sub(t.probed) < seldomGap })
	if (want.Hops || hopeless) && p.hops.due(now) != 0 {
		if i := slices.IndexFunc(bulk, func(t *target) bool { return p.mayProbe(t, Hop, now) }); i >= 0 {
			return bulk[i], Hop
		}
	}
	for i, t := range answering {
		isFirst := t.route.to == want.First
		if i >= mostProbed && !isFirst {
			continue
		}
		itsKind, ready := t.nextKind(now, want, now >= p.versionPaidAt)
		switch {
		case !ready || !p.mayProbe(t, itsKind, now):
		case isFirst && t != p.latest:
			return t, itsKind
		case chosen == nil || t.probed < chosen.probed:
			chosen, kind = t, itsKind
		}
	}
	return chosen, kind
}

func (w *Want) seldom(t *target) bool { return w.Seldom != nil && w.Seldom(t.route.to) }

// mayProbe reports whether a probe keeps within the limits, with the resets that are owed.
func (p *Prober) mayProbe(t *target, kind Kind, now units.Time) bool {
	packets := packetsOf(kind)
	spaced := now.Sub(t.probed) >= time.Duration(packets)*time.Second/packetsPerSecondPerHost
	return spaced && t.sent.room(packets, packetsPerSecondPerHost, now) && p.sent.room(packets+len(p.accepted), packetsPerSecond, now)
}

// usableKinds returns the kinds that the host may answer, the best first.
func (t *target) usableKinds(now units.Time, want *Want) []Kind {
	order := []Kind{Handshake, Echo, Version}
	if want.EchoSkips {
		order = []Kind{Handshake, Version, Echo}
	}
	if want.EchoFollows && !want.Directions {
		order = []Kind{Echo, Handshake, Version}
	}
	return slices.DeleteFunc(order, func(kind Kind) bool {
		t.kinds[kind].refresh(now)
		return !t.can(kind) || t.kinds[kind].givenUp(now) || kind == Handshake && want.NoHandshakes || kind == Handshake && t.ignoresHandshakes(now)
	})
}

// seemsSilent reports whether the host has ignored its first echoes, and has answered nothing else so far.
func (t *target) seemsSilent() bool {
	return t.kinds[Echo].waiting() && !slices.ContainsFunc(t.kinds[:], func(r record) bool { return r.answers })
}

// ignoresHandshakes reports whether the host's first SYN has gone unanswered, and its next try is not due.
// Those tries take seconds, in which other kinds are sent.
func (t *target) ignoresHandshakes(now units.Time) bool {
	r := &t.kinds[Handshake]
	return !r.answers && r.unanswered > 1 && t.inHandshake(now)
}

// nextKind returns the kind that the host is to get next, and whether that may go now. It must have a usable kind.
func (t *target) nextKind(now units.Time, want *Want, versionIsDue bool) (kind Kind, ready bool) {
	order := t.usableKinds(now, want)
	isReady := func(kind Kind) bool {
		return slices.Contains(order, kind) && !t.kinds[kind].waiting() && (kind != Handshake || !t.inHandshake(now))
	}
	// Echoes are held against another kind now and then, to learn whether they meet the queue.
	main, other := order[0], Echo
	if main == Echo && len(order) > 1 {
		other = order[1]
	}
	every := checkEvery
	if !want.EchoFollows && !want.EchoSkips {
		every = 2
	}
	asked := t.kinds[Echo].count + t.kinds[Handshake].count + t.kinds[Version].count
	checkIsDue := asked%every == every-1 && !want.Directions && (other != Version || versionIsDue)
	// They also fill the wait for a handshake that a long queue holds up.
	isHeldUp := main == Handshake && t.inHandshake(now) && now.Sub(t.handshake.left) > time.Second/packetsPerSecondPerHost*2
	if (checkIsDue || isHeldUp && !want.EchoSkips) && isReady(other) {
		return other, true
	}
	return main, isReady(main)
}
