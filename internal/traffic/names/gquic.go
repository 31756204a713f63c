package names

import (
	"bytes"
	"encoding/binary"
	"slices"
)

// Google's QUIC came before the standard one, and older televisions and phones still speak it.
// Up to its version Q046, the client's greeting is a list of tags in plain text.

// nameInGoogleQUIC returns the server's name from a client's first datagram, or "".
func nameInGoogleQUIC(datagram []byte) string {
	// The message begins behind the headers of the packet and of a stream's frame, whose lengths vary.
	const longestHeaders, messageHeaderLen, entryLen = 80, 8, 8
	headers := datagram[:min(len(datagram), longestHeaders)]
	at := bytes.Index(headers, []byte("CHLO"))
	if at < 0 || !hasGoogleVersion(headers) || len(datagram) < at+messageHeaderLen {
		return ""
	}
	message := datagram[at:]
	indexLen := entryLen * int(binary.LittleEndian.Uint16(message[len("CHLO"):]))
	if len(message) < messageHeaderLen+indexLen {
		return ""
	}
	index, values := message[messageHeaderLen:][:indexLen], message[messageHeaderLen+indexLen:]
	// Each entry has a tag, and where its value ends.
	start := uint32(0)
	for entry := range slices.Chunk(index, entryLen) {
		end := binary.LittleEndian.Uint32(entry[4:])
		if end < start || end > uint32(len(values)) {
			return ""
		}
		if string(entry[:4]) == "SNI\x00" {
			return clean(string(values[start:end]))
		}
		start = end
	}
	return ""
}

// hasGoogleVersion looks behind the first byte, and behind that and a connection ID.
func hasGoogleVersion(headers []byte) bool {
	const idLen = 8
	at := bytes.Index(headers, []byte("Q0"))
	return at == 1 || at == 1+idLen
}
