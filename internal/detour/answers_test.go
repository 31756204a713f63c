package detour

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"aqmd/internal/detour/bpf"
	"aqmd/internal/lab/packettest"
	"aqmd/packet"
)

func TestOnlyAnswersToProbesAreTakenOffTheLine(t *testing.T) {
	const port, cookie = 2345, 0xbeef
	observer := newTestObserver(t)
	watch := load(t, bpf.Watch, observer.context(packet.Ethernet, packet.Download))
	address := netip.MustParseAddrPort
	v4, v6, otherPort := address("192.0.2.9:2345"), address("[2001:db8::9]:2345"), address("192.0.2.9:2346")
	synAck := &layers.TCP{SYN: true, ACK: true, Ack: cookie<<16 + 1}
	negotiation := []byte{0x80, 0, 0, 0, 0, 8, 0xbe, 0xef, 0, 0, 0, 0}

	for name, c := range map[string]struct {
		frame packettest.Frame
		want  int32
	}{
		"a handshake":           {packettest.Frame{Dst: v4, TCP: synAck}, actDrop},
		"over IPv6":             {packettest.Frame{Src: v6, Dst: v6, TCP: synAck}, actDrop},
		"over PPPoE":            {packettest.Frame{Dst: v4, TCP: synAck, PPPoE: true}, actDrop},
		"version negotiation":   {packettest.Frame{Dst: v4, Payload: negotiation}, actDrop},
		"another port":          {packettest.Frame{Dst: otherPort, TCP: synAck}, actContinue},
		"another cookie":        {packettest.Frame{Dst: v4, TCP: &layers.TCP{ACK: true, Ack: 7}}, actContinue},
		"too long to be answer": {packettest.Frame{Dst: v4, TCP: synAck, Payload: make([]byte, 500)}, actContinue},
	} {
		frame := c.frame.Bytes()
		var h packet.Headers
		h.Parse(packet.Ethernet, frame)
		observer.Intercept(Answers{LinkHeader: frame[:h.LinkLen()], Port: port, Cookie: cookie})
		verdict, _, _ := run(t, watch, frame, skbContext{})
		sampled := false
		observer.Drain(func(s Sample) { sampled = bytes.Equal(s.Headers, frame) })
		if verdict != c.want || c.want == actDrop && !sampled {
			t.Errorf("%s: the verdict is %d, and sampled is %v", name, verdict, sampled)
		}
	}
}

func TestOnlyErrorsThatQuoteAProbeAreTakenOffTheLine(t *testing.T) {
	const port, cookie = 2345, 0xbeef
	observer := newTestObserver(t)
	watch := load(t, bpf.Watch, observer.context(packet.Ethernet, packet.Download))
	const ethernetLen = 14
	observer.Intercept(Answers{LinkHeader: make([]byte, ethernetLen), Port: port, Cookie: cookie})

	for name, c := range map[string]struct {
		ipv6         bool
		errorType    byte
		id, sequence uint16
		want         int32
	}{
		"time exceeded":    {false, 11, port, 0xbe07, actDrop},
		"over IPv6":        {true, 3, port, 0xbe07, actDrop},
		"a traceroute's":   {false, 11, port + 1, 0xbe07, actContinue},
		"another sequence": {false, 11, port, 0x0007, actContinue},
		"packet too big":   {true, 2, port, 0xbe07, actContinue},
	} {
		link := &layers.Ethernet{SrcMAC: make([]byte, 6), DstMAC: make([]byte, 6), EthernetType: layers.EthernetTypeIPv4}
		var ip gopacket.SerializableLayer = &layers.IPv4{Version: 4, Protocol: layers.IPProtocolICMPv4, SrcIP: make([]byte, 4), DstIP: make([]byte, 4)}
		if c.ipv6 {
			link.EthernetType = layers.EthernetTypeIPv6
			ip = &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolICMPv6, SrcIP: make([]byte, 16), DstIP: make([]byte, 16)}
		}
		echo := binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16([]byte{8, 0, 0, 0}, c.id), c.sequence)
		quoted := packettest.Encode(ip, gopacket.Payload(echo))
		frame := packettest.Encode(link, ip, gopacket.Payload(append([]byte{c.errorType, 0, 0, 0, 0, 0, 0, 0}, quoted...)))
		if verdict, _, _ := run(t, watch, frame, skbContext{}); verdict != c.want {
			t.Errorf("%s: the verdict is %d", name, verdict)
		}
	}
}
