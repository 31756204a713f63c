package probe

import (
	"encoding/binary"
	"slices"

	"aqmd/packet"
)

var be = binary.BigEndian

// Kind is a way to draw an answer from a host.
type Kind uint8

// The kinds of probe.
const (
	// Echo is an ICMP echo request. It costs the host least, but some links let it skip their queue.
	Echo Kind = iota
	// Handshake is a TCP SYN, which a reset follows. The timestamp in its answer tells the directions apart.
	Handshake
	// Version is a QUIC packet of a version that nobody speaks, which draws Version Negotiation.
	Version
	// Hop is an echo request whose hop limit ends at one of the provider's routers, which answers in the host's place.
	Hop

	// HostKinds is how many kinds the host answers itself.
	HostKinds = Hop
)

// Signature is what every answer to a prober's probes has, and other traffic does not.
type Signature struct {
	// Port is the source port of probes, and the identifier of echoes.
	Port packet.Port
	// Cookie comes back 8 bytes into the answer's TCP or ICMP header, or 14 into its UDP header.
	Cookie uint16
}

// serial numbers a probe. It follows the cookie, and wraps after eight seconds or more.
type serial uint8

// Offsets of the cookie in an answer's transport header.
const (
	cookieAt        = 8
	versionCookieAt = 14
)

// route is how a frame gets to a host: the headers of an upload that the home has just sent there.
type route struct {
	link   packet.Link
	header []byte // Ethernet, with any VLAN tags and PPPoE
	// from is the home's address on the line, and to the host's.
	from, to packet.Addr
	dscp     packet.DSCP
	hopLimit hopLimit
}

// hopLimit is IPv6's field of that name, or IPv4's TTL.
type hopLimit uint8

const (
	ipv4Len, ipv6Len = 20, 40
	// usualHopLimit is Linux's default.
	usualHopLimit hopLimit = 64
)

// wrap puts a transport header and its payload in a frame, and fills in the checksum at the given offset.
func (r *route) wrap(protocol packet.Protocol, transport []byte, checksumAt int) []byte {
	var ip, addresses []byte
	if r.to.Is4() {
		const dontFragment = 0x40
		addresses = slices.Concat(r.from[12:], r.to[12:])
		ip = append([]byte{0x45, byte(r.dscp << 2), 0, 0, 0, 0, dontFragment, 0, byte(r.hopLimit), byte(protocol), 0, 0}, addresses...)
		be.PutUint16(ip[2:], uint16(ipv4Len+len(transport)))
		packet.SetIPv4Checksum(ip)
	} else {
		addresses = slices.Concat(r.from[:], r.to[:])
		ip = append([]byte{0x60 | byte(r.dscp>>2), byte(r.dscp << 6), 0, 0, 0, 0, byte(protocol), byte(r.hopLimit)}, addresses...)
		be.PutUint16(ip[4:], uint16(len(transport)))
	}

	pseudoHeader := be.AppendUint16(append(addresses, 0, byte(protocol)), uint16(len(transport)))
	if protocol == packet.ICMP {
		pseudoHeader = nil
	}
	be.PutUint16(transport[checksumAt:], packet.Checksum(slices.Concat(pseudoHeader, transport)))

	frame := slices.Concat(r.header, ip, transport)
	// PPPoE ends with its length and the PPP protocol, just before the IP header.
	const pppoeLen, pppoeSession = 8, 0x8864
	if at := len(r.header) - pppoeLen; at >= 14 && be.Uint16(r.header[at-2:]) == pppoeSession {
		be.PutUint16(frame[at+4:], uint16(2+len(ip)+len(transport)))
	}
	return frame
}

// tag is the four bytes that an answer gives back.
func (s Signature) tag(n serial) []byte {
	return []byte{byte(s.Cookie >> 8), byte(s.Cookie), byte(n), 0}
}

func (s Signature) ports(to packet.Port) []byte {
	return be.AppendUint16(be.AppendUint16(nil, uint16(s.Port)), uint16(to))
}

// echo says in its payload who sent it, for whoever reads a capture.
func (s Signature) echo(r *route, n serial) []byte {
	const request4, request6, checksumAt = 8, 128, 2
	protocol, kind := packet.ICMPv6, byte(request6)
	if r.to.Is4() {
		protocol, kind = packet.ICMP, request4
	}
	header := be.AppendUint16([]byte{kind, 0, 0, 0}, uint16(s.Port))
	// A router quotes nothing beyond the sequence number, so that holds half of the cookie.
	header = append(header, byte(s.Cookie>>8), byte(n))
	return r.wrap(protocol, slices.Concat(header, s.tag(n), []byte("aqmd-rtt")), checksumAt)
}

const tcpChecksumAt = 16

