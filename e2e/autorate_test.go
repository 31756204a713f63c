package e2e

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"aqmd/internal/lab"
	"aqmd/packet"
	"aqmd/units"
)

const (
	baseRoundTrip = 25 * ms
	lineBuffer    = 1_500_000
)

// newFarHome has a server 25 ms away.
func newFarHome(t *testing.T) home {
	t.Helper()
	h := newHome(t)
	h.keep(h.AddDistance(aqmd, baseRoundTrip))
	return h
}

func (h home) setLine(d packet.Direction, capacity units.Rate) {
	h.t.Helper()
	check(h.t, h.SetModem(d, capacity, lineBuffer))
}

// ratesOver samples a direction's rate in force.
func ratesOver(t *testing.T, daemon *lab.Daemon, d packet.Direction, span time.Duration) (rates []units.Rate) {
	t.Helper()
	for end := time.Now().Add(span); time.Now().Before(end); time.Sleep(50 * ms) {
		rates = append(rates, units.Rate(8*scrapeOf(t, daemon).sum("aqmd_rate_bytes_per_second", d.String())))
	}
	return rates
}

func within(share float64, got, want units.Rate) bool {
	return math.Abs(got.Mbps()/want.Mbps()-1) <= share
}

func TestAutoFollowsAJumpingLine(t *testing.T) { followJumpsBothWays(t, "cubic") }

func followJumpsBothWays(t *testing.T, congestion string) {
	t.Helper()
	for _, d := range packet.Directions {
		t.Run(d.String(), func(t *testing.T) {
			t.Parallel()
			followJumps(newFarHome(t), d, congestion)
		})
	}
}

func followJumps(h home, d packet.Direction, congestion string) {
	h.setLine(d, 80*units.Mbit)
	h.shape("--"+d.String(), "auto")
	load := h.load(lab.Flows{Count: 4, Direction: d, Congestion: congestion})
	time.Sleep(3 * time.Second)
	pinger, before, offered := h.ping(10*ms), load.Received(), units.Bytes(0)
	for i, span := range []time.Duration{8000 * ms, 10000 * ms, 9000 * ms, 8000 * ms} {
		capacity := [...]units.Rate{15 * units.Mbit, 80 * units.Mbit}[i%2]
		h.setLine(d, capacity)
		time.Sleep(span)
		offered += capacity.BytesIn(span)
	}
	// Goodput leaves out the headers, which are 4.4% of what the line carries.
	goodput, pings := 100*float64(load.Received()-before)/float64(offered), pinger.Stop(time.Second)
	added := func(q float64) time.Duration { return pings.Percentile(q) - baseRoundTrip }
	measured(h.t, fmt.Sprintf("goodput %.1f%% of the capacity", goodput)).
		sound(goodput >= 65 && goodput <= 100).
		mark(goodput >= 80)
	measured(h.t, fmt.Sprintf("added ping %s, p90 %s, p95 %s", units.Delay(added(0.5)), units.Delay(added(0.9)), units.Delay(added(0.95)))).
		sound(added(0.5) >= -ms && added(0.5) <= 30*ms).
		mark(added(0.5) <= 10*ms && added(0.9) <= 50*ms)
}

func TestAutoFindsASteadyLine(t *testing.T) {
	for _, capacity := range []units.Rate{5 * units.Mbit, 50 * units.Mbit, 500 * units.Mbit} {
		for _, d := range packet.Directions {
			t.Run(capacity.Word()+"/"+d.String(), func(t *testing.T) {
				if capacity < 100*units.Mbit {
					t.Parallel()
				}
				h := newFarHome(t)
				h.setLine(d, capacity)
				daemon, load := h.shape("--upload", "auto", "--download", "auto"), h.load(lab.Flows{Count: 4, Direction: d})
				time.Sleep(4500 * ms)
				rate := units.Percentile(ratesOver(t, daemon, d, 500*ms), 0.5)
				measured(t, rate.String()).
					sound(within(0.5, rate, capacity)).
					mark(within(0.15, rate, capacity))
				load.Stop()
				check(t, daemon.Stop())
			})
		}
	}
}

