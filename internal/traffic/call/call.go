// Package call tells the UDP flows that carry a voice or video call, by how their packets behave.
//
// It goes by no port, address or mark, and needs no handshake, so it also finds a call that is under
// way. It reads only the first bytes of a packet, keeps a fixed state for each flow, and allocates nothing.
package call

import (
	"time"

	"aqmd/units"
)

// Lapse is how long a flow stays a call after its last sign of being one. It is twice
// the usual time between the RTCP reports of an end that only listens (RFC 3550, section 6.2).
const Lapse = 10 * time.Second

// Detector follows one direction of one UDP flow. The zero Detector has seen nothing.
type Detector struct {
	until      units.Time
	streams    streams
	headerless headerless
}

// Observe takes the payload of the flow's next datagram.
func (d *Detector) Observe(payload Payload, now units.Time) {
	if d.showsCall(payload.unrelayed()) {
		d.until = now.Add(Lapse)
	}
}

// IsCall reports whether the flow has lately behaved like a call.
func (d *Detector) IsCall(now units.Time) bool { return now < d.until }

func (d *Detector) showsCall(payload Payload) bool {
	if d.headerless.observe(payload) {
		return true
	}
	if h, found := readRTP(payload); found {
		return d.streams.observe(h)
	}
	media, found := readZoom(payload)
	if !found {
		return false
	}
	if h, found := media.ownNumbers(); found && d.streams.observe(h) {
		return true
	}
	h, found := media.rtp()
	return found && d.streams.observe(h)
}
