package packet

import "bytes"

// Joining packets that arrived one by one, as the kernel's GRO does. One
// large write then crosses the rest of the stack at the cost of one packet.
// Cutting it again gives back exactly the packets that were joined.

// maxJoined bounds the packets of one write. Full-size packets reach IP's limit of 64 kB before that.
const maxJoined = 64

// joinable reports whether f is a plain data packet that the kernel could cut from a larger one.
func (b *Batch) joinable(f *Frame) bool {
	plainIP := f.transport-f.network == ipv4Len && f.Version == 4 || f.transport-f.network == ipv6Len && f.Version == 6
	whole := int(f.payload) < len(f.data) && int(f.network+f.ipLen) == len(f.data)
	// The kernel cannot cut within PPPoE.
	if !b.Virtio || !plainIP || !whole || f.offload.gso != gsoNone || f.gsoKind() == gsoNone || f.pppoe != 0 {
		return false
	}
	if f.Key.Protocol == TCP {
		return f.TCP(f.data).Flags()&^PSH == ACK
	}
	return b.JoinUDP && f.joinableDatagram()
}

// joinableDatagram admits only what looks like QUIC's data, for one host. Other UDP may end in
// a tunnel of the kernel's, and some versions take a joined frame there for one packet.
func (f *Frame) joinableDatagram() bool {
	const formAndFixedBit, shortHeader = 0xc0, 0x40 // in a QUIC packet's first byte (RFC 9000, section 17.3)
	udp := f.data[f.transport:]
	plain := int(be.Uint16(udp[udpLengthAt:])) == len(udp) && be.Uint16(udp[udpChecksumAt:]) != 0
	if !plain || udp[udpLen]&formAndFixedBit != shortHeader {
		return false
	}
	return f.Metadata.Addressee != Broadcast && f.Key.Dst.IP().IsGlobalUnicast()
}

// checksumGood must hold before joining, which gives the packet new checksums.
func (f *Frame) checksumGood() bool {
	if f.Version == 4 && sum(0).add(f.data[f.network:f.transport]).fold() != 0xffff {
		return false
	}
	if f.offload.flags&needsChecksum != 0 {
		return int32(f.offload.checksumStart) == f.transport
	}
	segment := f.data[f.transport:]
	return f.offload.flags&checksumValid != 0 || (f.addressSum()+sum(len(segment))).add(segment).fold() == 0xffff
}

// follows reports whether f is what cutting a large packet gives after previous. Both are joinable, and of one flow.
func (f *Frame) follows(previous *Frame) bool {
	if f.network != previous.network || f.payload != previous.payload || f.Metadata != previous.Metadata {
		return false
	}
	same := func(from, to int32) bool { return bytes.Equal(f.data[from:to], previous.data[from:to]) }
	ip, tcp := f.network, f.transport
	if f.Version == 4 {
		if !same(0, ip+2) || !same(ip+6, ip+10) || be.Uint16(f.data[ip+4:]) != be.Uint16(previous.data[ip+4:])+1 {
			return false
		}
	} else if !same(0, ip+4) || !same(ip+6, ip+8) {
		return false
	}
	if f.Key.Protocol == UDP {
		return true
	}
	before := previous.TCP(previous.data)
	return before.Flags() == ACK && f.TCP(f.data).Seq() == before.Seq()+Serial(previous.PayloadLen()) &&
		same(tcp+8, tcp+13) && same(tcp+14, tcp+16) && same(tcp+18, f.payload)
}

// join adds p to the latest run of its flow, if that run can take it.
func (b *Batch) join(p *Packet) bool {
	f := p.Frame
	for i := b.used - 1; i >= 0; i-- {
		r := &b.runs[i]
		if r.flow != f.Hashes.Flow {
			continue
		}
		first := r.packets.head.Frame
		last := r.packets.tail
		if r.joined == 0 || r.joined == maxJoined || last.Frame.Key != f.Key || last.class != p.class {
			return false
		}
		size := first.PayloadLen()
		if last.Frame.PayloadLen() != size || f.PayloadLen() > size || Bytes(first.ipLen)+Bytes(r.joined)*size > 0xffff ||
			!f.follows(last.Frame) || !f.checksumGood() || r.joined == 1 && !first.checksumGood() {
			return false
		}
		r.packets.Push(p)
		r.joined++
		return true
	}
	return false
}

func (b *Batch) assembleJoined(r *run) [][]byte {
	pieces := b.pieces[:1]
	total := 0
	for p := r.packets.head; p != nil; p = p.next {
		payload := p.Frame.data[p.Frame.payload:]
		pieces = append(pieces, payload)
		total += len(payload)
	}
	first := r.packets.head
	last := r.packets.tail.Frame
	pieces[0] = first.Frame.writeHeaders(b.headers[:], cut{payloadLen: total, segmentSize: len(pieces[1]), class: first.class})
	if last.Key.Protocol == TCP {
		const flagsAt = 13
		pieces[0][VirtioLen+last.transport+flagsAt] = last.data[last.transport+flagsAt] // for its PSH
	}
	return pieces
}
