package detour

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"aqmd/internal/detour/bpf"
	"aqmd/packet"
)

// Answers describes the downloads that answer the caller's own probes. No host in the home
// expects them: one that got them would reply with an error, and a router would forward them nowhere.
type Answers struct {
	// LinkHeader is what precedes the IP header in a probe.
	LinkHeader []byte
	// Port is an answer's destination port, or the identifier of an echo reply.
	Port packet.Port
	// Cookie is 8 bytes into a TCP or ICMP header, or 14 bytes after the start of a UDP header.
	// A "time exceeded" error is an answer too if it quotes an echo whose sequence number starts with the cookie's first byte.
	Cookie uint16
}

// Intercept has every such answer sampled, however busy the line is, and then dropped. The zero Answers matches nothing.
func (o *Observer) Intercept(a Answers) {
	pattern := bpf.AnswerPattern{IPAt: uint32(len(a.LinkHeader))}
	binary.BigEndian.PutUint16(pattern.Port[:], uint16(a.Port))
	binary.BigEndian.PutUint16(pattern.Cookie[:], a.Cookie)
	if hasVLANTag(a.LinkHeader) {
		pattern.IPAt -= tagLen // the kernel takes the outer tag off before any program runs
	}
	o.maps.Observer.Answers = pattern
}

func hasVLANTag(header []byte) bool {
	if len(header) < ethernetLen+tagLen {
		return false
	}
	etherType := binary.BigEndian.Uint16(header[etherTypeAt:])
	return etherType == unix.ETH_P_8021Q || etherType == unix.ETH_P_8021AD
}
