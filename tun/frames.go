package tun

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/packet"
)

// The device always carries Ethernet frames. For a link without such headers, the port removes and adds them.

const (
	tagLen = 4
	// inspectedLen is the start of a written frame that the port looks at: up to an IPv6 destination.
	inspectedLen = 40
)

// traffic is the state of a port's reading and writing. It belongs to the goroutine that does both.
type traffic struct {
	// latest is the slot of the frame that was read last.
	latest arrival
	gaps   gaps
	// consumed is the ticket up to which slots have been given back.
	consumed ticket
	// emptyReads counts the reads in a row that found no frame. issued was the latest ticket after the last of them.
	emptyReads uint64
	issued     ticket
	// awaited is the latest ticket when Drained last looked.
	awaited ticket
	// lastLen is the length of the latest read that found a frame.
	lastLen int
	// removed takes the part of a frame that the caller does not get.
	removed [ethernetLen + tagLen]byte
	// nextTicket is for the next frame that is written, and start for a copy of its first bytes.
	nextTicket ticket
	start      [packet.VirtioLen + ethernetLen + inspectedLen]byte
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
	if len(buf) <= start+ethernetLen {
		return 0, errors.New("the buffer is too small for a frame")
	}
	// This is from before the read, so that an empty ring vouches for it.
	round := shared.round.Load()

	tag := p.removed[etherTypeAt:][:tagLen]
	kept, removed := start+etherTypeAt, tag
	if p.link == packet.RawIP {
		kept, removed = start, p.removed[:]
	}
	n, err := p.readWithout(buf, kept, removed)
	if errors.Is(err, unix.EAGAIN) {
		p.reclaimSlots()
		p.books.reach(round)
		return 0, nil
	}
	if n <= kept+len(removed) {
		return 0, err
	}

	drawn := ticket(binary.BigEndian.Uint16(tag[2:]))
	p.latest = shared.arrivals[drawn%arrivalSlots]
	whole := n-start-tagLen >= int(p.latest.length)
	p.gaps.note(drawn, whole, p.latest.time)
	p.consume(drawn)
	n -= len(removed)
	if n+tagLen > len(buf) {
		return 0, nil // it may have been cut short
	}
	p.books.countRead(p.latest.round, round)
	return p.restoreFrame(buf, n, -len(removed)), nil
}

// readWithout reads a frame into buf, but for the bytes at an offset, which go to removed. It counts those too.
// The kernel takes longer to scatter a short frame than it takes to close the gap here. The last frame tells what to expect.
func (p *Port) readWithout(buf []byte, at int, removed []byte) (n int, err error) {
	const shortFrame = 2048
	if p.lastLen > shortFrame {
		n, err = p.read(buf[:at], removed, buf[at:])
	} else {
		n, err = p.read(buf)
		if n > at+len(removed) {
			copy(removed, buf[at:])
			copy(buf[at:], buf[at+len(removed):min(n, len(buf))])
		}
		if n >= len(buf) {
			n = len(buf) + len(removed) // as if it had filled every piece, so that it counts as cut short
		}
	}
	if n > 0 {
		p.lastLen = n
	}
	return n, err
}

// consume gives back the slots up to a ticket. It does so in batches, since another CPU reads that word for each frame.
func (p *Port) consume(drawn ticket) {
	const batch = 64
	p.emptyReads = 0
	if drawn-p.consumed >= batch {
		p.consumed = drawn
		p.maps.shared.consumed.Store(uint32(drawn))
	}
}

// reclaimSlots follows a read that found the ring empty. It gives back the slots of frames that were lost on the way.
func (p *Port) reclaimSlots() {
	p.emptyReads++
	if p.emptyReads > 2 && p.consumed != p.issued {
		p.consumed = p.issued
		p.maps.shared.consumed.Store(uint32(p.issued))
	}
	if p.emptyReads > 1 {
		p.issued = ticket(p.maps.shared.issued.Load())
	}
}

// restoreFrame undoes what the divert program did to the n bytes in buf, and returns their
// new length. The frame's start has already grown by the given number of bytes.
func (p *Port) restoreFrame(buf []byte, n, growth int) int {
	start := p.frameStart()
	if p.latest.padded != 0 && n > start+ethernetLen {
		copy(buf[start:], buf[start+ethernetLen:n])
		n -= ethernetLen
		growth -= ethernetLen
	}
	if p.latest.covered != 0 {
		uncover(buf[start+int(p.link.HeaderLen()):n], p.latest.covered&^coveredFlag)
	}
	if p.latest.vlanType != [2]byte{} && p.link == packet.Ethernet {
		tag := buf[start+etherTypeAt:]
		copy(tag[tagLen:], buf[start+etherTypeAt:n])
		copy(tag, p.latest.vlanType[:])
		binary.BigEndian.PutUint16(tag[2:], p.latest.vlanControl)
		n += tagLen
		growth += tagLen
	}
	if p.virtio {
		shiftOffsets(buf[:packet.VirtioLen], growth)
	}
	return n
}

