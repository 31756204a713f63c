package pathdelay

import (
	"encoding/binary"
	"net/netip"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"aqmd/internal/autorate/probe"
	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

// The closed-loop tests, with the controller, are in package autorate.

const ms = time.Millisecond

var (
	home   = netip.MustParseAddrPort("198.51.100.2:1000")
	server = netip.MustParseAddrPort("203.0.113.2:443")
)

func at(d time.Duration) units.Time { return units.Time(time.Hour + d) }

func observe(e *Estimator, now units.Time, d packet.Direction, frame []byte) {
	var h packet.Headers
	h.Parse(packet.RawIP, frame)
	e.Observe(now, d, &h, frame)
}

func segment(from, to netip.AddrPort, tcp layers.TCP, payload int) []byte {
	return packettest.Frame{Link: packet.RawIP, Src: from, Dst: to, TCP: &tcp, Payload: make([]byte, payload)}.Bytes()
}

func TestHandshakesAndSelectiveAcknowledgementsGiveTheRoundTrip(t *testing.T) {
	e := New()
	up := func(t time.Duration, tcp layers.TCP, n int) {
		observe(e, at(t), packet.Upload, segment(home, server, tcp, n))
	}
	down := func(t time.Duration, tcp layers.TCP) {
		observe(e, at(t), packet.Download, segment(server, home, tcp, 0))
	}
	up(0, layers.TCP{SYN: true}, 0)
	down(20*ms, layers.TCP{SYN: true, ACK: true, Ack: 1})
	up(30*ms, layers.TCP{ACK: true, Seq: 1}, 100) // lost
	up(40*ms, layers.TCP{ACK: true, Seq: 101}, 100)
	block := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, 101), 201)
	down(60*ms, layers.TCP{ACK: true, Ack: 1, Options: []layers.TCPOption{{OptionType: layers.TCPOptionKindSACK, OptionData: block}}})
	up(500*ms, layers.TCP{ACK: true, Seq: 1}, 100)
	down(520*ms, layers.TCP{ACK: true, Ack: 201})
	if e.RTT.Count() != 2 || e.RTT.Mean() != 20*ms {
		t.Errorf("%d round trips with a mean of %v, want two of 20 ms", e.RTT.Count(), e.RTT.Mean())
	}
}

func TestOneSlowReflectorIsOutvoted(t *testing.T) {
	for slow, want := range map[int]time.Duration{0: 0, 1: 0, 2: 30 * ms, 3: 30 * ms} {
		e, addresses := New(), []netip.Addr{netip.MustParseAddr("203.0.113.1"), netip.MustParseAddr("203.0.113.2"), netip.MustParseAddr("203.0.113.3")}
		e.SetReflectors(addresses)
		echo := func(from, to netip.Addr, kind uint8, seq int) []byte {
			return packettest.Encode(&layers.IPv4{Version: 4, Protocol: layers.IPProtocolICMPv4, SrcIP: from.AsSlice(), DstIP: to.AsSlice()},
				&layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(kind, 0), Seq: uint16(seq)}, gopacket.Payload(nil))
		}
		var got Reading
		for step := range 4000 {
			now := time.Duration(step) * ms
			observe(e, at(now), packet.Download, packettest.Frame{Link: packet.RawIP}.Bytes()) // the line is busy
			for i, address := range addresses {
				rtt := 20
				if i < slow && step > 2000 {
					rtt = 50
				}
				switch step % 100 {
				case 0:
					observe(e, at(now), packet.Upload, echo(home.Addr(), address, 8, step/100))
				case rtt:
					observe(e, at(now), packet.Download, echo(address, home.Addr(), 0, step/100))
				}
			}
			if step%25 == 0 {
				got = e.Read(at(now), [2]bool{})[packet.Download]
			}
		}
		if !got.Known || (got.Delay-want).Abs() > ms {
			t.Errorf("with %d of 3 slow: %+v, want %v", slow, got, want)
		}
	}
}

func TestMemoryIsBounded(t *testing.T) {
	e := New()
	for i := range 20_000 {
		to := netip.AddrPortFrom(netip.AddrFrom4([4]byte{203, 0, byte(i >> 10), byte(i >> 2)}), uint16(i))
		now := at(time.Duration(i) * ms)
		observe(e, now, packet.Upload, segment(home, to, layers.TCP{SYN: true}, 0))
		observe(e, now+1, packet.Download, segment(to, home, layers.TCP{SYN: true, ACK: true, Ack: 1}, 0))
		if i%100 == 0 {
			e.Read(now, [2]bool{})
		}
		if len(e.flows) > maxFlows || len(e.hosts) > maxHosts || len(e.speaking) > maxHosts {
			t.Fatalf("%d flows and %d hosts", len(e.flows), len(e.hosts))
		}
	}
	e.Read(at(time.Hour), [2]bool{})
	if len(e.flows)+len(e.hosts)+len(e.speaking) != 0 || e.RTT.Count() < 10_000 {
		t.Errorf("an hour later %d flows are left; %d were measured", len(e.flows), e.RTT.Count())
	}
}

func TestAProxyIsToldFromANearServerByEchoes(t *testing.T) {
	for name, c := range map[string]struct {
		echo time.Duration
		want Proxy
	}{
		"a proxy":       {40 * ms, HasProxy},
		"a near server": {2 * ms, NoProxy},
		"no echo":       {0, MaybeProxy},
	} {
		e := New()
		var now units.Time
		answer := func(kind probe.Kind, rtt time.Duration) {
			e.Answer(probe.Answer{Kind: kind, Host: packet.AddrOf(server.Addr()), Left: now.Add(-rtt), Arrived: now})
		}
		for step := range 10 {
			now = at(time.Duration(step) * 100 * ms)
			if step%2 == 1 {
				answer(probe.Handshake, ms)
			} else if c.echo != 0 {
				answer(probe.Echo, c.echo)
			}
		}
		// The proxy's round trip must neither vouch for the line nor be the echoes' floor.
		reading := e.Read(now, [2]bool{packet.Download: true})[packet.Download]
		if e.Proxy(now) != c.want || reading.Delay > ms || reading.Unproven != (c.want == HasProxy) {
			t.Errorf("%s: the finding is %d, and the reading %+v", name, e.Proxy(now), reading)
		}
	}
}

func TestOneSubnetHasOneVote(t *testing.T) {
	for addresses, same := range map[[2]string]bool{
		{"2001:db8::1", "2001:db8::2"}:                     true,
		{"2001:db8::1", "2001:db8:0:1::1"}:                 false,
		{"64:ff9b::192.0.2.1", "64:ff9b::192.0.2.2"}:       false,
		{"64:ff9b:1::192.0.2.1", "64:ff9b:1::203.0.113.1"}: false,
		{"192.0.2.1", "192.0.2.2"}:                         false,
	} {
		voter := func(i int) packet.Addr { return VoterOf(packet.AddrOf(netip.MustParseAddr(addresses[i]))) }
		if (voter(0) == voter(1)) != same {
			t.Errorf("for %v, one vote is %v", addresses, !same)
		}
	}
}
