package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"aqmd/internal/lab"
	"aqmd/packet"
	"aqmd/units"
)

// flood sends UDP with iperf3 until the test ends, for at most a quarter of an hour.
func (h home) flood(from *lab.Host, d packet.Direction, rate units.Rate) {
	const port = 5201
	h.t.Helper()
	need(h.t, "iperf3", "ss")
	h.background(h.Server, "iperf3", "-s", "-1", "-p", strconv.Itoa(port))
	eventually(h.t, 5*time.Second, "iperf3 listens", func() bool { return strings.Contains(h.sh(h.Server, "ss -ltn"), fmt.Sprint(":", port)) })
	args := []string{"-c", lab.Server4.String(), "-p", strconv.Itoa(port), "-u", "-l", "1400", "-t", "900", "-b", fmt.Sprint(int64(rate))}
	if d == packet.Download {
		args = append(args, "-R")
	}
	h.background(from, "iperf3", args...)
}

// carried returns the rate at which an interface's own counter of received bytes grows.
func (h home) carried(host *lab.Host, d time.Duration) units.Rate {
	h.t.Helper()
	rate, err := host.Carried(lab.Port, d)
	check(h.t, err)
	return rate
}

func TestRateHoldsUnderUDPOverload(t *testing.T) {
	for _, rate := range []units.Rate{2 * units.Mbit, 37 * units.Mbit, 300 * units.Mbit} {
		for _, d := range packet.Directions {
			t.Run(rate.Word()+"/"+d.String(), func(t *testing.T) {
				if rate < 100*units.Mbit {
					t.Parallel()
				}
				h := newHome(t)
				daemon := h.shape("--"+d.String(), rate.Word(), "--qdisc", "codel")
				h.flood(h.Client.Host, d, rate.Scale(1.5))
				median, mean := h.steadyRate(d)
				least := rate.Scale(0.94)
				if median < least {
					// A busy machine may lack the CPU. Then it carries little more without a limit.
					h.sh(h.Router, aqmd+" set --"+d.String()+" unlimited --socket "+daemon.Socket)
					unlimited, _ := h.steadyRate(d)
					t.Log("without a limit it carries", unlimited)
					least = min(least, unlimited.Scale(0.75))
				}
				measured(t, fmt.Sprintf("median %.3f, mean %.3f Mbit/s", median.Mbps(), mean.Mbps())).
					sound(median > 0 && median >= least && median <= rate.Scale(1.06)).
					mark(within(0.01, mean, rate))
			})
		}
	}
}

// steadyRate waits a second, and measures what a direction carries in five short spans. Their median is not moved by one stall of the machine.
func (h home) steadyRate(d packet.Direction) (median, mean units.Rate) {
	h.t.Helper()
	time.Sleep(time.Second)
	var spans []units.Rate
	for range 5 {
		span := h.carried([...]*lab.Host{h.Server, h.Client.Host}[d], 600*ms)
		spans = append(spans, span)
		mean += span / 5
	}
	return units.Percentile(spans, 0.5), mean
}

func TestCodelRemovesBufferbloat(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.bloatUpload(20*units.Mbit, 400*ms)
	run := func(warmUp time.Duration) (time.Duration, units.Rate) {
		load := h.load(lab.Flows{Count: 4})
		defer load.Stop()
		time.Sleep(warmUp)
		pings, goodput := h.observe(6*time.Second, load)
		return pings.Percentile(0.5), goodput[0]
	}
	bloated, full := run(6 * time.Second)
	time.Sleep(500 * ms)
	d := h.shape("--upload", "19mbit", "--qdisc", "codel")
	shaped, goodput := run(3 * time.Second)
	check(t, d.Stop())
	measured(t, fmt.Sprint("without aqmd ", units.Delay(bloated), " at ", full)).
		sound(bloated > 100*ms).
		mark(bloated > 200*ms)
	measured(t, fmt.Sprint("with codel ", units.Delay(shaped), " at ", goodput)).
		sound(shaped <= bloated/3 && goodput >= full.Scale(0.75)).
		mark(shaped <= 25*ms && goodput >= full.Scale(0.9))
}

func TestIdentitiesHoldInEveryScrapeUnderLoad(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	d := h.shape("--upload", "20mbit", "--download", "20mbit", "--qdisc", "codel limit 40")
	// A scraper that asks and never reads must hold up nobody.
	stuck, err := h.Router.DialContext(t.Context(), "tcp", "127.0.0.1:9877")
	check(t, err)
	defer func() { check(t, stuck.Close()) }()
	_, err = stuck.Write([]byte(strings.Repeat("GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n", 500)))
	check(t, err)

	up, _ := h.load(lab.Flows{Count: 4}), h.load(lab.Flows{Count: 4, Direction: packet.Download})
	meter := up.Meter()
	var s scrape
	for range 100 {
		time.Sleep(30 * ms)
		s = scrapeOf(t, d)
		s.checkLinkIdentities(t)
	}
	for _, stage := range []string{"before_enqueue", "after_dequeue"} {
		if s.sum("aqmd_dropped_packets_total", stage) == 0 {
			t.Errorf("the load caused no drop %s", stage)
		}
	}
	goodput := meter()
	measured(t, fmt.Sprint(goodput, " beside a stuck scraper")).sound(goodput >= 10*units.Mbit).mark(goodput >= 12*units.Mbit)
}

func TestDelayAddsToTheRoundTrip(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.shape("--upload", "unlimited", "--download", "20mbit", "--delay", "10ms")
	pings, _ := h.observe(time.Second)
	rtt := pings.Percentile(0.5)
	measured(t, "ping "+units.Delay(rtt)).
		sound(rtt >= 20*ms && rtt < 29*ms).
		mark(rtt >= 20*ms && rtt < 22*ms)
}

func TestOnePacketCostsTheSameOnTUNAndTAP(t *testing.T) {
	t.Parallel()
	for _, line := range []lab.Line{lab.Ethernet, lab.PlainIP} {
		h := newHomeOn(t, line)
		check(t, h.Router.Sysctl("net/ipv6/conf/wan/disable_ipv6=1"))
		d := h.shape("--upload", "20mbit", "--overhead", "atm overhead 10")
		var before float64
		h.stream(11, 1450, 50*ms, func(sent int) {
			if sent == 1 {
				time.Sleep(20 * ms)
				before = scrapeOf(t, d).sum("aqmd_wire_bytes_total")
			}
		})
		if cost := (scrapeOf(t, d).sum("aqmd_wire_bytes_total") - before) / 10; cost != 1643 {
			t.Errorf("1478 bytes of IP cost %v, want 1643", cost)
		}
	}
}

func TestIPv6AndFragmentsCountAgainstTheOneRate(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.shape("--upload", "5mbit", "--qdisc", "pfifo")
	var senders []*net.UDPConn
	for _, server := range []netip.Addr{lab.Server4, lab.Server6} {
		sender, receiver := h.udpPair(h.Client.Host, server)
		h.introduce(sender, receiver)
		senders = append(senders, sender)
	}
	for _, sender := range slices.Repeat(senders, 40) { // two seconds' worth
		_, err := sender.Write(make([]byte, 16000))
		check(t, err)
	}
	got := h.carried(h.Server, time.Second)
	measured(t, got.String()).
		sound(within(0.2, got, 5*units.Mbit)).
		mark(got >= 4900*units.Kbit && got <= 5100*units.Kbit)
}
