package packet

import "math/bits"

// sum is a running one's-complement sum (RFC 1071).
type sum uint64

// add includes b, which must start at an even offset of the summed data.
func (s sum) add(b []byte) sum {
	total := uint64(s)
	carry := uint64(0)
	for ; len(b) >= 8; b = b[8:] {
		total, carry = bits.Add64(total, be.Uint64(b), carry)
	}
	total = total>>32 + total&0xffffffff + carry
	for ; len(b) >= 2; b = b[2:] {
		total += uint64(be.Uint16(b))
	}
	if len(b) == 1 {
		total += uint64(b[0]) << 8
	}
	return sum(total)
}

func (s sum) fold() uint16 {
	for s > 0xffff {
		s = s>>16 + s&0xffff
	}
	return uint16(s)
}

// replace16 stores value at field and adjusts the checksum to match (RFC 1624).
// A header that arrived damaged thus stays recognisably damaged.
func replace16(field, checksum []byte, value uint16) {
	adjusted := sum(^be.Uint16(checksum)) + sum(^be.Uint16(field)) + sum(value)
	be.PutUint16(checksum, ^adjusted.fold())
	be.PutUint16(field, value)
}

// addressSum returns the pseudo-header's sum without its length.
func (f *Frame) addressSum() sum {
	ip := f.data[f.network:]
	if f.Version == 4 {
		return sum(f.Key.Protocol).add(ip[12:20])
	}
	return sum(f.Key.Protocol).add(ip[8:40])
}

// finishInnerChecksum completes an unfinished checksum other than that of the
// outermost TCP or UDP header. A written frame is no longer known to the kernel
// as a tunnel's, so a network card would be asked for a sum that it cannot make.
func (f *Frame) finishInnerChecksum() {
	if f.offload.flags&needsChecksum == 0 || f.offload.gso != gsoNone {
		return
	}
	start := int(f.offload.checksumStart)
	field := start + int(f.offload.checksumOffset)
	outermost := !f.tunnelled && f.payload != 0 && start == int(f.transport)
	if outermost || field+2 > len(f.data) {
		return
	}
	checksum := ^sum(0).add(f.data[start:]).fold()
	if checksum == 0 {
		checksum = 0xffff // to UDP, zero would mean that there is none
	}
	be.PutUint16(f.data[field:], checksum)
	f.offload = offload{}
}

// SetIPv4Checksum makes the header checksum of an IP packet right. It leaves anything but a whole IPv4 header alone.
func SetIPv4Checksum(ip []byte) {
	var h Headers
	h.parseIPv4(ip, 0)
	if h.Version != 4 {
		return
	}
	const checksumAt = 10
	header := ip[:int(ip[0]&0x0f)*4]
	be.PutUint16(header[checksumAt:], 0)
	be.PutUint16(header[checksumAt:], ^sum(0).add(header).fold())
}