// uncover puts back the byte of an IP header that coverStaleOffset replaced.
func uncover(ip []byte, original byte) {
	if len(ip) > coveredAt {
		ip[coveredAt] = original
		// If the kernel has cut the packet meanwhile, it has summed the wrong byte.
		packet.SetIPv4Checksum(ip)
	}
}

// shiftOffsets makes a virtio header right for a frame whose start has grown by the given number of bytes.
func shiftOffsets(virtio []byte, growth int) {
	const needsChecksum, headerLenAt, checksumStartAt = 1, 2, 6
	host := binary.NativeEndian
	if virtio[0]&needsChecksum != 0 {
		host.PutUint16(virtio[checksumStartAt:], host.Uint16(virtio[checksumStartAt:])+uint16(growth))
	}
	// The header length is only a hint, which must not reach beyond the frame.
	host.PutUint16(virtio[headerLenAt:], 0)
}

// Metadata returns that of the frame that was read last.
func (p *Port) Metadata() packet.Metadata {
	m := packet.Metadata{Mark: p.latest.mark, Priority: p.latest.priority, Hash: p.latest.hash, Local: p.latest.local != 0}
	m.UploadDSCP = p.latest.uploadDSCP
	if p.latest.packetType <= unix.PACKET_OTHERHOST {
		m.Addressee = packet.ThisHost + packet.Addressee(p.latest.packetType)
	}
	return m
}

// Arrived returns when the frame that was read last came to the WAN's hook, if that is within two seconds of now.
func (p *Port) Arrived(now packet.Time) packet.Time {
	waited := int32(uint32(now.Add(-p.clockOffset)) - p.latest.time)
	return now.Add(-time.Duration(waited))
}

// Drained reports whether every frame that the kernel has diverted has been read.
func (p *Port) Drained() bool {
	// Another CPU writes the latest ticket for each frame, so it is loaded only once those known of have been read.
	if ahead := p.awaited - p.gaps.highest; ahead != 0 && ahead <= arrivalSlots {
		return false
	}
	p.awaited = ticket(p.maps.shared.issued.Load())
	return !p.gaps.open() && p.gaps.highest == p.awaited
}

// Write sends one frame, given in pieces, on its way without metadata.
func (p *Port) Write(pieces [][]byte) error { return p.WriteWith(pieces, packet.Metadata{}) }

// WriteWith sends one frame, given in pieces, on its way.
func (p *Port) WriteWith(pieces [][]byte, m packet.Metadata) error {
	frame := p.gather(pieces)
	if len(frame) < ethernetLen {
		return unix.EINVAL
	}
	round := uint8(p.maps.shared.round.Load())
	slot := departure{
		mark: m.Mark, priority: m.Priority, hash: m.Hash,
		displaced: [2]byte(frame[ticketAt:]), stamp: returnStamp(round, m.Addressee),
	}
	if p.needsRoute && isUnicast(frame[ethernetLen:]) {
		slot.routed = 1
	}
	p.nextTicket++
	p.maps.shared.departures[p.nextTicket%departureSlots] = slot
	binary.NativeEndian.PutUint16(frame[ticketAt:], uint16(p.nextTicket))

	// A write that fails counts too: that is a frame which does not return.
	p.books.written[round].Add(1)
	return p.write(p.pieces)
}

// gather sets p.pieces to the frame for the device, with its first bytes in a copy
// that may be changed. It returns that copy, from the Ethernet header on.
func (p *Port) gather(pieces [][]byte) []byte {
	start, added := p.frameStart(), 0
	if p.link == packet.RawIP {
		added = ethernetLen
	}
	end := added
	p.pieces = append(p.pieces[:0], nil)
	for _, piece := range pieces {
		n := copy(p.start[end:], piece)
		end += n
		if n < len(piece) {
			p.pieces = append(p.pieces, piece[n:])
		}
	}
	if end <= start+added {
		return nil
	}
	p.pieces[0] = p.start[:end]
	frame := p.start[start:end]
	if added != 0 {
		copy(p.start[:start], p.start[added:]) // the virtio header stays first
		writeBlankHeader(frame)
		if p.virtio {
			shiftOffsets(p.start[:start], added)
		}
	}
	return frame
}

// writeBlankHeader fills in the Ethernet header before an IP packet.
func writeBlankHeader(frame []byte) {
	etherType := uint16(unix.ETH_P_IP)
	if frame[ethernetLen]>>4 == 6 {
		etherType = unix.ETH_P_IPV6
	}
	clear(frame[:etherTypeAt])
	binary.BigEndian.PutUint16(frame[etherTypeAt:], etherType)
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
