package probe

import (
	"bytes"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

const (
	start = units.Time(time.Hour)
	step  = 25 * time.Millisecond
)

var ample = &Want{Upload: 100 * units.Mbit}

func note(p *Prober, now units.Time, d packet.Direction, f packettest.Frame) {
	frame := f.Bytes()
	var h packet.Headers
	h.Parse(f.Link, frame)
	p.Note(now, d, &h, frame)
}

// probesDuring returns all that is sent in a minute of the given traffic, which no server answers.
func probesDuring(d packet.Direction, f packettest.Frame) (frames [][]byte) {
	p := New(packettest.Random(1))
	for now := start; now < start.Add(time.Minute); now = now.Add(step) {
		note(p, now, d, f)
		frames = append(frames, p.Due(now, ample)...)
	}
	return frames
}

// reencode has gopacket decode a frame, and write it again with lengths and checksums of its own.
func reencode(t *testing.T, frame []byte, first gopacket.Decoder) (gopacket.Packet, []byte) {
	t.Helper()
	decoded := gopacket.NewPacket(frame, first, gopacket.Default)
	var stack []gopacket.SerializableLayer
	for _, layer := range decoded.Layers() {
		if summed, ok := layer.(interface {
			SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
		}); ok {
			if err := summed.SetNetworkLayerForChecksum(decoded.NetworkLayer()); err != nil {
				t.Fatal(err)
			}
		}
		writable, ok := layer.(gopacket.SerializableLayer)
		if !ok {
			t.Fatalf("gopacket cannot read %x: %v", frame, layer)
		}
		if layer.LayerType() == layers.LayerTypeICMPv6 {
			stack = append(stack, writable, gopacket.Payload(layer.LayerPayload()))
			break
		}
		stack = append(stack, writable)
	}
	return decoded, packettest.Encode(stack...)
}

func TestProbesAreWellFormedOnEveryLink(t *testing.T) {
	ends := [][2]string{{"192.0.2.1:50000", "198.51.100.1:4433"}, {"[2001:db8::1]:50000", "[2001:db8:1::1]:4433"}}
	for _, end := range ends {
		for _, f := range []packettest.Frame{{Link: packet.RawIP}, {}, {VLANs: 2}, {VLANs: 1, PPPoE: true}} {
			f.Src, f.Dst = netip.MustParseAddrPort(end[0]), netip.MustParseAddrPort(end[1])
			f.Payload = make([]byte, 1200)
			t.Run(fmt.Sprint(end[0], f.Link, f.VLANs, f.PPPoE), func(t *testing.T) { expectWellFormed(t, f) })
		}
	}
}

func expectWellFormed(t *testing.T, upload packettest.Frame) {
	t.Helper()
	first := layers.LayerTypeEthernet
	switch {
	case upload.Link == packet.RawIP && upload.Src.Addr().Is4():
		first = layers.LayerTypeIPv4
	case upload.Link == packet.RawIP:
		first = layers.LayerTypeIPv6
	}
	protocols := map[packet.Protocol]int{}
	for _, frame := range probesDuring(packet.Upload, upload) {
		decoded, again := reencode(t, frame, first)
		// gopacket pads a short Ethernet frame, which is the card's job.
		if !bytes.HasPrefix(again, frame) {
			t.Fatalf("the frame is\n%x, and gopacket makes it\n%x", frame, again)
		}
		from, to := decoded.NetworkLayer().NetworkFlow().Endpoints()
		if from.String() != upload.Src.Addr().String() || to.String() != upload.Dst.Addr().String() {
			t.Fatalf("a probe goes from %v to %v", from, to)
		}
		var h packet.Headers
		h.Parse(upload.Link, frame)
		if h.Key.SrcPort == packet.Port(upload.Src.Port()) {
			t.Fatal("a probe has the port of the connection")
		}
		protocols[h.Key.Protocol]++
	}
	if len(protocols) != int(HostKinds) || protocols[packet.UDP] != firstTries || protocols[packet.TCP] != firstTries {
		t.Errorf("by protocol, the packets are %v", protocols)
	}
}

func TestWhoIsNotProbed(t *testing.T) {
	large := make([]byte, 1200)
	for name, c := range map[string]struct {
		direction packet.Direction
		frame     packettest.Frame
	}{
		"a stranger who floods the home": {packet.Download, packettest.Frame{Payload: large}},
		"the far end of a call":          {packet.Upload, packettest.Frame{Payload: make([]byte, 160)}},
		"a multicast group":              {packet.Upload, packettest.Frame{Payload: large, Dst: netip.MustParseAddrPort("239.1.1.1:5000")}},
	} {
		if frames := probesDuring(c.direction, c.frame); len(frames) > 0 {
			t.Errorf("%s gets %d packets", name, len(frames))
		}
	}
}

func TestForgedDownloadsDrawNoProbe(t *testing.T) {
	home, resolver := netip.MustParseAddrPort("192.0.2.1:50000"), netip.MustParseAddrPort("198.51.100.1:53")
	forged := packettest.Frame{Src: netip.AddrPortFrom(resolver.Addr(), 22), Dst: home, Payload: make([]byte, 1200)}
	p := New(packettest.Random(1))
	for now := start; now < start.Add(5*time.Second); now = now.Add(step) {
		note(p, now, packet.Upload, packettest.Frame{Src: home, Dst: resolver, Payload: make([]byte, 40)})
		note(p, now, packet.Download, forged)
		if len(p.Due(now, ample)) > 0 {
			t.Fatal("the resolver is probed")
		}
	}
}

func TestOneBurstDrawsNoProbe(t *testing.T) {
	p := New(packettest.Random(1))
	for i := range 40 {
		note(p, start.Add(time.Duration(i)*time.Millisecond), packet.Upload, packettest.Frame{Payload: make([]byte, 1200)})
	}
	if len(p.Due(start.Add(250*time.Millisecond), ample)) > 0 {
		t.Error("a host is probed after its burst")
	}
}

func TestProbesLeaveAPortThatTheHomeUses(t *testing.T) {
	p := New(packettest.Random(1))
	taken := p.Signature().Port
	upload := packettest.Frame{Src: netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), uint16(taken)), Payload: make([]byte, 100)}
	var h packet.Headers
	h.Parse(upload.Link, upload.Bytes())
	own, _ := p.Own(start, packet.Upload, &h, upload.Bytes())
	note(p, start, packet.Upload, upload)
	if own || p.Signature().Port == taken {
		t.Errorf("own is %v, and the port is still %d", own, p.Signature().Port)
	}
}

