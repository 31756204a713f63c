package packet_test

import (
	"net/netip"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"pgregory.net/rapid"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
)

var (
	src6 = netip.MustParseAddrPort("[2001:db8::1]:1000")
	dst6 = netip.MustParseAddrPort("[2001:db8::2]:2000")
	src4 = netip.MustParseAddrPort("192.0.2.1:1000")
	dst4 = netip.MustParseAddrPort("198.51.100.1:2000")
)

func drawFrame(t *rapid.T) packettest.Frame {
	f := packettest.Frame{
		Link: packet.Link(rapid.IntRange(0, 1).Draw(t, "link")), VLANs: rapid.IntRange(0, 2).Draw(t, "vlans"),
		PPPoE: rapid.Bool().Draw(t, "pppoe"), Extension: rapid.Bool().Draw(t, "extension"),
		Class: packet.TrafficClass(rapid.Byte().Draw(t, "class")), ID: rapid.Uint16().Draw(t, "id"), Src: src4, Dst: dst4,
	}
	if rapid.Bool().Draw(t, "ipv6") {
		f.Src, f.Dst = src6, dst6
	}
	if rapid.Bool().Draw(t, "tcp") {
		f.TCP = &layers.TCP{
			Seq: rapid.Uint32().Draw(t, "seq"), ACK: true, PSH: rapid.Bool().Draw(t, "psh"), FIN: rapid.Bool().Draw(t, "fin"),
			Options: []layers.TCPOption{{OptionType: layers.TCPOptionKindTimestamps, OptionData: []byte{0, 0, 0, 1, 0, 0, 0, 2}}},
		}
	}
	return f
}

func parse(link packet.Link, frame []byte) *packet.Headers {
	h := new(packet.Headers)
	h.Parse(link, frame)
	return h
}

func TestFlowsAreSeenInsideEveryWrapping(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := drawFrame(t)
		want := packet.Key{Src: packet.AddrOf(f.Src.Addr()), Dst: packet.AddrOf(f.Dst.Addr()), SrcPort: 1000, DstPort: 2000, Protocol: packet.UDP}
		if f.TCP != nil {
			want.Protocol = packet.TCP
		}
		p := packettest.Take(packettest.NewPool(), f.Link, false, f.Bytes())[0]
		if p.Frame.Key != want || p.TrafficClass() != f.Class {
			t.Fatalf("key %+v and class %#x, want %+v and %#x", p.Frame.Key, p.TrafficClass(), want, f.Class)
		}
		f.Link = packet.RawIP
		if want := packet.Bytes(len(f.Bytes())); p.NetworkLen() != want {
			t.Fatalf("IP length %d, want %d", p.NetworkLen(), want)
		}
		if f.TCP != nil {
			if o := p.Frame.TCP(p.Frame.Data()).Options(); o.Value != 1 || o.Echo != 2 || o.Other {
				t.Fatalf("options %+v", o)
			}
		}
	})
}

func TestPaddingIsNotPartOfTheIPLength(t *testing.T) {
	padded := append(packettest.Frame{}.Bytes(), make([]byte, 18)...)
	if p := packettest.Take(packettest.NewPool(), packet.Ethernet, false, padded)[0]; p.Len != 60 || p.NetworkLen() != 28 {
		t.Errorf("length %d and IP length %d, want 60 and 28", p.Len, p.NetworkLen())
	}
}

func TestAllFragmentsOfAPacketShareAKey(t *testing.T) {
	v4 := func(flags layers.IPv4Flag, offset uint16, payload string) []byte {
		return packettest.Encode(&layers.IPv4{
			Version: 4, Protocol: layers.IPProtocolUDP, Flags: flags, FragOffset: offset, SrcIP: src4.Addr().AsSlice(), DstIP: dst4.Addr().AsSlice(),
		}, gopacket.Payload(payload))
	}
	v6 := func(more bool, offset uint16, payload string) []byte {
		return packettest.Encode(
			&layers.IPv6{Version: 6, NextHeader: layers.IPProtocolIPv6Fragment, SrcIP: src6.Addr().AsSlice(), DstIP: dst6.Addr().AsSlice()},
			&layers.IPv6Fragment{NextHeader: layers.IPProtocolUDP, MoreFragments: more, FragmentOffset: offset}, gopacket.Payload(payload))
	}
	for _, pair := range [][2][]byte{
		{v4(layers.IPv4MoreFragments, 0, "first..."), v4(0, 1, "and last")},
		{v6(true, 0, "first..."), v6(false, 1, "and last")},
	} {
		first, last := parse(packet.RawIP, pair[0]).Key, parse(packet.RawIP, pair[1]).Key
		if first != last || first.SrcPort != 0 || first.Protocol != packet.UDP {
			t.Errorf("keys %+v and %+v", first, last)
		}
	}
}

