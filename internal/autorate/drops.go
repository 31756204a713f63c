package autorate

import (
	"aqmd/internal/autorate/probe"
	"aqmd/packet"
	"aqmd/units"
)

// mostDrops for each Step is ten thousand a second. Further ones are not noted.
const mostDrops = 256

// Drop is a large packet that the shaper has dropped.
type Drop struct {
	key  packet.Key
	size units.Bytes
	// data is the TCP data of the packet's whole frame. It is empty for other protocols.
	data sequenceRange
}

// sequenceRange is a stretch of a TCP stream. end is the first byte beyond it.
type sequenceRange struct{ start, end packet.Serial }

func (r sequenceRange) holds(s packet.Serial) bool { return !r.start.After(s) && r.end.After(s) }

func dataOf(h *packet.Headers, frame []byte) sequenceRange {
	tcp := h.TCP(frame)
	if tcp == nil {
		return sequenceRange{}
	}
	return sequenceRange{start: tcp.Seq(), end: tcp.Seq() + packet.Serial(h.PayloadLen())}
}

// DropLog collects one direction's drops between two steps. It allocates nothing on the packet's path.
type DropLog struct {
	drops [mostDrops]Drop
	count int
}

// Add notes a dropped packet of the given size, whose frame h describes.
func (l *DropLog) Add(h *packet.Headers, frame []byte, size units.Bytes) {
	if size < probe.LargePacket || l.count == mostDrops {
		return
	}
	l.drops[l.count] = Drop{key: h.Key, size: size, data: dataOf(h, frame)}
	l.count++
}

// Take returns the drops since the last call.
func (l *DropLog) Take() []Drop {
	drops := append([]Drop(nil), l.drops[:l.count]...)
	l.count = 0
	return drops
}
