package pathdelay

import (
	"encoding/binary"
	"maps"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

const (
	// maxOpenings bounds the QUIC handshakes that are being timed. A page opens a few dozen.
	maxOpenings = 256
	// openingLife is how long one is remembered, so that its later packets are not taken for a first one.
	openingLife = 5 * time.Second
)

// opening is the first packet of a QUIC connection, which is all of it that is not encrypted beyond use.
type opening struct {
	left units.Time
	// spent is set once it has been answered or repeated.
	spent bool
}

// isQUICInitial reports whether a UDP payload starts with an Initial packet of QUIC version 1 (RFC 9000) or 2 (RFC 9369).
func isQUICInitial(payload []byte) bool {
	const (
		typeMask                = 0xb0 // the long form and the type, without the bit that may be greased
		version1, version2      = 1, 0x6b3343cf
		initialOf1, initialOf2  = 0x80, 0x90
		versionAt, afterVersion = 1, 5
	)
	if len(payload) < afterVersion {
		return false
	}
	kind, version := payload[0]&typeMask, binary.BigEndian.Uint32(payload[versionAt:])
	return version == version1 && kind == initialOf1 || version == version2 && kind == initialOf2
}

// observeQUIC times the first exchange of a connection, whose uploads have the given key.
func (e *Estimator) observeQUIC(now units.Time, d packet.Direction, key packet.Key, payload []byte) {
	if !isQUICInitial(payload) {
		return
	}
	o, known := e.openings[key]
	if !known && len(e.openings) >= maxOpenings {
		return
	}
	switch {
	case !known:
		e.openings[key] = opening{left: now, spent: d == packet.Download}
	case d == packet.Download && !o.spent:
		e.openings[key] = opening{left: o.left, spent: true}
		if h := e.hostOf(key.Dst, now); h != nil {
			e.addRoundTrip(h, o.left, now)
		}
	}
}

// addRoundTrip takes one that cannot tell the directions apart.
func (e *Estimator) addRoundTrip(h *host, left, now units.Time) {
	e.hear(h, now)
	rtt := now.Sub(left)
	e.RTT.Observe(rtt)
	h.roundTrip.add(point{rise: h.best.rise(rtt, now, routeDrift, &e.line), passed: left, at: now})
}

func (e *Estimator) sweepOpenings(now units.Time) {
	maps.DeleteFunc(e.openings, func(_ packet.Key, o opening) bool { return now.Sub(o.left) > openingLife })
}
