package packettest

import (
	"encoding/binary"
	"slices"
)

// The payloads of a call's datagrams.

var be = binary.BigEndian

// RTP returns packet number n of a video stream, of the given length.
func RTP(source uint32, n, length int) []byte {
	const version, payloadType, packetsPerFrame, ticksPerFrame = 0x80, 96, 8, 3000
	header := be.AppendUint16([]byte{version, payloadType}, uint16(n))
	header = be.AppendUint32(header, uint32(n/packetsPerFrame*ticksPerFrame))
	header = be.AppendUint32(header, source)
	return append(header, make([]byte, length-len(header))...)
}

// ReceiverReport returns an RTCP report about no source.
func ReceiverReport(source uint32) []byte {
	return be.AppendUint32([]byte{0x80, 201, 0, 1}, source)
}

// STUN returns a message with attributes from STUNAttribute.
func STUN(messageType uint16, attributes ...[]byte) []byte {
	body := slices.Concat(attributes...)
	header := be.AppendUint16(be.AppendUint16(nil, messageType), uint16(len(body)))
	return slices.Concat(header, []byte("\x21\x12\xa4\x42transaction."), body)
}

// STUNAttribute returns an attribute, padded.
func STUNAttribute(kind uint16, value []byte) []byte {
	header := be.AppendUint16(be.AppendUint16(nil, kind), uint16(len(value)))
	return slices.Concat(header, value, make([]byte, -len(value)&3))
}

// Wrappers has the ways in which a call's datagram travels, by name.
var Wrappers = map[string]func(datagram []byte) []byte{
	"direct": func(datagram []byte) []byte { return datagram },
	"TURN channel": func(datagram []byte) []byte {
		const channel = 0x4001
		return STUNAttribute(channel, datagram) // the two have the same layout
	},
	"TURN indication": func(datagram []byte) []byte {
		const send, peerAddress, data = 0x16, 0x12, 0x13
		return STUN(send, STUNAttribute(peerAddress, make([]byte, 8)), STUNAttribute(data, datagram))
	},
	"Zoom": func(datagram []byte) []byte { return slices.Concat(zoomMediaHeader(datagram), datagram) },
	"Zoom by a server": func(datagram []byte) []byte {
		return slices.Concat([]byte{5, 0, 0, 0, 0, 0, 0, 4}, zoomMediaHeader(datagram), datagram)
	},
}

// zoomMediaHeader repeats the sequence number and the timestamp of an RTP packet.
func zoomMediaHeader(datagram []byte) []byte {
	const video, report, firstRTCPType = 16, 33, 200
	if datagram[1] >= firstRTCPType {
		return append([]byte{report}, make([]byte, 15)...)
	}
	header := make([]byte, 24)
	header[0] = video
	copy(header[9:], datagram[2:8])
	return header
}
