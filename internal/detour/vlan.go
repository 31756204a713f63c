package detour

import (
	"encoding/binary"

	"aqmd/internal/detour/bpf"
	"aqmd/packet"
)

const (
	ethernetLen = 14
	// etherTypeAt is also where a VLAN tag goes.
	etherTypeAt = 12
	tagLen      = 4
)

func isTag(tag bpf.VLANTag) bool { return tag.Type != [2]byte{} }

// putTag writes a tag as it is on the wire.
func putTag(to []byte, tag bpf.VLANTag) {
	copy(to, tag.Type[:])
	binary.BigEndian.PutUint16(to[2:], tag.Control)
}

// restoreTag is handed a frame with tagLen spare bytes before it, and returns the frame as it is on the wire.
func restoreTag(tag bpf.VLANTag, spareAndFrame []byte, link packet.Link) []byte {
	frame := spareAndFrame[tagLen:]
	if !isTag(tag) || len(frame) < ethernetLen || link != packet.Ethernet {
		return frame
	}
	tagged := spareAndFrame
	copy(tagged, frame[:etherTypeAt])
	putTag(tagged[etherTypeAt:], tag)
	return tagged
}
