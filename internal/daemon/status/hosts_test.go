package status

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"aqmd/internal/daemon/inside"
	"aqmd/internal/health"
	"aqmd/packet"
	"aqmd/units"
)

func hostNumber(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(n)}) }

func TestTheBusiestHostsComeFirstAndTiesGoByAddress(t *testing.T) {
	uses := inside.Uses{{}: {Offered: 50 * megabit}} // hosts that are not known yet
	for i, rate := range []units.Bytes{1, 7, 3, 7} {
		uses[packet.AddrOf(hostNumber(i))] = inside.Use{Offered: 2 * rate * megabit}
	}
	host := func(n int, mbit units.Rate) Host { return Host{Address: hostNumber(n), Rate: mbit * units.Mbit} }
	want := []Host{host(1, 7), host(3, 7), host(2, 3), host(0, 1)}
	if got := busiest(new(Direction), uses, 2*time.Second); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestAHostHasItsFiguresAndItsNameOnlyInTheTerminal(t *testing.T) {
	d := Direction{
		Direction: "download", Shaping: true, Classes: []Class{{Name: "guests"}, {Name: "default"}},
		Problems: []health.Problem{{Kind: health.Overloaded, Text: "it is overloaded"}},
	}
	uses := inside.Uses{
		packet.AddrOf(hostNumber(1)): {Offered: 9 * megabit, Sent: 9 * megabit, SentPackets: 100, Waited: time.Second, Class: 1},
		packet.AddrOf(hostNumber(2)): {Offered: 4 * megabit, Sent: 3 * megabit, SentPackets: 10, Waited: 5 * time.Second, Dropped: 77},
	}
	for i := range shownHosts {
		uses[packet.AddrOf(hostNumber(10+i))] = inside.Use{Offered: 1}
	}
	d.Hosts = busiest(&d, uses, time.Second)
	r := Report{Directions: []Direction{d}}
	r.NameHosts(func(address netip.Addr, _ packet.MAC) string {
		return map[netip.Addr]string{hostNumber(2): "nas"}[address]
	})

	text := strings.Join(strings.Fields(r.String()), " ")
	for _, want := range []string{
		"The host 10.0.0.2 (nas) fills the download's queue.",
		"download 10.0.0.1 9 Mbit/s 9 Mbit/s 10 ms 0 default",
		"download 10.0.0.2 (nas) 4 Mbit/s 3 Mbit/s 500 ms 77 guests",
		"and 2 more",
	} {
		if !strings.Contains(text, want) {
			t.Errorf("%q is not in:\n%s", want, r.String())
		}
	}
	if findings := strings.Join(r.Findings(), " "); findings != "it is overloaded" {
		t.Errorf("the page would show %q", findings)
	}
}
