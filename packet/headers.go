package packet

import "encoding/binary"

var be = binary.BigEndian

// Link says what a frame starts with.
type Link uint8

// The kinds of link.
const (
	Ethernet Link = iota // a TAP device
	RawIP                // a TUN device: ppp, WireGuard and other header-less links
)

// HeaderLen returns the length of the link's own header.
func (l Link) HeaderLen() Bytes {
	if l == Ethernet {
		return ethernetLen
	}
	return 0
}

// Protocol is an IP protocol number.
type Protocol uint8

// The protocols that aqmd looks into.
const (
	ICMP    Protocol = 1
	TCP     Protocol = 6
	UDP     Protocol = 17
	DCCP    Protocol = 33
	ICMPv6  Protocol = 58
	SCTP    Protocol = 132
	UDPLite Protocol = 136

	hopByHop     Protocol = 0
	ipv4InIP     Protocol = 4
	ipv6InIP     Protocol = 41
	routing      Protocol = 43
	fragment     Protocol = 44
	esp          Protocol = 50
	authHeader   Protocol = 51
	destinations Protocol = 60
)

// Control names the frames that keep a link, its addresses and its gateway alive.
type Control uint8

// The kinds of control frame.
const (
	NotControl Control = iota
	ARP
	NeighborDiscovery
	DHCP
	DHCPv6
	PPPControl

	// ControlKinds is one more than the last kind.
	ControlKinds
)

const (
	etherIPv4           = 0x0800
	etherARP            = 0x0806
	etherVLAN           = 0x8100
	etherIPv6           = 0x86dd
	etherPPPoEDiscovery = 0x8863
	etherPPPoESession   = 0x8864
	etherQinQ           = 0x88a8
	etherOldQinQ        = 0x9100

	pppIPv4 = 0x0021
	pppIPv6 = 0x0057
	// PPP protocols from here up negotiate and watch the link (RFC 1661, section 2).
	pppFirstControl = 0x8000

	ethernetLen = 14
	vlanLen     = 4
	pppoeLen    = 8 // with the PPP protocol field
	ipv4Len     = 20
	ipv6Len     = 40
	tcpLen      = 20
	udpLen      = 8

	// maxTags is the most VLAN tags that are skipped. It bounds the work that a crafted frame can cause.
	maxTags = 8
	// maxExtensions is the most IPv6 extension headers that are skipped, for the same reason.
	maxExtensions = 8
)

type fragmentKind uint8

const (
	firstFragment fragmentKind = iota + 1
	laterFragment
)

// Headers is what Parse found. Whatever lies beyond the first header that is
// cut short or unknown keeps its zero value.
type Headers struct {
	Key Key
	// Version is 4 or 6, or 0 for anything but IP.
	Version uint8
	Control Control
	Link    Link

	class     TrafficClass
	fragment  fragmentKind
	tunnelled bool // Key describes an inner packet
	pppoe     int32
	network   int32
	transport int32 // 0 if there is no transport header to read
	payload   int32 // 0 unless TCP or UDP with its header whole
	ipLen     int32 // as the IP header states it
}

// Parse reads the headers of frame, which may hold anything and may be cut short.
func (h *Headers) Parse(link Link, frame []byte) {
	*h = Headers{Link: link}
	etherType := uint16(0)
	switch {
	case link == Ethernet:
		etherType = h.parseEthernet(frame)
	case len(frame) > 0 && frame[0]>>4 == 4:
		etherType = etherIPv4
	case len(frame) > 0 && frame[0]>>4 == 6:
		etherType = etherIPv6
	}

	var at int
	switch etherType {
	case etherIPv4:
		at = h.parseIPv4(frame, int(h.network))
	case etherIPv6:
		at = h.parseIPv6(frame, int(h.network))
	case etherARP:
		h.Control = ARP
	case etherPPPoEDiscovery:
		h.Control = PPPControl
	}
	if h.Version == 0 {
		h.Key.setOpaque(link, frame, etherType)
		return
	}
	if at > 0 {
		at = h.enterTunnel(frame, at)
	}
	if at > 0 {
		h.parseTransport(frame, at)
	}
}

