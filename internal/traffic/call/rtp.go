package call

import "aqmd/units"

// RTP and RTCP (RFC 3550). SRTP leaves the fields that are read here in the clear.

const (
	rtpHeaderLen  = 12
	rtcpHeaderLen = 8
	rtpVersion    = 2
	// wordLen is the unit in which RTCP counts lengths, and to which STUN pads.
	wordLen = 4

	// A second byte in this range is kept for RTCP, so that it can share a port with RTP (RFC 5761, section 4).
	firstRTCPType, lastRTCPType = 192, 223
	// These are the types in use, from the sender report to the extended report.
	senderReport, extendedReport = 200, 207
)

// header is what places a packet in a stream.
type header struct {
	// stream is the same for all packets of a stream.
	stream    uint32
	timestamp uint32
	sequence  uint16
	// isReport is set for RTCP, which has no timestamp or sequence number in the clear.
	isReport bool
}

// streamID tells a source's payload types apart, since some programs number each by itself.
func streamID(source uint32, payloadType byte) uint32 { return source ^ uint32(payloadType)<<24 }

// sameSource reports whether two streams differ at most in their payload types.
func sameSource(a, b uint32) bool { return (a^b)<<8 == 0 }

func readRTP(p payload) (h header, found bool) {
	const markerBit = 0x80
	b := p.start
	if len(b) < rtcpHeaderLen || b[0]>>6 != rtpVersion {
		return header{}, false
	}
	if b[1] >= firstRTCPType && b[1] <= lastRTCPType {
		return readRTCP(p)
	}
	if len(b) < rtpHeaderLen {
		return header{}, false
	}
	return header{
		stream:    streamID(be.Uint32(b[8:]), b[1]&^markerBit),
		timestamp: be.Uint32(b[4:]),
		sequence:  be.Uint16(b[2:]),
	}, true
}

func readRTCP(p payload) (h header, found bool) {
	b := p.start
	stated := wordLen * (units.Bytes(be.Uint16(b[2:])) + 1)
	if b[1] < senderReport || b[1] > extendedReport || stated < rtcpHeaderLen || stated > p.length {
		return header{}, false
	}
	return header{stream: streamID(be.Uint32(b[4:]), senderReport), isReport: true}, true
}
