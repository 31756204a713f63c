package e2e

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"aqmd/internal/lab"
	"aqmd/packet"
	"aqmd/units"
)

func (h home) addClient() lab.Client {
	h.t.Helper()
	client, err := h.AddClient()
	check(h.t, err)
	return client
}

// settingsFile writes a settings file, and returns its path.
func (h home) settingsFile(text string) string {
	h.t.Helper()
	path := filepath.Join(h.t.TempDir(), "aqmd.toml")
	h.rewrite(path, text)
	return path
}

func (h home) rewrite(path, text string) {
	h.t.Helper()
	check(h.t, os.WriteFile(path, []byte(text), 0o644))
}

// expectHalf holds the goodput of a host with one flow against that of a host with many.
func expectHalf(t *testing.T, modest, greedy units.Rate) {
	t.Helper()
	share := 100 * modest.Mbps() / (modest + greedy).Mbps()
	measured(t, fmt.Sprintf("%.1f%% of %v", share, modest+greedy)).
		sound(share >= 38 && share <= 68).
		mark(share >= 45 && share <= 62)
}

func TestHostsShareEquallyThroughNAT(t *testing.T) {
	for _, d := range packet.Directions {
		t.Run(d.String(), func(t *testing.T) {
			h := newHome(t)
			h.masquerade()
			greedy := h.addClient()
			h.shape("--upload", "50mbit", "--download", "50mbit")
			one, sixteen := h.load(lab.Flows{Count: 1, Direction: d}), h.load(lab.Flows{Count: 16, Direction: d, From: greedy.Host})
			time.Sleep(2 * time.Second)
			pings, goodput := h.observe(5*time.Second, one, sixteen)
			expectHalf(t, goodput[0], goodput[1])
			measured(t, "ping p99 "+units.Delay(pings.Percentile(0.99))).
				sound(pings.Percentile(0.5) <= 20*ms).
				mark(pings.Percentile(0.99) <= 2*ms)
		})
	}
}

func TestACappedHostLeavesTheRestToOthers(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		direction packet.Direction
		server    netip.Addr
		host      string
	}{
		"download by address": {packet.Download, lab.Server4, "192.168.1.2"},
		"upload by MAC":       {packet.Upload, lab.Server4, "02:00:00:00:01:02"},
		"IPv6 by prefix":      {packet.Download, lab.Server6, "2001:db8:1::/64"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := newHome(t)
			h.masquerade()
			h.sh(h.Client.Host, "ip link set eth0 address 02:00:00:00:01:02")
			other := h.addClient()
			d := h.shape("--upload", "30mbit", "--download", "30mbit", "--config",
				h.settingsFile(fmt.Sprintf("[[class]]\nname = 'tablet'\nhosts = [%q]\n%s = { max = '7mbit' }", c.host, c.direction)))
			capped := h.load(lab.Flows{Count: 4, Direction: c.direction, To: c.server})
			rest := h.load(lab.Flows{Count: 2, Direction: c.direction, To: c.server, From: other.Host})
			time.Sleep(2 * time.Second)
			pings, goodput := h.observe(4*time.Second, capped, rest)
			measured(t, fmt.Sprint("capped ", goodput[0])).
				sound(goodput[0] >= 5*units.Mbit && goodput[0] <= 7500*units.Kbit).
				mark(goodput[0] >= 6*units.Mbit && goodput[0] <= 7*units.Mbit)
			measured(t, fmt.Sprint("the other ", goodput[1])).
				sound(goodput[1] >= 13*units.Mbit).
				mark(goodput[1] >= 19*units.Mbit)
			measured(t, "its ping "+units.Delay(pings.Percentile(0.5))).
				sound(pings.Percentile(0.5) <= 20*ms).
				mark(pings.Percentile(0.5) <= 5*ms)
			s, way := scrapeOf(t, d), c.direction.String()
			s.checkLinkIdentities(t)
			s.checkIdentities(t, "aqmd_class_", way, "tablet")
			s.checkIdentities(t, "aqmd_class_", way, "default")
			if classes, link := s.sum("aqmd_class_sent_packets_total", way), s.sum("aqmd_sent_packets_total", way); classes != link {
				t.Errorf("the classes sent %.0f packets, and the link %.0f", classes, link)
			}
		})
	}
}