func TestBloatInOneDirectionLeavesTheOthersRate(t *testing.T) {
	t.Parallel()
	for _, bloated := range packet.Directions {
		t.Run(bloated.String(), func(t *testing.T) {
			t.Parallel()
			h, other := newFarHome(t), 1-bloated
			const otherLine = 20 * units.Mbit
			h.setLine(other, otherLine)
			h.setLine(bloated, 40*units.Mbit)
			// Its range keeps the one direction from curing its bloat.
			daemon := h.shape("--"+bloated.String(), "30mbit..60mbit", "--"+other.String(), "auto")
			h.load(lab.Flows{Count: 4, Direction: other})
			h.load(lab.Flows{Count: 4, Direction: bloated})
			h.setLine(bloated, 40*units.Mbit)
			time.Sleep(4 * time.Second)
			before := units.Percentile(ratesOver(t, daemon, other, 2*time.Second), 0.5)
			h.setLine(bloated, 10*units.Mbit)
			pinger := h.ping(20 * ms)
			rates := ratesOver(t, daemon, other, 5*time.Second)
			added, during := pinger.Stop(time.Second).Percentile(0.5)-baseRoundTrip, units.Percentile(rates, 0.5)
			measured(t, units.Delay(added)+" of bloat").sound(added > 50*ms)
			measured(t, fmt.Sprint("the other rate ", before, " before, and ", during, " during it")).
				sound(within(0.5, before, otherLine) && within(0.5, during, otherLine)).
				mark(within(0.1, during, before))
		})
	}
}

func TestAutoIsBackSoonAfterASecondOfSilence(t *testing.T) {
	t.Parallel()
	h := newFarHome(t)
	h.setLine(packet.Download, 30*units.Mbit)
	daemon := h.shape("--download", "auto")
	h.load(lab.Flows{Count: 4, Direction: packet.Download})
	time.Sleep(4 * time.Second)
	h.setLine(packet.Download, 8*units.Kbit)
	time.Sleep(time.Second)
	h.setLine(packet.Download, 30*units.Mbit)
	time.Sleep(1700 * ms)
	rate := units.Percentile(ratesOver(t, daemon, packet.Download, 300*ms), 0.5)
	measured(t, rate.String()).
		sound(rate >= 18*units.Mbit && rate <= 60*units.Mbit).
		mark(rate >= 27*units.Mbit && rate <= 45*units.Mbit)
}

// pour sends UDP from the client at a steady rate until the test ends, for at most a quarter of an hour.
func (h home) pour(rate units.Rate) {
	sender, _ := h.udpPair(h.Client.Host, lab.Server4)
	datagram := make([]byte, 1200)
	go func() {
		for start, sent := time.Now(), units.Bytes(0); time.Since(start) < 15*time.Minute && h.t.Context().Err() == nil; time.Sleep(ms) {
			for ; sent < rate.BytesIn(time.Since(start)); sent += units.Bytes(len(datagram)) {
				_, _ = sender.Write(datagram) // losses are the point
			}
		}
	}()
}

func TestReflectorsGiveEvidenceWhereTrafficHasNone(t *testing.T) {
	t.Parallel()
	h := newFarHome(t)
	h.setLine(packet.Upload, 10*units.Mbit)
	check(t, h.Server.Up(lab.Port, "203.0.113.3/24"))
	file := h.settingsFile("upload.rate = '1mbit..8mbit'")
	daemon := h.shape("--config", file, "--no-probes")
	h.pour(12 * units.Mbit)
	time.Sleep(2 * time.Second)
	if text := h.sh(h.Router, aqmd+" status --socket "+daemon.Socket); !strings.Contains(text, "Nothing shows") || h.status(daemon).Directions[0].Rate != 8*units.Mbit {
		t.Errorf("without reflectors status says:\n%s", text)
	}

	// The third of them never answers.
	h.rewrite(file, "reflectors = ['203.0.113.2', '203.0.113.3', '203.0.113.9']\nupload.rate = '1mbit..50mbit'")
	h.sh(h.Router, aqmd+" reload --socket "+daemon.Socket)
	for _, capacity := range []units.Rate{10 * units.Mbit, 5 * units.Mbit} {
		h.setLine(packet.Upload, capacity)
		time.Sleep(5 * time.Second)
		pinger := h.ping(20 * ms)
		rate := units.Percentile(ratesOver(t, daemon, packet.Upload, 3*time.Second), 0.5)
		measured(t, fmt.Sprint(rate, " on a line of ", capacity)).
			sound(within(0.5, rate, capacity)).
			mark(within(0.15, rate, capacity))
		added := pinger.Stop(time.Second).Percentile(0.9) - baseRoundTrip
		measured(t, fmt.Sprint(units.Delay(added), " added at p90")).mark(added < 50*ms)
	}
}

