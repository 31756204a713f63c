package detour

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"aqmd/internal/detour/bpf"
	"aqmd/internal/lab/packettest"
	"aqmd/internal/traffic/names"
	"aqmd/packet"
)

func TestOnlyTheStartOfAConnectionAndTheDNSAreCopied(t *testing.T) {
	hello := packettest.ClientHello("example.com")
	data := []byte{23, 3, 3, 0, 1, 0}
	initial := append([]byte{0xc3, 0, 0, 0, 1}, make([]byte, 1200)...)
	segment := func(seq uint32, payload []byte) packettest.Frame {
		return packettest.Frame{TCP: &layers.TCP{Seq: seq, ACK: true}, Payload: payload}
	}
	syn := packettest.Frame{TCP: &layers.TCP{Seq: 0, SYN: true}}
	steps := []struct {
		what   string
		frame  packettest.Frame
		copied bool
	}{
		{what: "a SYN", frame: syn},
		{what: "the end of a ClientHello, ahead of its start", frame: segment(1001, hello[1000:]), copied: true},
		{what: "its start", frame: segment(1, hello[:1000]), copied: true},
		{what: "an acknowledgement", frame: segment(2000, nil)},
		{what: "the first data", frame: segment(2000, data)},
		{what: "more data", frame: segment(2006, hello[1000:])},
		{what: "another SYN", frame: syn},
		{what: "the start of another protocol", frame: segment(1, []byte("\x13BitTorrent protocol"))},
		{what: "a third SYN", frame: syn},
		{what: "a POST", frame: segment(1, []byte("POST / HTTP/1.1\r\n")), copied: true},
		{what: "the last byte that is read", frame: segment(uint32(names.LongestGreeting), []byte("x")), copied: true},
		{what: "the next", frame: segment(uint32(names.LongestGreeting)+1, []byte("x"))},
		{what: "QUIC's Initial", frame: packettest.Frame{Payload: initial}, copied: true},
		{what: "Google's QUIC", frame: packettest.Frame{Payload: append([]byte("\x0912345678Q043"), initial...)}, copied: true},
		{what: "a VPN's datagram", frame: packettest.Frame{Payload: bytes.Repeat([]byte{0xc3}, 1300)}},
	}
	for name, c := range map[string]packettest.Frame{
		"IPv4":            {Src: netip.MustParseAddrPort("192.0.2.1:4000"), Dst: netip.MustParseAddrPort("192.0.2.2:443")},
		"IPv6 over PPPoE": {Src: netip.MustParseAddrPort("[2001:db8::1]:4000"), Dst: netip.MustParseAddrPort("[2001:db8::2]:443"), PPPoE: true, VLANs: 1},
	} {
		o := newTestObserver(t)
		program := load(t, bpf.Watch, o.context(packet.Ethernet, packet.Upload))
		greetings, err := o.OpenGreetings()
		must(t, err)
		for _, step := range steps {
			f := c
			f.TCP, f.Payload = step.frame.TCP, step.frame.Payload
			run(t, program, f.Bytes(), skbContext{})
			got, copied := greetings.Next()
			if copied != step.copied || copied && (!bytes.HasSuffix(got.Packet, f.Payload) || got.Direction != packet.Upload) {
				t.Errorf("%s: of %s the copy is %.40x", name, step.what, got.Packet)
			}
		}
		must(t, greetings.Close())
	}
}

func TestAnAnswerIsCopiedOnlyWhileGreetingsAreOpen(t *testing.T) {
	o := newTestObserver(t)
	program := load(t, bpf.Watch, o.context(packet.Ethernet, packet.Download))
	answer := packettest.Frame{Src: netip.MustParseAddrPort("192.0.2.2:53"), Dst: netip.MustParseAddrPort("192.0.2.1:4000"), Payload: make([]byte, 40)}
	run(t, program, answer.Bytes(), skbContext{})
	greetings, err := o.OpenGreetings()
	must(t, err)
	if _, copied := greetings.Next(); copied {
		t.Error("an earlier answer was copied")
	}
	run(t, program, answer.Bytes(), skbContext{})
	must(t, greetings.Wait(t.Context()))
	if got, copied := greetings.Next(); !copied || got.Direction != packet.Download {
		t.Errorf("the copy is %+v", got)
	}
	must(t, greetings.Close())
}
