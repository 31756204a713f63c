package pathdelay

import (
	"time"

	"aqmd/units"
)

// Some modems, as for satellites, answer TCP in the server's name. Those round trips never
// cross the line. They are told from a server that is really near by echoes, which do cross it.

const (
	// nearby is less than any round trip through a line that has such a proxy, and afar is more than one to the proxy.
	nearby = 3 * time.Millisecond
	afar   = 15 * time.Millisecond
	// verdictLasts is how long it is remembered whether there is a proxy.
	verdictLasts = 10 * time.Minute
)

// Proxy says whether a proxy on this side of the line answers for the servers.
type Proxy uint8

// The findings.
const (
	NoProxy Proxy = iota
	// MaybeProxy means that bulk TCP is answered from nearby, and no echo has told why.
	MaybeProxy
	HasProxy
)

// proxyCheck holds TCP's round trips against those of echoes.
type proxyCheck struct {
	verdict   Proxy
	verdictAt units.Time
	// nearAt is when a host with bulk traffic last answered from nearby.
	nearAt units.Time
}

func (p *proxyCheck) finding(now units.Time) Proxy {
	switch {
	case p.verdictAt != 0 && now.Sub(p.verdictAt) < verdictLasts:
		return p.verdict
	case now.Sub(p.nearAt) < lately:
		return MaybeProxy
	}
	return NoProxy
}

// Proxy returns what is known of one.
func (e *Estimator) Proxy(now units.Time) Proxy { return e.proxy.finding(now) }

// noteTCP takes a round trip of TCP, which is a probe's if probed is set.
func (p *proxyCheck) noteTCP(h *host, rtt time.Duration, probed bool, now units.Time) {
	if rtt >= nearby {
		return
	}
	h.nearAt = now
	if probed || h.isBulk(now) {
		p.nearAt = now
	}
}

// noteEcho takes an echo's round trip. One from afar may have met a queue, so it takes two, with TCP from nearby between them.
func (p *proxyCheck) noteEcho(h *host, rtt time.Duration, now units.Time) {
	switch {
	case h.nearAt == 0:
	case rtt < afar:
		p.verdict, p.verdictAt = NoProxy, now
		h.farAt = 0
	case h.farAt != 0 && h.nearAt > h.farAt && now.Sub(h.farAt) < lately:
		p.verdict, p.verdictAt = HasProxy, now
		h.farAt = now
	default:
		h.farAt = now
	}
}

// answersFor reports whether a host's TCP is the proxy's.
func (p *proxyCheck) answersFor(h *host, now units.Time) bool {
	return h.nearAt != 0 && p.finding(now) == HasProxy
}

// mayAnswerFor reports whether that has not been ruled out.
func (p *proxyCheck) mayAnswerFor(h *host) bool {
	return h.nearAt != 0 && (p.verdictAt == 0 || p.verdict == HasProxy)
}
