// Package packettest builds frames for tests with gopacket, an encoder and
// decoder that shares no code with aqmd's own.
package packettest

import (
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"net"
	"net/netip"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"aqmd/packet"
)

// Frame describes an IP packet and what it is wrapped in.
type Frame struct {
	Link  packet.Link
	VLANs int
	PPPoE bool
	// Src and Dst decide the IP version, and default to two IPv4 hosts.
	Src, Dst netip.AddrPort
	SrcMAC   packet.MAC
	Class    packet.TrafficClass
	ID       uint16
	// Extension adds an IPv4 option or an IPv6 destination options header.
	Extension bool
	// TCP is nil for UDP. Its ports are taken from Src and Dst.
	TCP     *layers.TCP
	Payload []byte
}

// Bytes encodes f, with right lengths and checksums.
func (f Frame) Bytes() []byte {
	f.Src = cmp.Or(f.Src, netip.MustParseAddrPort("192.0.2.1:1000"))
	f.Dst = cmp.Or(f.Dst, netip.MustParseAddrPort("198.51.100.1:2000"))
	stack, network := f.networkLayers()
	if f.TCP != nil {
		tcp := *f.TCP
		tcp.SrcPort = layers.TCPPort(f.Src.Port())
		tcp.DstPort = layers.TCPPort(f.Dst.Port())
		must(tcp.SetNetworkLayerForChecksum(network))
		stack = append(stack, &tcp)
	} else {
		udp := &layers.UDP{SrcPort: layers.UDPPort(f.Src.Port()), DstPort: layers.UDPPort(f.Dst.Port())}
		must(udp.SetNetworkLayerForChecksum(network))
		stack = append(stack, udp)
	}
	ip := Encode(append(stack, gopacket.Payload(f.Payload))...)
	if f.Link == packet.RawIP {
		return ip
	}
	return f.wrap(ip)
}

func (f Frame) networkLayers() ([]gopacket.SerializableLayer, gopacket.NetworkLayer) {
	protocol := layers.IPProtocolUDP
	if f.TCP != nil {
		protocol = layers.IPProtocolTCP
	}
	src, dst := f.Src.Addr().AsSlice(), f.Dst.Addr().AsSlice()
	if f.Src.Addr().Is4() {
		ip := &layers.IPv4{Version: 4, TTL: 64, TOS: uint8(f.Class), Id: f.ID, Flags: layers.IPv4DontFragment, Protocol: protocol, SrcIP: src, DstIP: dst}
		if f.Extension {
			ip.Options = []layers.IPv4Option{{OptionType: 148, OptionLength: 4, OptionData: []byte{0, 0}}}
		}
		return []gopacket.SerializableLayer{ip}, ip
	}
	ip := &layers.IPv6{Version: 6, HopLimit: 64, TrafficClass: uint8(f.Class), FlowLabel: 0xabcde, NextHeader: protocol, SrcIP: src, DstIP: dst}
	if !f.Extension {
		return []gopacket.SerializableLayer{ip}, ip
	}
	ip.NextHeader = layers.IPProtocolIPv6Destination
	return []gopacket.SerializableLayer{ip, gopacket.Payload{byte(protocol), 0, 1, 4, 0, 0, 0, 0}}, ip
}

func (f Frame) wrap(ip []byte) []byte {
	inner, ppp := layers.EthernetTypeIPv4, layers.PPPTypeIPv4
	if f.Src.Addr().Is6() {
		inner, ppp = layers.EthernetTypeIPv6, layers.PPPTypeIPv6
	}
	if f.PPPoE {
		inner = layers.EthernetTypePPPoESession
		ip = Encode(&layers.PPPoE{Version: 1, Type: 1, SessionId: 7}, &layers.PPP{PPPType: ppp}, gopacket.Payload(ip))
	}
	for tag := range f.VLANs {
		ip = Encode(&layers.Dot1Q{VLANIdentifier: uint16(100 + tag), Type: inner}, gopacket.Payload(ip))
		inner = [...]layers.EthernetType{layers.EthernetTypeDot1Q, layers.EthernetTypeQinQ}[tag%2]
	}
	return Ethernet(cmp.Or(f.SrcMAC, packet.MAC{2, 0, 0, 0, 0, 1}), inner, ip)
}

// Ethernet puts a header before payload, without padding.
func Ethernet(src packet.MAC, kind layers.EthernetType, payload []byte) []byte {
	header := append(net.HardwareAddr{2, 0, 0, 0, 0, 2}, src[:]...)
	return append(binary.BigEndian.AppendUint16(header, uint16(kind)), payload...)
}

// Encode serialises layers, with right lengths and checksums.
func Encode(stack ...gopacket.SerializableLayer) []byte {
	buffer := gopacket.NewSerializeBuffer()
	must(gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...))
	return buffer.Bytes()
}

// Offloaded returns f as a device with offloads reads it: after a virtio
// header, with only the pseudo-header in its checksum, and to be cut into
// payloads of segmentSize.
func (f Frame) Offloaded(segmentSize int) []byte {
	frame := f.Bytes()
	f.Payload = nil
	headers := len(f.Bytes())
	const udpLen = 8
	// The kinds of segmentation, as a virtio header numbers them.
	const (
		gsoNone  = 0
		gsoTCPv4 = 1
		gsoTCPv6 = 4
		gsoUDP   = 5
	)
	kind := byte(gsoUDP)
	start := headers - udpLen // of the transport header
	offset := 6               // of the checksum within the transport header
	if f.TCP != nil {
		f.TCP = nil
		kind = gsoTCPv4
		start = len(f.Bytes()) - udpLen
		offset = 16
		if f.Src.Addr().Is6() {
			kind = gsoTCPv6
		}
	}
	if len(frame)-headers <= segmentSize {
		kind = gsoNone
		segmentSize = 0
	}
	// With a right checksum in place, the pseudo-header's sum is what the rest lacks.
	binary.BigEndian.PutUint16(frame[start+offset:], ^Sum(frame[start:]))
	virtio := []byte{1, kind}
	for _, field := range []int{headers, segmentSize, start, offset} {
		virtio = binary.NativeEndian.AppendUint16(virtio, uint16(field))
	}
	return append(virtio, frame...)
}

// Sum is the Internet checksum's sum, written the slow and obvious way.
func Sum(data []byte) uint16 {
	total := 0
	for i, b := range data {
		total += int(b) << (8 * (1 - i%2))
		total = total&0xffff + total>>16
	}
	return uint16(total)
}

// Random returns a source that gives the same numbers for the same seed.
func Random(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) }

// NewPool returns a pool with a fixed hash key.
func NewPool() *packet.Pool { return packet.NewPool(packet.NewHasher(Random(1))) }

// Take hands the pool a frame as if it had been read.
func Take(pool *packet.Pool, link packet.Link, virtio bool, frame []byte) (packets []*packet.Packet) {
	list := pool.Take(copy(pool.Buffer(), frame), link, virtio)
	for p := list.Pop(); p != nil; p = list.Pop() {
		packets = append(packets, p)
	}
	return packets
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}