// syn has the window and the options of Linux's own, since firewalls drop a SYN that looks odd.
func (s Signature) syn(r *route, to packet.Port, n serial, stamp packet.Serial) []byte {
	const (
		words  = 10
		window = 64240
		scale  = 7
		// The kinds of option.
		padding, segmentSize, windowScale, sackPermitted, timestamps = 1, 2, 3, 4, 8
	)
	largestSegment := uint16(1440)
	if r.to.Is4() {
		largestSegment = 1460
	}
	header := slices.Concat(s.ports(to), s.tag(n), []byte{0, 0, 0, 0, words << 4, byte(packet.SYN)})
	header = append(be.AppendUint16(header, window), 0, 0, 0, 0)
	header = be.AppendUint16(append(header, segmentSize, 4), largestSegment)
	header = append(header, sackPermitted, 2)
	header = be.AppendUint32(append(header, timestamps, 10), uint32(stamp))
	header = be.AppendUint32(header, 0)
	header = append(header, padding, windowScale, 3, scale)
	return r.wrap(packet.TCP, header, tcpChecksumAt)
}

// reset ends what the SYN with the same serial began.
func (s Signature) reset(r *route, to packet.Port, n serial) []byte {
	const words = 5
	sequence := s.tag(n)
	sequence[3]++ // the SYN took one number
	header := slices.Concat(s.ports(to), sequence, []byte{0, 0, 0, 0, words << 4, byte(packet.RST), 0, 0, 0, 0, 0, 0})
	return r.wrap(packet.TCP, header, tcpChecksumAt)
}

// version uses a number that RFC 9000, section 15, reserves to force Version Negotiation.
func (s Signature) version(r *route, to packet.Port, n serial) []byte {
	const (
		// shortestAnswered is the least that a server answers (RFC 9000, section 5.2.2).
		shortestAnswered = 1200
		udpLen           = 8
		longHeader       = 0xc0
		reservedVersion  = 0x1a2a3a4a
		idLen            = 8
		checksumAt       = 6
	)
	id := slices.Concat([]byte{idLen}, s.tag(n), []byte("aqmd"))
	header := be.AppendUint16(s.ports(to), udpLen+shortestAnswered)
	header = be.AppendUint32(append(header, 0, 0, longHeader), reservedVersion)
	datagram := make([]byte, udpLen+shortestAnswered)
	copy(datagram, slices.Concat(header, id, id))
	return r.wrap(packet.UDP, datagram, checksumAt)
}

// outer returns a frame's IP header and what follows it. It gives nil for an IPv4 header with options.
func outer(h *packet.Headers, frame []byte) (from, to packet.Addr, transport []byte) {
	ip := frame[h.LinkLen():]
	switch {
	case h.Version == 4 && ip[0]&0x0f == ipv4Len/4:
		from[10], from[11] = 0xff, 0xff
		to = from
		copy(from[12:], ip[12:16])
		copy(to[12:], ip[16:20])
		return from, to, ip[ipv4Len:]
	case h.Version == 6:
		return packet.Addr(ip[8:24]), packet.Addr(ip[24:40]), ip[ipv6Len:]
	}
	return from, to, nil
}

// sent reports whether an upload is one of the probes.
func (s Signature) sent(h *packet.Headers, frame []byte) bool {
	const sequenceAt = 4
	port, at := h.Key.SrcPort, versionCookieAt
	if echo, ok := h.Echo(frame); ok {
		port, at = packet.Port(echo.ID), cookieAt
	} else if h.Key.Protocol == packet.TCP {
		at = sequenceAt
	}
	if port != s.Port {
		return false
	}
	_, _, transport := outer(h, frame)
	return len(transport) >= at+2 && be.Uint16(transport[at:]) == s.Cookie
}

// answered returns the probe that a download answers, if it does.
func (s Signature) answered(h *packet.Headers, frame []byte) (kind Kind, n serial, ok bool) {
	if n, expired := s.expired(h, frame); expired {
		return Hop, n, true
	}
	at := cookieAt
	echo, isEcho := h.Echo(frame)
	switch {
	case isEcho && echo.Reply && packet.Port(echo.ID) == s.Port:
		kind = Echo
	case h.Key.DstPort != s.Port:
		return 0, 0, false
	case h.Key.Protocol == packet.TCP:
		kind = Handshake
	default:
		kind, at = Version, versionCookieAt
	}
	_, _, transport := outer(h, frame)
	if len(transport) <= at+2 || be.Uint16(transport[at:]) != s.Cookie {
		return 0, 0, false
	}
	return kind, serial(transport[at+2]), true
}

// expired returns the probe that a "time exceeded" error quotes, if the download is one.
func (s Signature) expired(h *packet.Headers, frame []byte) (n serial, ok bool) {
	const (
		timeExceeded4, timeExceeded6 = 11, 3
		icmpLen                      = 8
		idAt, sequenceAt             = 4, 6
	)
	kind, quotedAt := byte(timeExceeded4), icmpLen+ipv4Len
	if h.Key.Protocol == packet.ICMPv6 {
		kind, quotedAt = timeExceeded6, icmpLen+ipv6Len
	} else if h.Key.Protocol != packet.ICMP {
		return 0, false
	}
	_, _, icmp := outer(h, frame)
	if len(icmp) < quotedAt+icmpLen || icmp[0] != kind {
		return 0, false
	}
	echo := icmp[quotedAt:]
	return serial(echo[sequenceAt+1]), packet.Port(be.Uint16(echo[idAt:])) == s.Port && echo[sequenceAt] == byte(s.Cookie>>8)
}
