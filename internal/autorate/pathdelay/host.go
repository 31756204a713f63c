package pathdelay

import (
	"net/netip"
	"time"

	"aqmd/internal/autorate/probe"
	"aqmd/packet"
	"aqmd/units"
)

// host is one remote address. Each has its own floors and clocks, since even neighbours in a /64 can be far apart.
type host struct {
	// voter is shared by the addresses that may be one machine, which have one vote together.
	voter packet.Addr
	// since and heard are the times of its first and latest samples.
	since, heard units.Time
	// volume counts its TCP in both directions.
	volume probe.Volume
	// speaking is set while it is in the estimator's list of that name.
	speaking bool
	// shownAt is when its bulk TCP last showed its path, and answered when an answer did that cannot have skipped the line's queue.
	shownAt, answered units.Time
	// nearAt is when its TCP last answered from nearby, and farAt when an echo last came from afar.
	nearAt, farAt units.Time
	measurements
}

// measurements is what a host has shown of its path.
type measurements struct {
	// trusted is when a flow with a sound floor last spoke, and trustedDownload the download's queue by its word.
	trusted         units.Time
	trustedDownload time.Duration
	// best is the floor of all its flows' round trips.
	best floor
	// directed has the rises of each packet.Direction, from flows that can tell the two apart.
	directed [2]track
	// roundTrip has the rises of both directions together, from flows that cannot.
	roundTrip track
	// probed has a path for each kind of probe, or is nil before the first answer.
	probed *[probe.HostKinds]probedPath
	// standings is indexed by packet.Direction.
	standings [2]standing
	// slowUntil is, likewise, when it no longer counts as having a queue of its own.
	slowUntil [2]units.Time
}

// nat64Prefixes hold the whole of IPv4 (RFC 6052 and RFC 8215).
var nat64Prefixes = [...]netip.Prefix{netip.MustParsePrefix("64:ff9b::/96"), netip.MustParsePrefix("64:ff9b:1::/48")}

// VoterOf returns what an address has in common with the others that may belong to the same machine.
func VoterOf(address packet.Addr) packet.Addr {
	ip := address.IP()
	if !ip.Is4() && !nat64Prefixes[0].Contains(ip) && !nat64Prefixes[1].Contains(ip) {
		clear(address[8:]) // one machine can use a whole /64
	}
	return address
}

func (e *Estimator) hostOf(address packet.Addr, now units.Time) *host {
	h := e.hosts[address]
	if h == nil && len(e.hosts) < maxHosts {
		h = &host{voter: VoterOf(address), since: now}
		e.hosts[address] = h
	}
	if h != nil {
		h.heard = now
	}
	return h
}

// hear notes a download from a host.
func (e *Estimator) hear(h *host, now units.Time) {
	h.heard = now
	if !h.speaking {
		h.speaking = true
		e.speaking = append(e.speaking, h)
	}
}

// Source is how a host's path is known.
type Source uint8

// The sources.
const (
	Unheard Source = iota
	FromProbes
	FromTraffic
)

// SourceOf returns how the path to a host is known at this moment.
func (e *Estimator) SourceOf(address packet.Addr, now units.Time) Source {
	const lasts = 10 * time.Second // longer than the worst queue holds the next sample up
	switch h := e.hosts[address]; {
	case h == nil:
		return Unheard
	case h.showsByTraffic(now) || now.Sub(h.shownAt) < lasts:
		return FromTraffic
	case now.Sub(h.answered) < lasts:
		return FromProbes
	}
	return Unheard
}

func (h *host) showsByTraffic(now units.Time) bool {
	return now.Sub(max(h.directed[packet.Download].latest().at, h.roundTrip.latest().at)) < firmWithin
}

// isBulk reports whether the host has bulk traffic. Only such hosts are probed.
func (h *host) isBulk(now units.Time) bool {
	const longestGap = 2 * time.Second // between two answers, at the slowest pace of probes
	return h.volume.Bulk(now) || now.Sub(h.answered) < longestGap
}
