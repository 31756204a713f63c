package detour

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/internal/detour/bpf"
	"aqmd/packet"
)

// The device always carries Ethernet frames. For a link without such headers, the port removes and adds them.

// inspectedLen is the start of a written frame that the port looks at: up to an IPv6 destination.
const inspectedLen = 40

// traffic is the state of a port's reading and writing. It belongs to the goroutine that does both.
type traffic struct {
	// latest is the slot of the frame that was read last.
	latest bpf.Arrival
	gaps   gaps
	// consumed is the sequence number up to which slots have been given back.
	consumed seq
	// emptyReads counts the reads in a row that found no frame. issued was the latest number after the last of them.
	emptyReads uint64
	issued     seq
	// awaited is the latest number when Drained last looked.
	awaited seq
	// lastLen is the length of the latest read that found a frame.
	lastLen int
	// removed takes the part of a frame that the caller does not get.
	removed [ethernetLen + tagLen]byte
	// nextSeq is for the next frame that is written, and start for a copy of its first bytes.
	nextSeq seq
	start   [packet.VirtioLen + ethernetLen + inspectedLen]byte
	// pieces is for the device's reads and writes.
	pieces [][]byte
	// writesInPlace is set once the caller has allowed that.
	writesInPlace bool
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
	_, n, err := p.read(buf, false)
	return n, err
}

// ReadInPlace is Read, but the frame's n bytes begin at start, up to 18 bytes into buf.
func (p *Port) ReadInPlace(buf []byte) (start, n int, err error) { return p.read(buf, true) }

func (p *Port) read(buf []byte, inPlace bool) (offset, n int, err error) {
	shared, start := p.shared, p.frameStart()
	if len(buf) <= start+ethernetLen {
		return 0, 0, errors.New("the buffer is too small for a frame")
	}
	// This is from before the read, so that an empty ring vouches for it.
	round := shared.Round.Load()

	tag := p.removed[etherTypeAt:][:tagLen]
	kept, removed := start+etherTypeAt, tag
	if p.link == packet.RawIP {
		kept, removed = start, p.removed[:]
	}
	offset, n, err = p.readWithout(buf, kept, removed)
	if errors.Is(err, unix.EAGAIN) {
		p.reclaimSlots()
		p.counters.reach(round)
		return 0, 0, nil
	}
	if n <= kept+len(removed) {
		return 0, 0, err
	}

	number := seq(binary.BigEndian.Uint16(tag[2:]))
	p.latest = shared.Arrivals[number%bpf.ArrivalSlots]
	whole := n-start-tagLen >= int(p.latest.Length)
	p.gaps.note(number, whole, p.latest.Time)
	p.consume(number)
	n -= len(removed)
	if !inPlace && offset > 0 {
		copy(buf, buf[offset:min(offset+n, len(buf))])
		offset = 0
	}
	if offset+n+tagLen > len(buf) {
		return 0, 0, nil // it may have been cut short
	}
	p.counters.countRead(p.latest.Round, round)
	return offset, p.restoreFrame(buf[offset:], n, -len(removed)), nil
}

// readWithout reads a frame into buf from offset on, but for the bytes at a place within it, which go to removed. It counts those too.
// The kernel takes longer to scatter a short frame than it takes to close the gap here. The last frame tells what to expect.
func (p *Port) readWithout(buf []byte, at int, removed []byte) (offset, n int, err error) {
	const shortFrame = 2048
	if p.lastLen > shortFrame {
		n, err = p.readInto(buf[:at], removed, buf[at:])
	} else {
		n, err = p.readInto(buf)
		if n > at+len(removed) {
			copy(removed, buf[at:])
			offset = len(removed)
			copy(buf[offset:], buf[:at])
		}
		if n >= len(buf) {
			n = len(buf) + len(removed) // as if it had filled every piece, so that it counts as cut short
		}
	}
	if n > 0 {
		p.lastLen = n
	}
	return offset, n, err
}

func (p *Port) readInto(pieces ...[]byte) (int, error) {
	p.pieces = append(p.pieces[:0], pieces...)
	return p.device.Read(p.pieces)
}

// consume gives back the slots up to a sequence number. It does so in batches, since another CPU reads that word for each frame.
func (p *Port) consume(number seq) {
	const batch = 64
	p.emptyReads = 0
	if number-p.consumed >= batch {
		p.consumed = number
		p.shared.Consumed.Store(uint32(number))
	}
}

// reclaimSlots follows a read that found the ring empty. It gives back the slots of frames that were lost on the way.
func (p *Port) reclaimSlots() {
	p.emptyReads++
	if p.emptyReads > 2 && p.consumed != p.issued {
		p.consumed = p.issued
		p.shared.Consumed.Store(uint32(p.issued))
	}
	if p.emptyReads > 1 {
		p.issued = seq(p.shared.Latest.Load())
	}
}