func TestPingsThatSkipTheQueueDoNotHideIt(t *testing.T) {
	t.Parallel()
	h := newFarHome(t)
	// As on some satellite links, ICMP has a lane of its own.
	for _, line := range []string{
		"qdisc add dev line root handle 1: htb default 1", "class add dev line parent 1: classid 1:1 htb rate 10mbit burst 8k cburst 8k",
		"qdisc add dev line parent 1:1 bfifo limit 1500000", "class add dev line parent 1: classid 1:2 htb rate 1mbit",
		"filter add dev line parent 1: protocol ip u32 match ip protocol 1 0xff classid 1:2",
	} {
		h.sh(h.Modem, "tc "+line)
	}
	check(t, h.Server.Up(lab.Port, "203.0.113.3/24", "203.0.113.4/24"))
	daemon := h.shape("--download", "auto", "--config", h.settingsFile("reflectors = ['203.0.113.3', '203.0.113.4']"))
	h.load(lab.Flows{Count: 4, Direction: packet.Download})
	time.Sleep(3 * time.Second)
	rate := units.Percentile(ratesOver(t, daemon, packet.Download, 2*time.Second), 0.5)
	measured(t, rate.String()).
		sound(within(0.3, rate, 10*units.Mbit)).
		mark(within(0.15, rate, 10*units.Mbit))
}

// This runs alone, since one wait for a CPU delays the reflectors too, and they then agree with the slow host.
func TestReflectorsOutvoteALoneSlowHost(t *testing.T) {
	h := newFarHome(t)
	// TCP has a narrow way of its own beyond the line.
	for _, line := range []string{
		"qdisc add dev uplink root handle 1: htb", "class add dev uplink parent 1: classid 1:1 htb rate 2mbit",
		"qdisc add dev uplink parent 1:1 bfifo limit 100000", "filter add dev uplink parent 1: protocol ip u32 match ip protocol 6 0xff classid 1:1",
	} {
		h.sh(h.Modem, "tc "+line)
	}
	check(t, h.Server.Up(lab.Port, "203.0.113.3/24", "203.0.113.4/24"))
	daemon := h.shape("--upload", "auto", "--config", h.settingsFile("reflectors = ['203.0.113.3', '203.0.113.4']"))
	h.pour(8 * units.Mbit)
	time.Sleep(time.Second)
	h.load(lab.Flows{Count: 1, Direction: packet.Upload})
	least := slices.Min(ratesOver(t, daemon, packet.Upload, 6*time.Second))
	measured(t, fmt.Sprint("the rate was at least ", least)).
		sound(least > 4*units.Mbit).
		mark(least > 20*units.Mbit)
}

func TestSetFindsARateFileBesideTheUserAndRefusesAPipe(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	daemon, folder := h.shape("--upload", "5mbit"), t.TempDir()
	h.rewrite(folder+"/rates.csv", "0,7mbit\n")
	check(t, syscall.Mkfifo(folder+"/pipe", 0o600))
	for file, want := range map[string]string{"rates.csv": "upload: file:" + folder + "/rates.csv", "file:pipe": "is not a regular file"} {
		if output, _ := h.Router.Run("env", "-C", folder, aqmd, "set", "--socket", daemon.Socket, "--upload", file); !strings.Contains(output, want) {
			t.Errorf("for %s it printed %q", file, output)
		}
	}
}

func TestTheRateFollowsAFile(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	// 12 Mbit/s for 50 ms, and then nothing for as long.
	var mahimahi strings.Builder
	for at := 1; at < 50; at++ {
		fmt.Fprintln(&mahimahi, at)
	}
	h.shape("--upload", "file:"+h.settingsFile(mahimahi.String()+"100\n"), "--qdisc", "pfifo limit 200")
	h.pour(15 * units.Mbit)
	time.Sleep(500 * ms)
	got := h.carried(h.Server, 2*time.Second)
	measured(t, got.String()).
		sound(within(0.25, got, 6*units.Mbit)).
		mark(within(0.01, got, 6*units.Mbit))
}
