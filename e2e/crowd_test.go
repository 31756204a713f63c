package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"aqmd/internal/lab"
	"aqmd/packet"
	"aqmd/units"
)

// startTorrent has the first client run 2000 downloads from 200 peers, and returns the prefix of their addresses.
func (h home) startTorrent(server netip.Addr) (peers netip.Prefix) {
	h.t.Helper()
	peers = h.giveSubnet(h.Server, h.Modem, server, "100.64.0.0/24", "2001:db8:a::/64")
	check(h.t, h.Server.Sysctl("net/ipv4/tcp_wmem=4096 16384 131072")) // so many senders must not fill the machine's memory
	var flows []lab.Flows
	for peer := range 200 {
		flows = append(flows, lab.Flows{Count: 10, Direction: packet.Download, To: numbered(peers, 1+peer)})
	}
	h.load(flows...)
	return peers
}

// awaitResumption waits until a flow carries data again. A torrent's start overflows the modem's queue
// for some seconds, and a flow whose repeats are lost there by chance doubles its pause each time.
func (h home) awaitResumption(flow *lab.Load) {
	h.t.Helper()
	enough := flow.Received() + 100*units.KiB
	took := eventually(h.t, 30*time.Second, "the download goes on", func() bool { return flow.Received() > enough })
	h.t.Log("the download went on after a further", took.Round(100*ms))
}

// bestSecond watches a load for some seconds, and returns the most that it delivered in one of them.
func (h home) bestSecond(load *lab.Load, seconds int) (best units.Rate) {
	h.t.Helper()
	for range seconds {
		start := time.Now()
		before, errBefore := load.Delivered()
		time.Sleep(time.Second)
		after, errAfter := load.Delivered()
		check(h.t, errors.Join(errBefore, errAfter))
		best = max(best, units.RateOf(after-before, time.Since(start)))
	}
	return best
}

func TestTwoThousandFlowsDoNotCrowdOutAnotherHost(t *testing.T) {
	const rate = 40 * units.Mbit
	for name, modem := range map[string]units.Rate{"no modem": 0, "behind a modem": 45 * units.Mbit} {
		t.Run(name, func(t *testing.T) {
			inBothVersions(t, func(h home, server netip.Addr) {
				if modem != 0 {
					check(h.t, h.SetModem(packet.Download, modem, modem.BytesIn(250*ms)))
				}
				other := h.addClient()
				h.shape("--upload", rate.Word(), "--download", rate.Word())
				pinger, err := other.StartPing(server, 20*ms)
				check(h.t, err)
				time.Sleep(500 * ms)
				idle := pinger.Pings().Percentile(0.5)
				download := h.load(lab.Flows{Count: 1, Direction: packet.Download, To: server, From: other.Host})
				h.startTorrent(server)
				time.Sleep(5 * time.Second)
				if modem != 0 {
					h.awaitResumption(download)
				}
				start, meter := time.Now(), download.Meter()
				best := h.bestSecond(download, 5)
				got, end := meter(), time.Now()
				pings := pinger.Stop(time.Second).Between(start, end)
				added, worst := pings.Percentile(0.5)-idle, pings.Percentile(0.99)-idle
				f := measured(h.t, fmt.Sprintf("the other host has %v, and %v in its best second; its ping gains %s, and %s at p99, and %d of %d are lost",
					got, best, units.Delay(added), units.Delay(worst), pings.Lost(), len(pings)))
				if modem == 0 {
					f.sound(got > rate.Scale(0.25) && added < 20*ms && pings.Lost() == 0).mark(got >= rate.Scale(0.4) && worst <= 5*ms)
				} else {
					// The modem's own queue decides the delay, and its drops hit the one flow by chance.
					// Between such drops it gets well beyond a flow's share, which is 20 kbit/s.
					f.sound(got > units.Mbit && best > rate/8 && pings.Lost() < len(pings)/4).mark(got > 2*units.Mbit)
				}
			})
		})
	}
}

func TestAnOverloadIsRaisedAndItsHostIsNamedOnlyInStatus(t *testing.T) {
	h := newHome(t)
	h.masquerade()
	other := h.addClient()
	const name = "<b>nas</b>"
	leases := h.settingsFile("0 02:00:00:00:00:01 " + h.Client.Addr4.String() + " " + name + " *\n")
	d := h.shape("--download", "40mbit", "--qdisc", "cake nat dual-dsthost ingress", "--config", h.settingsFile(fmt.Sprintf("leases = %q", leases)))
	peers := h.startTorrent(lab.Server4)
	time.Sleep(2 * time.Second) // Linux's table of queues fills up
	// About one flow in sixty still hashes to a queue of its own, and rightly raises nothing. So there are several.
	for peer := range 4 {
		pinger, err := other.StartPing(numbered(peers, 1+peer), 200*ms)
		check(t, err)
		t.Cleanup(func() { pinger.Stop(0) })
	}
	took := eventually(t, 15*time.Second, "overloaded is raised", func() bool { return scrapeOf(t, d).sum("aqmd_problem", "overloaded", "download") == 1 })
	t.Log("raised after", took.Round(100*ms))
	if text := h.sh(h.Router, aqmd+" status --socket "+d.Socket); !strings.Contains(text, "The host 192.168.1.2 ("+name+") fills the download's queue.") {
		t.Errorf("status printed:\n%s", text)
	}
	for _, path := range []string{"/", "/metrics"} {
		page, err := d.Get(path)
		check(t, err)
		if !strings.Contains(page, "overloaded") || strings.Contains(page, "nas<") || strings.Contains(page, "nas&") || strings.Contains(page, "192.168.1.2") {
			t.Errorf("%s has:\n%s", path, page)
		}
	}
}
