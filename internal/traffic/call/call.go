// Package call tells the UDP flows that carry a voice or video call, by how their packets behave.
//
// It goes by no port, address or mark, and needs no handshake, so it also finds a call that is under
// way. It reads only the first bytes of a packet, keeps a fixed state for each flow, and allocates nothing.
package call

import (
	"time"

	"aqmd/packet"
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
	hasMedia   bool
	// largeFrame is set if the latest frame stood for several packets.
	largeFrame bool
	// withoutSign counts the large frames since the last sign of a call.
	withoutSign uint32
}

// ObserveFrame takes the flow's next frame. Multicast is no call, although TV comes as RTP.
// The Reception is zero unless the frame is numbered as part of a call.
func (d *Detector) ObserveFrame(f *packet.Frame, now units.Time) Reception {
	if d.skips(f.Len()) {
		return Reception{}
	}
	start, length := f.Datagram()
	if len(start) == 0 || f.Multicast() {
		return Reception{}
	}
	heard := d.observe(payload{start: start, length: length}, now)
	// Only the first packet of a frame is read, so the others would seem lost.
	afterLargeFrame := d.largeFrame
	d.largeFrame = f.Segments() > 1
	if afterLargeFrame {
		return Reception{}
	}
	return heard
}

// skips passes over seven eighths of a flow's large frames, once a thousand have shown no sign of a call.
// Small frames, such as a voice's, are always read, and so is a flow that has used ICE.
func (d *Detector) skips(size units.Bytes) bool {
	const large, patience, cycle, read = 1000, 1024, 256, 32
	if size < large || d.headerless.usesICE {
		return false
	}
	d.withoutSign++
	return d.withoutSign > patience && d.withoutSign%cycle >= read
}

func (d *Detector) observe(p payload, now units.Time) Reception {
	found, heard := d.evidenceIn(p.unrelayed(), now)
	if found != none {
		d.hasMedia = found == media || d.HasMedia(now)
		d.until = now.Add(Lapse)
		d.withoutSign = 0
	}
	return heard
}

// IsCall reports whether the flow has lately behaved like a call's, if only by reporting on the other direction.
func (d *Detector) IsCall(now units.Time) bool { return now < d.until }

// HasMedia reports whether the flow is a call's, and has carried sound or pictures.
// A connection on which neither direction has is a call that is still ringing.
func (d *Detector) HasMedia(now units.Time) bool { return d.hasMedia && d.IsCall(now) }

// evidence is what a datagram shows of its flow.
type evidence uint8

const (
	none evidence = iota
	reports
	media
)

func (d *Detector) evidenceIn(p payload, now units.Time) (evidence, Reception) {
	if d.headerless.observe(p) {
		return media, Reception{}
	}
	if h, found := readRTP(p); found {
		return d.streams.observe(h, now)
	}
	zoom, found := readZoom(p)
	if !found {
		return none, Reception{}
	}
	if h, found := zoom.ownNumbers(); found {
		if shown, heard := d.streams.observe(h, now); shown == media || heard.Lost < 0 {
			return shown, heard
		}
	}
	if h, found := zoom.rtp(); found {
		return d.streams.observe(h, now)
	}
	return none, Reception{}
}