// restoreFrame undoes what the divert program did to the n bytes in buf, and returns their
// new length. The frame's start has already grown by the given number of bytes.
func (p *Port) restoreFrame(buf []byte, n, growth int) int {
	start := p.frameStart()
	if p.latest.Padded && n > start+ethernetLen {
		copy(buf[start:], buf[start+ethernetLen:n])
		n -= ethernetLen
		growth -= ethernetLen
	}
	if p.latest.Masked != 0 {
		unmask(buf[start+int(p.link.HeaderLen()):n], p.latest.Masked&^bpf.MaskedFlag)
	}
	if isTag(p.latest.VLAN) && p.link == packet.Ethernet {
		tag := buf[start+etherTypeAt:]
		copy(tag[tagLen:], buf[start+etherTypeAt:n])
		putTag(tag, p.latest.VLAN)
		n += tagLen
		growth += tagLen
	}
	if p.virtio {
		shiftOffsets(buf[:packet.VirtioLen], growth)
	}
	return n
}

// unmask puts back the byte of an IP header that mask_stale_offset replaced.
func unmask(ip []byte, original byte) {
	if len(ip) > bpf.MaskedAt {
		ip[bpf.MaskedAt] = original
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
	m := packet.Metadata{Mark: p.latest.Mark, Priority: p.latest.Priority, Hash: p.latest.Hash, Local: p.latest.Local}
	m.UploadDSCP = p.latest.UploadDSCP
	if p.latest.PacketType <= unix.PACKET_OTHERHOST {
		m.Addressee = packet.ThisHost + packet.Addressee(p.latest.PacketType)
	}
	return m
}

// Arrived returns when the frame that was read last came to the WAN's hook, if that is within two seconds of now.
func (p *Port) Arrived(now packet.Time) packet.Time {
	waited := int32(uint32(now.Add(-p.clockOffset)) - p.latest.Time)
	return now.Add(-time.Duration(waited))
}

// Drained reports whether every frame that the kernel has diverted has been read.
func (p *Port) Drained() bool {
	// Another CPU writes the latest number for each frame, so it is loaded only once those known of have been read.
	if ahead := p.awaited - p.gaps.highest; ahead != 0 && ahead <= bpf.ArrivalSlots {
		return false
	}
	p.awaited = seq(p.shared.Latest.Load())
	return !p.gaps.open() && p.gaps.highest == p.awaited
}

// Write sends one frame, given in pieces, on its way without metadata.
func (p *Port) Write(pieces [][]byte) error { return p.WriteWith(pieces, packet.Metadata{}) }

// WriteWith sends one frame, given in pieces, on its way.
func (p *Port) WriteWith(pieces [][]byte, m packet.Metadata) error {
	frame, pieces := p.gather(pieces)
	if len(frame) < ethernetLen {
		return unix.EINVAL
	}
	round := uint8(p.shared.Round.Load())
	seqField := (*[2]byte)(frame[bpf.DepartureSeqAt:])
	displaced := *seqField
	p.nextSeq++
	p.shared.Departures[p.nextSeq%bpf.DepartureSlots] = bpf.Departure{
		Mark: m.Mark, Priority: m.Priority, Hash: m.Hash,
		Displaced: displaced,
		Stamp:     (uint8(m.Addressee)<<bpf.StampTypeShift | round) & bpf.StampMask,
		Routed:    p.needsRoute && isUnicast(frame[ethernetLen:]),
	}
	binary.NativeEndian.PutUint16(seqField[:], uint16(p.nextSeq))

	// A write that fails counts too: that is a frame which does not return.
	p.counters.written[round].Add(1)
	err := p.device.Write(pieces)
	*seqField = displaced
	return err
}

// WriteInPlace lets the port change a frame that is given in one piece, for as long as a write lasts. That spares
// it a copy and a vectored write. Call it before the first write.
func (p *Port) WriteInPlace() { p.writesInPlace = true }

// gather returns the pieces for the device, and their first bytes from the Ethernet header on, which may be changed.
func (p *Port) gather(pieces [][]byte) (frame []byte, forDevice [][]byte) {
	start, added := p.frameStart(), 0
	if p.writesInPlace && p.link == packet.Ethernet && len(pieces) == 1 && len(pieces[0]) > start {
		return pieces[0][start:], pieces
	}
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
		return nil, nil
	}
	p.pieces[0] = p.start[:end]
	frame = p.start[start:end]
	if added != 0 {
		copy(p.start[:start], p.start[added:]) // the virtio header stays first
		writeBlankHeader(frame)
		if p.virtio {
			shiftOffsets(p.start[:start], added)
		}
	}
	return frame, p.pieces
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