func TestTunnelsAreLookedInto(t *testing.T) {
	inner := packettest.Frame{Link: packet.RawIP, Src: src6, Dst: dst6}.Bytes()
	outer := &layers.IPv4{Version: 4, Protocol: layers.IPProtocolIPv6, SrcIP: src4.Addr().AsSlice(), DstIP: dst4.Addr().AsSlice()}
	h := parse(packet.RawIP, packettest.Encode(outer, gopacket.Payload(inner)))
	if h.Key != parse(packet.RawIP, inner).Key || h.Version != 4 {
		t.Errorf("6in4 has key %+v and version %d", h.Key, h.Version)
	}
}

func TestControlFrames(t *testing.T) {
	udp := func(src, dst string) []byte {
		return packettest.Frame{VLANs: 1, Src: netip.MustParseAddrPort(src), Dst: netip.MustParseAddrPort(dst)}.Bytes()
	}
	icmp6 := func(kind, hops uint8) []byte {
		ip := &layers.IPv6{Version: 6, HopLimit: hops, NextHeader: layers.IPProtocolICMPv6, SrcIP: src6.Addr().AsSlice(), DstIP: dst6.Addr().AsSlice()}
		return packettest.Ethernet(packet.MAC{}, layers.EthernetTypeIPv6, packettest.Encode(ip, gopacket.Payload{kind, 0, 0, 0, 0, 0, 0, 0}))
	}
	for name, c := range map[string]struct {
		frame []byte
		want  packet.Control
	}{
		"ARP":             {packettest.Ethernet(packet.MAC{}, layers.EthernetTypeARP, make([]byte, 28)), packet.ARP},
		"PPPoE discovery": {packettest.Ethernet(packet.MAC{}, layers.EthernetTypePPPoEDiscovery, make([]byte, 6)), packet.PPPControl},
		"LCP":             {packettest.Ethernet(packet.MAC{}, layers.EthernetTypePPPoESession, []byte{0x11, 0, 0, 7, 0, 2, 0xc0, 0x21}), packet.PPPControl},
		"DHCP":            {udp("0.0.0.0:68", "255.255.255.255:67"), packet.DHCP},
		"DHCPv6":          {udp("[fe80::1]:546", "[ff02::1:2]:547"), packet.DHCPv6},
		"ND":              {icmp6(135, 255), packet.NeighborDiscovery},
		"routed ND":       {icmp6(135, 60), packet.NotControl},
		"ping":            {icmp6(128, 255), packet.NotControl},
		"UDP to port 67":  {udp("192.0.2.1:5000", "192.0.2.2:67"), packet.NotControl},
	} {
		if got := parse(packet.Ethernet, c.frame).Control; got != c.want {
			t.Errorf("%s is of kind %d, want %d", name, got, c.want)
		}
	}
}

func TestHashesSpreadAndDependOnTheKey(t *testing.T) {
	one, other := packet.NewHasher(packettest.Random(1)), packet.NewHasher(packettest.Random(2))
	var low, high [64]int
	same := 0
	for port := range 64_000 {
		key := packet.Key{Src: packet.AddrOf(src4.Addr()), SrcPort: packet.Port(port)}
		hash := one.Of(&key).Flow
		low[hash%64]++
		high[hash>>26]++
		if hash == other.Of(&key).Flow {
			same++
		}
	}
	for i := range low {
		if min(low[i], high[i]) < 850 || max(low[i], high[i]) > 1150 {
			t.Errorf("bucket %d has %d and %d of an even 1000", i, low[i], high[i])
		}
	}
	if same > 1 {
		t.Errorf("%d flows hash alike under two keys", same)
	}
}
