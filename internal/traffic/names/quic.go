package names

import (
	"bytes"

	"golang.org/x/crypto/cryptobyte"

	"aqmd/packet"
)

// quicPacket is a packet with a long header (RFC 9000, section 17.2), still protected.
type quicPacket struct {
	version       *quicVersion
	isInitial     bool
	destinationID []byte
	// whole is the packet, whose packet number begins at numberAt.
	whole    []byte
	numberAt int
}

// readQUICPacket takes the next packet off a datagram.
func readQUICPacket(datagram *cryptobyte.String) (p quicPacket, ok bool) {
	const longHeader, typeShift, typeMask = 0x80, 4, 3
	start := *datagram
	var flags uint8
	var number uint32
	if !datagram.ReadUint8(&flags) || flags&longHeader == 0 || !datagram.ReadUint32(&number) {
		return p, false
	}
	p.version = versionOf(number)
	var destinationID, sourceID cryptobyte.String
	if p.version == nil || !datagram.ReadUint8LengthPrefixed(&destinationID) || !datagram.ReadUint8LengthPrefixed(&sourceID) {
		return p, false
	}
	p.destinationID = destinationID
	p.isInitial = flags>>typeShift&typeMask == p.version.initialType
	var token, content []byte
	if p.isInitial && !readVarintPrefixed(datagram, &token) || !readVarintPrefixed(datagram, &content) {
		return p, false
	}
	p.whole = start[:len(start)-len(*datagram)]
	p.numberAt = len(p.whole) - len(content)
	return p, true
}

// readVarint reads a number whose first two bits give its length (RFC 9000, section 16).
func readVarint(s *cryptobyte.String, value *uint64) bool {
	var first uint8
	var rest []byte
	if !s.ReadUint8(&first) || !s.ReadBytes(&rest, 1<<(first>>6)-1) {
		return false
	}
	*value = uint64(first & 0x3f)
	for _, b := range rest {
		*value = *value<<8 | uint64(b)
	}
	return true
}

func readVarintPrefixed(s *cryptobyte.String, content *[]byte) bool {
	var length uint64
	return readVarint(s, &length) && length <= uint64(len(*s)) && s.ReadBytes(content, int(length))
}

func skipVarints(s *cryptobyte.String, count uint64) bool {
	var ignored uint64
	for range count {
		if !readVarint(s, &ignored) {
			return false
		}
	}
	return true
}

// The frames that may come before a CRYPTO frame in an Initial packet (RFC 9000, section 12.4).
const (
	paddingFrame = 0
	pingFrame    = 1
	ackFrame     = 2
	ackECNFrame  = 3
	cryptoFrame  = 6
)

// addFrames keeps the CRYPTO frames of an Initial packet's payload.
func (p *pieces) addFrames(frames cryptobyte.String) {
	var kind uint8
	for frames.ReadUint8(&kind) {
		switch kind {
		case paddingFrame, pingFrame:
		case ackFrame, ackECNFrame:
			if !skipAck(&frames, kind) {
				return
			}
		case cryptoFrame:
			var offset uint64
			var data []byte
			if !readVarint(&frames, &offset) || !readVarintPrefixed(&frames, &data) {
				return
			}
			if offset < uint64(LongestGreeting) {
				p.add(packet.Serial(offset), data)
			}
		default:
			return
		}
	}
}

func skipAck(frames *cryptobyte.String, kind uint8) bool {
	const largestAndDelay, ecnCounts = 2, 3
	var ranges uint64
	if !skipVarints(frames, largestAndDelay) || !readVarint(frames, &ranges) || !skipVarints(frames, 1+2*ranges) {
		return false
	}
	return kind == ackFrame || skipVarints(frames, ecnCounts)
}

// addInitial takes a client's Initial packet. Its keys come from the
// first destination ID, though the client changes that once the server has answered.
func (g *greeting) addInitial(p *quicPacket) {
	if g.firstID != nil {
		if frames, ok := p.open(g.firstID); ok {
			g.addFrames(frames)
			return
		}
	}
	// This is the first packet, or the client has begun again, as after a Retry.
	if frames, ok := p.open(p.destinationID); ok {
		*g = greeting{firstID: bytes.Clone(p.destinationID)}
		g.addFrames(frames)
	}
}

func (p *pieces) nameInQUIC() string {
	if len(p.all) == 0 || p.all[0].at != 0 {
		return ""
	}
	return nameInHello(p.from(0))
}
