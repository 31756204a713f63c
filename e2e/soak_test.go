//go:build soak

package e2e

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"testing"
	"time"

	"aqmd/internal/history/answer"
	"aqmd/internal/lab"
	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

var soakTime = flag.Duration("soak", 10*time.Minute, "how long TestSoak runs")

// sprayFlows sends one datagram on each of many new flows.
func (h home) sprayFlows(random *rand.Rand) {
	h.t.Helper()
	var socket *net.UDPConn
	check(h.t, h.Client.Do(func() (err error) {
		socket, err = net.ListenUDP("udp4", nil)
		return err
	}))
	for range 10_000 {
		_, _ = socket.WriteToUDPAddrPort(make([]byte, random.IntN(1400)), netip.AddrPortFrom(lab.Server4, uint16(1+random.IntN(65535)))) // losses are the point
	}
	check(h.t, socket.Close())
}

// sprayDamage sends the router frames with random bytes in their headers, for no host's MAC.
func (h home) sprayDamage(random *rand.Rand) {
	h.t.Helper()
	h.t.Run("damage", func(t *testing.T) {
		w := home{Network: h.Network, t: t}.openWire(h.Modem, lab.ModemLine)
		for range 2000 {
			frame := packettest.Frame{VLANs: random.IntN(3), PPPoE: random.IntN(2) == 0, Payload: make([]byte, 100)}.Bytes()
			for range 4 {
				frame[12+random.IntN(50)] = byte(random.Uint32())
			}
			w.send(frame[:18+random.IntN(len(frame)-17)])
		}
	})
}

func TestSoak(t *testing.T) {
	h, random := newHome(t), packettest.Random(1)
	h.masquerade()
	h.serveSites()
	var files []string
	for i, words := range []string{"cake nat ack-filter", "fq_codel", "fq_pie", "dualpi2", "ared", "pie"} {
		text := fmt.Sprintf("qdisc = %q\ncalls_first = true\nupload.rate = '%dmbit'\ndownload.rate = '%dmbit'\n", words, 20+10*i, 90-10*i)
		files = append(files, text+storeClass, text+storeClass+"[[class]]\nname = 'a'\nhosts = ['192.168.1.2']\nupload = { min = '5mbit', max = '15mbit' }")
	}
	files = append(files, "upload.rate = '20mbit'\ndownload.rate = '90mbit'\n"+storeClass, storeClass, "not a settings file")
	file := h.settingsFile(files[0])
	state := t.TempDir()
	d := h.shape("--config", file, "--state", state)

	var history []scrape
	var withCall, withName int
	for round, end := 0, time.Now().Add(*soakTime); time.Now().Before(end); round++ {
		call, err := h.StartCall(lab.CallPlan{Rate: units.Mbit})
		check(t, err)
		if h.fetchRate("store.test") < 2*storeCap {
			withName++
		}
		if scrapeOf(t, d).sum("aqmd_calls") > 0 {
			withCall++
		}
		up, err := h.StartLoad(lab.Flows{Count: 4})
		check(t, err)
		down, err := h.StartLoad(lab.Flows{Count: 4, Direction: packet.Download})
		check(t, err)
		h.sprayFlows(random)
		h.rewrite(file, files[round%len(files)])
		check(t, d.Process().Signal(syscall.SIGHUP))
		h.sprayDamage(random)
		time.Sleep(time.Second)
		scrapeOf(t, d).checkLinkIdentities(t)
		if round%3 == 0 {
			h.sh(h.Router, "ip link del wan")
			check(t, h.Plug(lab.Ethernet))
			time.Sleep(200 * ms)
			check(t, d.AwaitShaping(allow(5*time.Second)))
		}
		time.Sleep(time.Second)
		call.Stop()
		up.Stop()
		down.Stop()
		history = append(history, scrapeOf(t, d))
		history[round].checkLinkIdentities(t)
	}

	// The first quarter is for pools to fill.
	quarter := len(history) / 4
	for name, slack := range map[string]float64{"process_resident_memory_bytes": 1.15, "process_open_fds": 1, "go_goroutines": 1} {
		peak := func(part []scrape) float64 {
			return slices.MaxFunc(part, func(a, b scrape) int { return int(a[name] - b[name]) })[name]
		}
		early, late := peak(history[quarter:2*quarter]), peak(history[3*quarter:])
		t.Logf("%s: at most %.0f in the second quarter, and %.0f in the last", name, early, late)
		if late > early*slack+1 { // a scrape may still see the connection of the one before
			t.Errorf("%s grows", name)
		}
	}
	last := history[len(history)-1]
	t.Logf("%d rounds, %.0f packets, %.0f drops", len(history), last.sum("aqmd_received_packets_total"), last.sum("aqmd_dropped_packets_total"))
	if withCall < len(history)*9/10 || withName < len(history)*9/10 {
		t.Errorf("the call was known in %d rounds, and the site in %d", withCall, withName)
	}
	check(t, d.Stop())

	again := h.shape("--config", h.settingsFile(files[0]), "--state", state)
	if devices := askJSON[[]answer.Device](h, again, "devices --since 1d"); len(devices) == 0 || devices[0].Downloaded == 0 {
		t.Errorf("the history has kept %+v", devices)
	}
}