func TestAMinHoldsAgainstAFlood(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.masquerade()
	flooder := h.addClient()
	h.shape("--upload", "20mbit", "--config", h.settingsFile("[[class]]\nname = 'office'\nhosts = ['192.168.1.0/24']\nupload.min = '15mbit'"))
	h.flood(flooder.Host, packet.Upload, 40*units.Mbit)
	load := h.load(lab.Flows{Count: 2})
	time.Sleep(2 * time.Second)
	_, goodput := h.observe(3*time.Second, load)
	measured(t, goodput[0].String()).
		sound(goodput[0] >= 12*units.Mbit).
		mark(goodput[0] >= 15*units.Mbit)
}

// introduce sends one datagram, so that every hop knows the next before a burst follows.
func (h home) introduce(sender, receiver *net.UDPConn) {
	h.t.Helper()
	_, err := sender.Write([]byte{0})
	check(h.t, err)
	_, err = receiver.Read(make([]byte, 1))
	check(h.t, err)
	time.Sleep(20 * ms)
}

// stream sends numbered UDP datagrams, and returns the numbers in the order that they arrived.
func (h home) stream(count, size int, every time.Duration, midway func(sent int)) (arrived []int) {
	h.t.Helper()
	sender, receiver := h.udpPair(h.Client.Host, lab.Server4)
	h.introduce(sender, receiver)
	done := make(chan struct{})
	go func() {
		defer close(done)
		for buf := make([]byte, size); len(arrived) < count; arrived = append(arrived, int(binary.BigEndian.Uint32(buf))) {
			if _, err := receiver.Read(buf); err != nil {
				return
			}
		}
	}()
	datagram, start := make([]byte, size), time.Now()
	for i := range count {
		binary.BigEndian.PutUint32(datagram, uint32(i))
		_, err := sender.Write(datagram)
		check(h.t, err)
		if midway != nil {
			midway(i + 1)
		}
		time.Sleep(time.Until(start.Add(time.Duration(i+1) * every)))
	}
	check(h.t, receiver.SetDeadline(time.Now().Add(3*time.Second)))
	<-done
	return arrived
}

func TestALightFlowLosesNothingBesideAFlood(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.masquerade()
	d := h.shape("--upload", "20mbit")
	h.flood(h.Client.Host, packet.Upload, 40*units.Mbit)
	eventually(t, 10*time.Second, "the flood overflows the queue", func() bool {
		return scrapeOf(t, d).sum("aqmd_dropped_packets_total", "overmemory") > 0
	})
	if arrived := h.stream(250, 100, 20*ms, nil); len(arrived) != 250 {
		t.Errorf("%d of 250 arrived", len(arrived))
	}
}

func TestARPAndNDGetThroughAFullPlainQueue(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	d := h.shape("--upload", "1mbit", "--qdisc", "pfifo")
	h.sh(h.Router, "ip neigh replace 198.51.100.1 dev wan nud permanent lladdr "+strings.Fields(h.sh(h.Modem, "ip -br link show line"))[2])
	h.flood(h.Client.Host, packet.Upload, 20*units.Mbit)
	eventually(t, 10*time.Second, "the queue is full", func() bool { return scrapeOf(t, d).sum("aqmd_dropped_packets_total") > 0 })
	// The router's answers must pass twelve seconds of queue.
	h.sh(h.Modem, "ip neigh flush dev line")
	for _, router := range []string{"198.51.100.2", "2001:db8:e::2"} {
		h.sh(h.Modem, "ip neigh replace "+router+" dev line use")
		eventually(t, 2*time.Second, router+" answers", func() bool { return strings.Contains(h.sh(h.Modem, "ip neigh show "+router), "REACHABLE") })
	}
}