var homeEnd, serverEnd = netip.MustParseAddrPort("192.0.2.1:20500"), netip.MustParseAddrPort("198.51.100.1:22")

func upload(to netip.AddrPort) packettest.Frame {
	return packettest.Frame{Link: packet.RawIP, Src: homeEnd, Dst: to, TCP: &layers.TCP{ACK: true}, Payload: make([]byte, 1200)}
}

// tcpOf returns a probe's TCP header, or nil.
func tcpOf(frame []byte) *layers.TCP {
	tcp, _ := gopacket.NewPacket(frame, layers.LayerTypeIPv4, gopacket.Default).TransportLayer().(*layers.TCP)
	return tcp
}

func TestHandshakesLookRealAndGoOnlyToWebServers(t *testing.T) {
	for used, want := range map[uint16]layers.TCPPort{22: 443, 80: 80, 443: 443, 8080: 443} {
		handshakes := 0
		for _, frame := range probesDuring(packet.Upload, upload(netip.AddrPortFrom(serverEnd.Addr(), used))) {
			tcp := tcpOf(frame)
			if tcp == nil {
				continue
			}
			handshakes++
			hasSegmentSize := len(tcp.Options) > 0 && tcp.Options[0].OptionType == layers.TCPOptionKindMSS
			// MAP-E gives a home its ports in aligned blocks.
			homesPort := uint16(tcp.SrcPort)/portBlock == homeEnd.Port()/portBlock
			if tcp.DstPort != want || !tcp.SYN || !hasSegmentSize || tcp.Window == 0 || !homesPort {
				t.Errorf("for traffic to port %d there is %+v", used, tcp)
			}
		}
		if handshakes == 0 {
			t.Errorf("for traffic to port %d there is no handshake", used)
		}
	}
}

func TestTheResetWaitsForTheAnswer(t *testing.T) {
	const queue = 900 * time.Millisecond
	p := New(packettest.Random(1))
	var syn *layers.TCP
	var answerAt units.Time
	for now := start; now < start.Add(2*time.Second); now = now.Add(step) {
		note(p, now, packet.Upload, upload(serverEnd))
		if now == answerAt {
			answer := packettest.Frame{
				Link: packet.RawIP, TCP: &layers.TCP{SYN: true, ACK: true, Ack: syn.Seq + 1},
				Src: netip.AddrPortFrom(serverEnd.Addr(), uint16(syn.DstPort)), Dst: netip.AddrPortFrom(homeEnd.Addr(), uint16(syn.SrcPort)),
			}.Bytes()
			var h packet.Headers
			h.Parse(packet.RawIP, answer)
			if _, a := p.Own(now, packet.Download, &h, answer); a == nil || a.Arrived.Sub(a.Left) != queue {
				t.Fatalf("the late answer gives %+v", a)
			}
		}
		for _, frame := range p.Due(now, ample) {
			switch tcp := tcpOf(frame); {
			case tcp == nil:
			case syn == nil:
				syn, answerAt = tcp, now.Add(queue)
			case now != answerAt || !tcp.RST || tcp.Seq != syn.Seq+1:
				t.Fatalf("%v before the answer, there is %+v", answerAt.Sub(now), tcp)
			default:
				return
			}
		}
	}
	t.Error("the handshake was not reset")
}