// parseEthernet skips VLAN tags and PPPoE, and returns the type of what follows.
func (h *Headers) parseEthernet(frame []byte) uint16 {
	if len(frame) < ethernetLen {
		return 0
	}
	etherType := be.Uint16(frame[12:])
	at := ethernetLen
	for range maxTags {
		tagged := etherType == etherVLAN || etherType == etherQinQ || etherType == etherOldQinQ
		if !tagged || len(frame) < at+vlanLen {
			break
		}
		etherType = be.Uint16(frame[at+2:])
		at += vlanLen
	}
	if etherType == etherPPPoESession && len(frame) >= at+pppoeLen {
		h.pppoe = int32(at)
		protocol := be.Uint16(frame[at+6:])
		switch {
		case protocol == pppIPv4:
			etherType = etherIPv4
		case protocol == pppIPv6:
			etherType = etherIPv6
		case protocol >= pppFirstControl:
			h.Control = PPPControl
		}
		at += pppoeLen
	}
	h.network = int32(at)
	return etherType
}

// parseIPv4 returns where the next header starts, or 0 if it cannot be read.
func (h *Headers) parseIPv4(frame []byte, at int) int {
	ip := frame[at:]
	if len(ip) < ipv4Len || ip[0]>>4 != 4 {
		return 0
	}
	headerLen := int(ip[0]&0x0f) * 4
	if headerLen < ipv4Len || headerLen > len(ip) {
		return 0
	}
	h.Version = 4
	h.class = TrafficClass(ip[1])
	h.ipLen = int32(be.Uint16(ip[2:]))
	h.Key.Protocol = Protocol(ip[9])
	h.Key.Src.setIPv4(ip[12:16])
	h.Key.Dst.setIPv4(ip[16:20])
	const moreFragmentsOrOffset = 0x3fff
	if be.Uint16(ip[6:])&moreFragmentsOrOffset != 0 {
		const offset = 0x1fff
		return h.noteFragment(frame, at+headerLen, be.Uint16(ip[6:])&offset == 0)
	}
	return at + headerLen
}

// parseIPv6 returns where the header after the extensions starts, or 0 if it cannot be read.
func (h *Headers) parseIPv6(frame []byte, at int) int {
	ip := frame[at:]
	if len(ip) < ipv6Len || ip[0]>>4 != 6 {
		return 0
	}
	h.Version = 6
	h.class = TrafficClass(be.Uint16(ip) >> 4)
	h.ipLen = ipv6Len + int32(be.Uint16(ip[4:]))
	h.Key.Protocol = Protocol(ip[6])
	h.Key.Src = Addr(ip[8:24])
	h.Key.Dst = Addr(ip[24:40])
	at += ipv6Len
	for range maxExtensions {
		kind := h.Key.Protocol
		if kind != hopByHop && kind != routing && kind != destinations && kind != authHeader && kind != fragment {
			return at
		}
		if len(frame) < at+8 {
			return 0
		}
		h.Key.Protocol = Protocol(frame[at])
		switch kind {
		case fragment:
			return h.noteFragment(frame, at+8, be.Uint16(frame[at+2:])>>3 == 0)
		case authHeader:
			at += (int(frame[at+1]) + 2) * 4
		default:
			at += (int(frame[at+1]) + 1) * 8
		}
	}
	return 0
}

// noteFragment keeps a first fragment's ports out of its key, so that it stays
// in order with the rest. It returns 0, for no header to read.
func (h *Headers) noteFragment(frame []byte, at int, first bool) int {
	h.fragment = laterFragment
	if first && len(frame) >= at+udpLen {
		h.fragment = firstFragment
		h.transport = int32(at)
	}
	return 0
}

