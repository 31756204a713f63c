package traffic

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

func datagram(from, to string, at time.Duration, payload []byte) Packet {
	start := packettest.Frame{Link: packet.RawIP, Src: netip.MustParseAddrPort(from), Dst: netip.MustParseAddrPort(to), Payload: payload}.Bytes()
	return Packet{Time: units.Time(at), Start: start, Len: units.Bytes(len(start))}
}

func add(t *testing.T, c *Capture, p Packet) {
	t.Helper()
	if err := c.Add(p); err != nil {
		t.Fatal(err)
	}
}

func TestACaptureIsSortedIntoConnections(t *testing.T) {
	c := Capture{Classes: []qdisc.Class{{Name: "tablet", Match: qdisc.Match{Hosts: []netip.Prefix{netip.MustParsePrefix("192.168.1.40/32")}}}}}
	for n := range 101 {
		at := time.Duration(n) * 20 * time.Millisecond
		add(t, &c, datagram("203.0.113.1:3478", "192.168.1.40:5000", at, packettest.RTP(7, n, 972)))
		add(t, &c, datagram("192.168.1.40:5000", "203.0.113.1:3478", at, packettest.ReceiverReport(8)))
		add(t, &c, datagram("[2001:db8:f::1]:443", "[2001:db8:1::2]:6000", at, make([]byte, 1202)))
		add(t, &c, datagram("192.168.1.41:5000", "203.0.113.1:3478", at, packettest.ReceiverReport(9)))
	}
	add(t, &c, Packet{Len: 28}) // ARP
	const want = `Device                       remote   protocol   call     class        upload     download    carried   name
192.168.1.40       203.0.113.1:3478        udp    yes    tablet   14.5 kbit/s   404 kbit/s    102 KiB      -
2001:db8:1::2   [2001:db8:f::1]:443        udp      -   default       0 bit/s   505 kbit/s    123 KiB      -
192.168.1.41       203.0.113.1:3478        udp      -   default   14.5 kbit/s      0 bit/s   3.55 KiB      -
`
	if got := c.Connections().String(); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestACaptureWithTooManyConnectionsIsRefused(t *testing.T) {
	var c Capture
	p := datagram("192.168.1.40:1", "203.0.113.1:1", 0, nil)
	for n := range MaxCaptured {
		p.Start[17], p.Start[18], p.Start[19] = byte(n>>16), byte(n>>8), byte(n)
		add(t, &c, p)
	}
	p.Start[17] = 0xff
	if err := c.Add(p); err == nil || !strings.Contains(err.Error(), "the limit of 100000") {
		t.Errorf("the error is %v", err)
	}
}
