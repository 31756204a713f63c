package tun

import (
	"encoding/binary"
	"errors"
	"net/netip"

	"golang.org/x/sys/unix"

	"aqmd/packet"
)

const (
	// A VLAN tag stands at tagAt of a frame that is read, on a TUN device too.
	tagAt  = 12
	tagLen = 4
	// inspectedLen is the start of a written frame that the port looks at: up to an IPv6 destination.
	inspectedLen = 40
)

// traffic is the state of a port's reading and writing. It belongs to the goroutine that does both.
type traffic struct {
	// latest is the slot of the frame that was read last.
	latest arrival
	tag    [tagLen]byte
	// nextTicket is for the next frame that is written, and start for a copy of its first bytes.
	nextTicket ticket
	start      [packet.VirtioLen + inspectedLen]byte
	pieces     [][]byte
}

// frameStart returns the length of what precedes a frame in a read or a write.
func (p *Port) frameStart() int {
	if p.virtio {
		return packet.VirtioLen
	}
	return 0
}

// Read fills buf with one frame, or returns 0 if none waits. A frame that does
// not fit is lost. An error means that the device is gone.
func (p *Port) Read(buf []byte) (int, error) {
	shared, start := p.maps.shared, p.frameStart()
	if len(buf) <= start+tagAt {
		return 0, errors.New("the buffer is too small for a frame")
	}
	// These are from before the read, so that an empty ring vouches for them.
	issued, round := shared.issued.Load(), shared.round.Load()

	n, err := p.read(buf[:start+tagAt], p.tag[:], buf[start+tagAt:])
	if errors.Is(err, unix.EAGAIN) {
		// Frames that were dropped or lost on the way give their slots back here.
		if shared.consumed.Load() != issued {
			shared.consumed.Store(issued)
		}
		p.books.reach(round)
		return 0, nil
	}
	if n < start+tagAt+tagLen {
		return 0, err
	}
	n -= tagLen

	drawn := ticket(binary.BigEndian.Uint16(p.tag[2:]))
	p.latest = shared.arrivals[drawn%arrivalSlots]
	shared.consumed.Store(uint32(drawn))
	if n+tagLen > len(buf) {
		return 0, nil // it may have been cut short
	}
	p.books.countRead(p.latest.round, round)
	return p.restoreFrame(buf, n), nil
}

// restoreFrame undoes what the divert program did to the n bytes in buf, and returns their new length.
func (p *Port) restoreFrame(buf []byte, n int) int {
	start, growth := p.frameStart(), -tagLen
	if padding := int(p.latest.padding); padding > 0 && n > start+padding {
		copy(buf[start:], buf[start+padding:n])
		n -= padding
		growth -= padding
	}
	if p.latest.vlanType != [2]byte{} {
		tag := buf[start+tagAt:]
		copy(tag[tagLen:], buf[start+tagAt:n])
		copy(tag, p.latest.vlanType[:])
		binary.BigEndian.PutUint16(tag[2:], p.latest.vlanControl)
		n += tagLen
		growth += tagLen
	}
	if p.virtio {
		shiftOffsets(buf[:packet.VirtioLen], growth, n-start)
	}
	return n
}

// shiftOffsets makes a virtio header right for a frame that has grown at its start, to the given length.
func shiftOffsets(virtio []byte, growth, length int) {
	const needsChecksum, headerLenAt, checksumStartAt = 1, 2, 6
	host := binary.NativeEndian
	if virtio[0]&needsChecksum != 0 {
		host.PutUint16(virtio[checksumStartAt:], host.Uint16(virtio[checksumStartAt:])+uint16(growth))
	}
	if int(host.Uint16(virtio[headerLenAt:])) > length {
		host.PutUint16(virtio[headerLenAt:], uint16(length))
	}
}

// Metadata returns that of the frame that was read last.
func (p *Port) Metadata() packet.Metadata {
	m := packet.Metadata{Mark: p.latest.mark, Priority: p.latest.priority, Hash: p.latest.hash, Local: p.latest.local != 0}
	if p.latest.packetType <= unix.PACKET_OTHERHOST {
		m.Addressee = packet.ThisHost + packet.Addressee(p.latest.packetType)
	}
	return m
}

// Write sends one frame, given in pieces, on its way without metadata.
func (p *Port) Write(pieces [][]byte) error { return p.WriteWith(pieces, packet.Metadata{}) }

// WriteWith sends one frame, given in pieces, on its way.
func (p *Port) WriteWith(pieces [][]byte, m packet.Metadata) error {
	frame := p.gather(pieces)
	if !p.writable(frame) {
		return unix.EINVAL
	}
	round := uint8(p.maps.shared.round.Load())
	slot := departure{
		mark: m.Mark, priority: m.Priority, hash: m.Hash,
		displaced: [2]byte(frame[ticketAt:]), stamp: returnStamp(round, m.Addressee),
	}
	if p.needsRoute && isUnicast(frame) {
		slot.routed = 1
	}
	p.nextTicket++
	p.maps.shared.departures[p.nextTicket%departureSlots] = slot
	binary.NativeEndian.PutUint16(frame[ticketAt:], uint16(p.nextTicket))

	// A write that fails counts too: that is a frame which does not return.
	p.books.written[round].Add(1)
	return p.write(p.pieces)
}

// gather sets p.pieces to the same bytes as pieces, but with the first ones in a copy
// that may be changed. It returns that copy, from the start of the frame.
func (p *Port) gather(pieces [][]byte) []byte {
	copied := 0
	p.pieces = append(p.pieces[:0], nil)
	for _, piece := range pieces {
		n := copy(p.start[copied:], piece)
		copied += n
		if n < len(piece) {
			p.pieces = append(p.pieces, piece[n:])
		}
	}
	p.pieces[0] = p.start[:copied]
	return p.start[min(p.frameStart(), copied):copied]
}

// writable reports whether the device would take a frame that starts so. The stack would drop any other too.
func (p *Port) writable(frame []byte) bool {
	const ethernetLen = 14
	if len(frame) < ethernetLen {
		return false
	}
	version := frame[0] >> 4
	return p.link == packet.Ethernet || version == 4 || version == 6
}

// isUnicast reports whether an IP packet has a destination that the kernel will look up a route for.
func isUnicast(ip []byte) bool {
	var destination netip.Addr
	switch {
	case ip[0]>>4 == 4 && len(ip) >= 20:
		destination = netip.AddrFrom4([4]byte(ip[16:]))
	case ip[0]>>4 == 6 && len(ip) >= 40:
		destination = netip.AddrFrom16([16]byte(ip[24:]))
	}
	return destination.IsGlobalUnicast() || destination.IsLinkLocalUnicast()
}