// enterTunnel takes the flow key from inside 6in4, DS-Lite and the like, where
// a whole household would otherwise be one flow. Marks stay on the outer header.
func (h *Headers) enterTunnel(frame []byte, at int) int {
	if at > len(frame) || h.Key.Protocol != ipv4InIP && h.Key.Protocol != ipv6InIP {
		return at
	}
	var inner Headers
	if h.Key.Protocol == ipv4InIP {
		at = inner.parseIPv4(frame, at)
	} else {
		at = inner.parseIPv6(frame, at)
	}
	if inner.Version != 0 {
		h.Key = inner.Key
		h.tunnelled = true
	}
	return at
}

func (h *Headers) parseTransport(frame []byte, at int) {
	if len(frame) < at+udpLen {
		return
	}
	header := frame[at:]
	h.transport = int32(at)
	switch h.Key.Protocol {
	case TCP:
		h.Key.setPorts(header)
		if len(header) >= tcpLen {
			if n := int(header[12]>>4) * 4; n >= tcpLen && n <= len(header) {
				h.payload = int32(at + n)
			}
		}
	case UDP:
		h.Key.setPorts(header)
		h.payload = int32(at + udpLen)
		h.Control = h.dhcpKind()
	case DCCP, SCTP, UDPLite:
		h.Key.setPorts(header)
	case ICMPv6:
		const (
			routerSolicitation = 133 // the first ICMPv6 type of neighbour discovery
			redirect           = 137 // the last such type
			onLinkHopLimit     = 255 // shows that no router has forwarded the packet
		)
		if h.Version == 6 && header[0] >= routerSolicitation && header[0] <= redirect && frame[h.network+7] == onLinkHopLimit {
			h.Control = NeighborDiscovery
		}
	default:
	}
}

func (h *Headers) dhcpKind() Control {
	src, dst := h.Key.SrcPort, h.Key.DstPort
	switch {
	case h.Version == 4 && (src == 67 || src == 68) && (dst == 67 || dst == 68):
		return DHCP
	case h.Version == 6 && (dst == 546 || dst == 547):
		return DHCPv6
	}
	return NotControl
}

// ECN returns the congestion bits that the frame arrived with.
func (h *Headers) ECN() ECN { return h.class.ECN() }

// DSCP returns the DiffServ bits that the frame arrived with.
func (h *Headers) DSCP() DSCP { return h.class.DSCP() }

// LinkLen returns the length of the headers before the IP header, tags and PPPoE included.
func (h *Headers) LinkLen() Bytes { return Bytes(h.network) }

// IPLen returns the length that the IP header states, or 0 for anything but IP.
func (h *Headers) IPLen() Bytes { return Bytes(h.ipLen) }

// HopLimit returns the hop limit or TTL within frame, which h must describe, or 0 for anything but plain IP.
func (h *Headers) HopLimit(frame []byte) uint8 {
	const ipv4At, ipv6At = 8, 7
	switch {
	case h.Version == 0 || h.tunnelled:
		return 0
	case h.Version == 4:
		return frame[h.network+ipv4At]
	}
	return frame[h.network+ipv6At]
}

// Echo is an ICMP or ICMPv6 echo request or reply.
type Echo struct {
	ID, Seq uint16
	Reply   bool
}

// Echo returns the echo within frame, which h must describe.
func (h *Headers) Echo(frame []byte) (echo Echo, ok bool) {
	request, reply := byte(8), byte(0)
	if h.Key.Protocol == ICMPv6 {
		request, reply = 128, 129
	} else if h.Key.Protocol != ICMP {
		return Echo{}, false
	}
	icmp := frame[h.transport:]
	if h.transport == 0 || icmp[0] != request && icmp[0] != reply {
		return Echo{}, false
	}
	return Echo{ID: be.Uint16(icmp[4:]), Seq: be.Uint16(icmp[6:]), Reply: icmp[0] == reply}, true
}
