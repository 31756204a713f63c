package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"aqmd/internal/lab"
	"aqmd/packet"
	"aqmd/units"
)

// firewall loads one nftables table.
func (h home) firewall(host *lab.Host, table string) {
	h.t.Helper()
	need(h.t, "nft")
	_, err := host.Run("nft", table)
	check(h.t, err)
}

func TestAutoFindsAPolicer(t *testing.T) {
	const policer = 8 * units.Mbit
	h, line := newAccessHome(t)
	line.SetCapacity(packet.Download, 10*policer)
	h.sh(h.Server, "ip link set "+lab.Port+" gso_max_segs 1")
	h.sh(h.Modem, "tc qdisc add dev "+lab.ModemLine+" root tbf rate "+policer.Word()+" burst 40k limit 3100")
	daemon := h.shape()
	h.download(windows)
	h.download(windows)
	eventually(t, 20*time.Second, "status names the policer", func() bool {
		time.Sleep(300 * ms) // asking without a pause would take the CPU from the line
		return strings.Contains(h.sh(h.Router, aqmd+" status --socket "+daemon.Socket), "The provider drops")
	})
	rate := units.Percentile(ratesOver(t, daemon, packet.Download, time.Second), 0.5)
	measured(t, fmt.Sprint(rate, " under a policer of ", policer)).
		sound(rate > policer.Scale(0.7) && rate < policer).
		mark(rate > policer.Scale(0.85))
}

func TestAutoAsksARouterWhereServersAnswerNothing(t *testing.T) {
	h, line := newAccessHome(t)
	// The second rule knows the QUIC probe by its version.
	h.firewall(h.Server, `table ip silent { chain in { type filter hook input priority 0;
		meta l4proto { tcp, icmp } drop; meta l4proto udp @th,72,32 0x1a2a3a4a drop; }; }`)
	h.firewall(h.Router, `table ip watch { chain in { type filter hook prerouting priority -300; icmp type time-exceeded counter; }; }`)
	daemon := h.shape()
	h.download(quic)
	eventually(t, 15*time.Second, "the rate is cut", func() bool {
		return ratesOver(t, daemon, packet.Download, 300*ms)[0] < 2*accessDown
	})
	time.Sleep(3 * time.Second)

	const span = 6 * time.Second
	before := line.Carried(packet.Download)
	rate := units.Percentile(ratesOver(t, daemon, packet.Download, span), 0.5)
	used := units.RateOf(line.Carried(packet.Download)-before, span)
	measured(t, fmt.Sprint("the rate is ", rate, ", and the line carries ", used)).
		sound(within(0.4, rate, accessDown) && used > accessDown/2).
		mark(within(0.15, rate, accessDown))
	if counters := h.sh(h.Router, "nft list table ip watch"); !strings.Contains(counters, "packets 0 ") {
		t.Errorf("the router's answers reached the firewall:\n%s", counters)
	}
}
