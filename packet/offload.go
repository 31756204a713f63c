package packet

import "encoding/binary"

// VirtioLen is the length of the virtio_net_hdr that precedes each frame on a
// device with offloads.
const VirtioLen = 10

const (
	needsChecksum = 1 // the checksum field holds only the pseudo-header's sum
	checksumValid = 2 // the network card has verified it

	gsoNone  = 0
	gsoTCPv4 = 1
	gsoTCPv6 = 4
	gsoUDP   = 5
	gsoECN   = 0x80 // CWR is set, and belongs to the first segment alone

	tcpChecksumAt = 16
	udpLengthAt   = 4
	udpChecksumAt = 6

	// maxHeaders bounds the headers that are copied in front of each segment.
	maxHeaders = 256
)

// offload is a virtio_net_hdr.
type offload struct {
	flags, gso     uint8
	headerLen      uint16
	segmentSize    uint16
	checksumStart  uint16
	checksumOffset uint16
}

func (o *offload) read(b []byte) {
	host := binary.NativeEndian
	*o = offload{
		flags:          b[0],
		gso:            b[1],
		headerLen:      host.Uint16(b[2:]),
		segmentSize:    host.Uint16(b[4:]),
		checksumStart:  host.Uint16(b[6:]),
		checksumOffset: host.Uint16(b[8:]),
	}
}

func (o *offload) write(b []byte) {
	host := binary.NativeEndian
	b[0] = o.flags & needsChecksum
	b[1] = o.gso
	host.PutUint16(b[2:], o.headerLen)
	host.PutUint16(b[4:], o.segmentSize)
	host.PutUint16(b[6:], o.checksumStart)
	host.PutUint16(b[8:], o.checksumOffset)
}

// gsoKind returns the virtio type that fits the headers, or gsoNone if they
// cannot be repeated in front of segments.
func (h *Headers) gsoKind() uint8 {
	switch {
	case h.payload == 0 || h.payload > maxHeaders || h.tunnelled:
		return gsoNone
	case h.Key.Protocol == UDP:
		return gsoUDP
	case h.Version == 4:
		return gsoTCPv4
	}
	return gsoTCPv6
}

// countSegments returns how many packets the frame stands for. A frame whose
// virtio header contradicts its contents is one opaque packet.
func (f *Frame) countSegments() int {
	size := int(f.offload.segmentSize)
	payload := len(f.data) - int(f.payload)
	kind := f.offload.gso &^ gsoECN
	if kind == gsoNone || kind != f.gsoKind() || size == 0 || payload <= size || len(f.data)-int(f.network) > 0xffff+ipv6Len {
		return 1
	}
	return (payload + size - 1) / size
}

// segmentPayload returns the payload of segments first to last of a split frame.
func (f *Frame) segmentPayload(first, last int) []byte {
	size := int(f.offload.segmentSize)
	payload := f.data[f.payload:]
	return payload[first*size : min((last+1)*size, len(payload))]
}

// cut describes a stretch of payload that leaves under one copy of a frame's headers.
type cut struct {
	first       int // the index of its first segment
	payloadLen  int
	segmentSize int
	final       bool // it ends where the sender's write ended
	class       TrafficClass
}

// writeHeaders fills out with a virtio header and the frame's headers, made
// right for c, and returns the part used. The kernel or the network card
// finishes the transport checksum.
func (f *Frame) writeHeaders(out []byte, c cut) []byte {
	out = out[:VirtioLen+f.payload]
	headers := out[VirtioLen:]
	copy(headers, f.data)

	ip, transport := headers[f.network:], headers[f.transport:]
	ipLen, transportLen := len(ip)+c.payloadLen, len(transport)+c.payloadLen
	if f.pppoe != 0 {
		be.PutUint16(headers[f.pppoe+4:], uint16(ipLen+2))
	}
	if f.Version == 4 {
		replace16(ip[2:], ip[10:], uint16(ipLen))
		replace16(ip[4:], ip[10:], be.Uint16(ip[4:])+uint16(c.first))
	} else {
		be.PutUint16(ip[4:], uint16(ipLen-ipv6Len))
	}
	f.writeClass(ip, c.class)

	o := offload{flags: needsChecksum, checksumStart: uint16(f.transport), checksumOffset: udpChecksumAt}
	if f.Key.Protocol == TCP {
		o.checksumOffset = tcpChecksumAt
		be.PutUint32(transport[4:], be.Uint32(transport[4:])+uint32(c.first*c.segmentSize))
		if !c.final {
			transport[13] &^= byte(FIN | PSH)
		}
		if c.first > 0 && f.offload.gso&gsoECN != 0 {
			transport[13] &^= byte(CWR)
		}
	} else {
		be.PutUint16(transport[udpLengthAt:], uint16(transportLen))
	}
	checksum := transport[o.checksumOffset:]
	be.PutUint16(checksum, (f.pseudoSum(checksum) + sum(transportLen)).fold())

	if c.payloadLen > c.segmentSize {
		o.gso = f.gsoKind()
		o.segmentSize = uint16(c.segmentSize)
		o.headerLen = uint16(f.payload)
		if c.first == 0 {
			o.gso |= f.offload.gso & gsoECN
		}
	}
	o.write(out)
	return out
}

// pseudoSum returns the pseudo-header's sum without its length. The sender's
// own is preferred: with a routing header it covers an address that the IP
// header does not show.
func (f *Frame) pseudoSum(checksum []byte) sum {
	if f.offload.flags&needsChecksum == 0 {
		return f.addressSum()
	}
	return sum(be.Uint16(checksum)) + sum(^uint16(len(f.data)-int(f.transport)))
}

// writeClass stores class in ip, the frame's IP header or a copy of it.
func (f *Frame) writeClass(ip []byte, class TrafficClass) {
	switch {
	case class == f.class:
	case f.Version == 4:
		replace16(ip, ip[10:], uint16(ip[0])<<8|uint16(class))
	default:
		be.PutUint16(ip, be.Uint16(ip)&0xf00f|uint16(class)<<4)
	}
}
