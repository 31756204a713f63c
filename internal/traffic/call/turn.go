package call

import "aqmd/units"

// STUN (RFC 8489), and the two ways in which a TURN relay wraps a datagram (RFC 8656).

const (
	stunHeaderLen      = 20
	stunCookieAt       = 4
	stunCookie         = 0x2112a442
	attributeHeaderLen = 4

	bindingRequest = 0x0001
	sendIndication = 0x0016
	dataIndication = 0x0017

	usernameAttribute = 0x0006
	dataAttribute     = 0x0013

	// mostAttributes bounds the search for an indication's data. It usually comes second, after the peer's address.
	mostAttributes = 4

	channelHeaderLen = 4
	// Channels are numbered from 0x4000. RFC 8656 ends them at 0x4fff, and its predecessor at 0x7fff.
	firstChannel, lastChannel = 0x4000, 0x7fff
)

// stunType returns the type of a STUN message.
func (p payload) stunType() (messageType uint16, isSTUN bool) {
	if len(p.start) < stunHeaderLen || be.Uint32(p.start[stunCookieAt:]) != stunCookie {
		return 0, false
	}
	return be.Uint16(p.start), true
}

// isConnectivityCheck reports whether p tests the way to a peer, as ICE does (RFC 8445).
// A request that only asks a server for one's own address names no user.
func (p payload) isConnectivityCheck() bool {
	messageType, _ := p.stunType()
	attributes := p.after(stunHeaderLen).start
	return messageType == bindingRequest && len(attributes) >= attributeHeaderLen && be.Uint16(attributes) == usernameAttribute
}

// unrelayed returns the datagram that p carries to or from a relay, or else p itself.
func (p payload) unrelayed() payload {
	if p.isChannelData() {
		return p.after(channelHeaderLen)
	}
	if messageType, _ := p.stunType(); messageType == sendIndication || messageType == dataIndication {
		return p.indicationData()
	}
	return p
}

func (p payload) isChannelData() bool {
	if len(p.start) < channelHeaderLen {
		return false
	}
	channel := be.Uint16(p.start)
	stated := units.Bytes(be.Uint16(p.start[2:]))
	padding := p.length - channelHeaderLen - stated
	return channel >= firstChannel && channel <= lastChannel && padding >= 0 && padding < wordLen
}

// indicationData returns an empty payload if the data are not at hand.
func (p payload) indicationData() payload {
	attribute := p.after(stunHeaderLen)
	for range mostAttributes {
		if len(attribute.start) < attributeHeaderLen {
			break
		}
		value := attribute.after(attributeHeaderLen)
		if be.Uint16(attribute.start) == dataAttribute {
			return value
		}
		words := (int(be.Uint16(attribute.start[2:])) + wordLen - 1) / wordLen
		attribute = value.after(words * wordLen)
	}
	return payload{}
}
