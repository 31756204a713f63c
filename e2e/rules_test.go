package e2e

import (
	"encoding/binary"
	"fmt"
	"net"
	"testing"
	"time"

	"golang.org/x/net/ipv4"

	"aqmd/internal/lab"
	"aqmd/packet"
	"aqmd/units"
)

// Each rule for sharing, once with real traffic. Package qdisc holds them to exact figures.

// downloadBesideTwo gives the first client a class, and returns its part of what three devices download, in percent.
func downloadBesideTwo(t *testing.T, rule string) float64 {
	t.Helper()
	h := newHome(t)
	h.masquerade()
	second, third := h.addClient(), h.addClient()
	h.shape(append(bothWays, "--config", h.settingsFile("[[class]]\nname = 'pc'\nhosts = ['192.168.1.2']\n"+rule))...)
	own := h.load(lab.Flows{Count: 2, Direction: packet.Download})
	others := h.load(lab.Flows{Count: 2, Direction: packet.Download, From: second.Host}, lab.Flows{Count: 2, Direction: packet.Download, From: third.Host})
	time.Sleep(2 * time.Second)
	rates := h.deliveryRates(3*time.Second, []*lab.Load{own, others})
	return percentOfBoth(rates[0], rates[1])
}

func TestADevicesPartFollowsItsClass(t *testing.T) {
	t.Parallel()
	for rule, c := range map[string]struct{ least, want, most float64 }{
		"download.max = '15mbit'": {25, 33.3, 42},
		"download.max = '15%'":    {10, 15, 22},
		"priority = 'low'":        {2, 6.25, 14},
		"priority = 'high'":       {70, 87.5, 95},
	} {
		t.Run(rule, func(t *testing.T) {
			t.Parallel()
			got := downloadBesideTwo(t, rule)
			measured(t, fmt.Sprintf("it has %.1f%%", got)).sound(got > c.least && got < c.most).mark(got > c.want-3 && got < c.want+3)
		})
	}
}

func TestAFilmIsNotCrowdedOutByItsDevicesStore(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	check(t, h.AddServers())
	h.shape(bothWays...)
	store := h.load(lab.Flows{Count: 16, Direction: packet.Download})
	film := h.load(lab.Flows{Count: 1, Direction: packet.Download, To: lab.Servers()[1]})
	time.Sleep(2 * time.Second)
	rates := h.deliveryRates(3*time.Second, []*lab.Load{film, store})
	expectHalf(t, rates[0], rates[1])
}

func TestShortFlowsDoNotPassACap(t *testing.T) {
	const limit, length, size = 2 * units.Mbit, 3 * time.Second, 1200
	h := newHome(t)
	h.masquerade()
	h.nftOn(h.Server, "table inet quiet { chain in { type filter hook input priority 1; meta l4proto udp drop; }; }")
	arrived := h.countArrivals(h.Server, "meta l4proto udp")
	h.shape(append(bothWays, "--config", h.settingsFile("[[class]]\nname = 'tablet'\nhosts = ['192.168.1.2']\nupload.max = '"+limit.Word()+"'"))...)
	conn := h.listenUDP(h.Client.Host, "udp4", 0)
	start := time.Now()
	for port := 10_000; time.Since(start) < length; port++ {
		for range 10 {
			_, err := conn.WriteToUDP(make([]byte, size), &net.UDPAddr{IP: lab.Server4.AsSlice(), Port: port})
			check(t, err)
		}
		time.Sleep(5 * ms)
	}
	got := units.RateOf(units.Bytes(arrived()[0])*size, time.Since(start))
	measured(t, fmt.Sprint(got, " arrived")).sound(got > limit.Scale(0.65) && got < limit.Scale(1.4)).mark(got < limit.Scale(1.2))
}

// The download is faster than the line, so it has a backlog whenever the home changes its mark.
func TestADownloadStaysInOrderWhenItsMarkChanges(t *testing.T) {
	t.Parallel()
	const packets, perMark = 3000, 1000
	h := newHome(t)
	h.masquerade()
	d := h.shape(onThinLine...)
	pc, far := h.udpPair(h.Client.Host, lab.Server4)
	_, err := pc.Write([]byte{0})
	check(t, err)
	_, player, err := far.ReadFromUDP(make([]byte, 1))
	check(t, err)
	check(t, pc.SetReadBuffer(8<<20))
	const cs1, af21, ef = 8 << 2, 18 << 2, 46 << 2
	start := time.Now()
	for n := range packets {
		if n%perMark == 0 {
			check(t, ipv4.NewConn(pc).SetTOS([]int{cs1, af21, ef}[n/perMark]))
		}
		_, err = pc.Write([]byte{0})
		check(t, err)
		_, err = far.WriteToUDP(binary.BigEndian.AppendUint32(make([]byte, 996), uint32(n)), player)
		check(t, err)
		time.Sleep(time.Until(start.Add(time.Duration(n) * ms)))
	}

	received, late, highest := 0, 0, uint32(0)
	for buf := make([]byte, 1000); pc.SetReadDeadline(time.Now().Add(500*ms)) == nil; received++ {
		if _, err := pc.Read(buf); err != nil {
			break
		}
		number := binary.BigEndian.Uint32(buf[996:])
		if number < highest {
			late++
		}
		highest = max(highest, number)
	}
	download := h.status(d).Directions[packet.Download]
	if received < packets/3 || late > 0 || download.Drops["overtaken"] > 0 || download.Tins[1].Dropped == 0 {
		t.Errorf("%d packets arrived, %d of them late; the tins are %+v, and the drops %v", received, late, download.Tins, download.Drops)
	}
}
