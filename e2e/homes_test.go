package e2e

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"aqmd/internal/daemon/status"
	"aqmd/internal/lab"
	"aqmd/packet"
	"aqmd/units"
)

// What homes ask of a shaper, each with the default discipline.

var bothVersions = map[string]netip.Addr{"IPv4": lab.Server4, "IPv6": lab.Server6}

// inBothVersions runs a test in a home with NAT for IPv4 only, once with each of the server's addresses.
func inBothVersions(t *testing.T, test func(h home, server netip.Addr)) {
	t.Helper()
	for name, server := range bothVersions {
		t.Run(name, func(t *testing.T) {
			h := newHome(t)
			h.nft("table ip nat { chain out { type nat hook postrouting priority 100; oifname wan masquerade; }; }")
			test(h, server)
		})
	}
}

func (h home) nftOn(host *lab.Host, rules string) {
	h.t.Helper()
	_, err := host.Run("nft", rules)
	check(h.t, err)
}

// countArrivals counts the packets for a host that match each of some nftables expressions.
// The counters are read one after another, so under traffic they are not from the same moment.
func (h home) countArrivals(host *lab.Host, matches ...string) (counts func() []int) {
	h.t.Helper()
	h.nftOn(host, "table inet seen { chain in { type filter hook input priority 0; "+strings.Join(matches, " counter; ")+" counter; }; }")
	return func() (counts []int) {
		for _, found := range regexp.MustCompile(`packets (\d+)`).FindAllStringSubmatch(h.sh(host, "nft list table inet seen"), -1) {
			count, err := strconv.Atoi(found[1])
			check(h.t, err)
			counts = append(counts, count)
		}
		return counts
	}
}

// playStream sends datagrams at a steady rate until the test ends. It returns a function that
// waits for a while, and gives the share of those sent meanwhile that has arrived.
func (h home) playStream(from *net.UDPConn, to *net.UDPAddr, receiver *net.UDPConn, rate units.Rate) func(time.Duration) float64 {
	const size = 1316 // seven of MPEG's packets
	var sent, received atomic.Int64
	var done sync.WaitGroup
	var ended atomic.Bool
	done.Go(func() {
		// A real source never sends in one burst what it has missed while the machine stood still.
		const longestBurst = 20 * ms
		for due := time.Now(); !ended.Load(); time.Sleep(ms) {
			if time.Since(due) > longestBurst {
				due = time.Now().Add(-longestBurst)
			}
			for now := time.Now(); due.Before(now); due = due.Add(rate.TimeFor(size)) {
				_, _ = from.WriteToUDP(make([]byte, size), to) // a failure shows as a loss
				sent.Add(1)
			}
		}
	})
	done.Go(func() {
		for buf := make([]byte, 2*size); !ended.Load(); {
			_ = receiver.SetReadDeadline(time.Now().Add(100 * ms)) // a failure shows in the read
			if _, err := receiver.Read(buf); err == nil {
				received.Add(1)
			}
		}
	})
	h.t.Cleanup(func() {
		ended.Store(true)
		done.Wait()
	})
	return func(d time.Duration) float64 {
		sentBefore, receivedBefore := sent.Load(), received.Load()
		time.Sleep(d)
		return float64(received.Load()-receivedBefore) / float64(sent.Load()-sentBefore)
	}
}

func percentOfBoth(own, other units.Rate) float64 { return 100 * own.Mbps() / (own + other).Mbps() }

func TestAProvidersMarkCountsForNothing(t *testing.T) {
	t.Parallel()
	for stamped, rule := range map[string]string{"IPv4": "ip dscp set cs1", "IPv6": "ip6 dscp set cs1"} {
		t.Run(stamped, func(t *testing.T) {
			h := newHome(t)
			h.masquerade()
			other := h.addClient()
			h.nftOn(h.Modem, "table inet stamp { chain on { type filter hook forward priority 0; oifname line "+rule+"; }; }")
			check(t, errors.Join(h.Client.Sysctl("net/ipv4/tcp_ecn=1"), other.Sysctl("net/ipv4/tcp_ecn=1")))
			seen4 := h.countArrivals(h.Client.Host, "ip dscp cs1", "ip dscp cs0 ip ecn ect0", "ip ecn ce")
			seen6 := h.countArrivals(other.Host, "ip6 dscp cs1", "ip6 dscp cs0 ip6 ecn ect0", "ip6 ecn ce")
			h.shape(bothWays...)
			four := h.load(lab.Flows{Count: 2, Direction: packet.Download})
			six := h.load(lab.Flows{Count: 2, Direction: packet.Download, To: lab.Server6, From: other.Host})
			time.Sleep(time.Second)
			_, goodput := h.observe(3*time.Second, four, six)
			share := percentOfBoth(goodput[0], goodput[1])
			measured(t, fmt.Sprint("IPv4 has ", goodput[0], " and IPv6 ", goodput[1])).sound(share > 40 && share < 60).mark(share > 47 && share < 53)
			for _, counts := range [][]int{seen4(), seen6()} {
				if counts[0] != 0 || counts[1] == 0 || counts[2] == 0 {
					t.Errorf("of the packets on the LAN, %d are stamped, %d can take ECN and %d are marked by it", counts[0], counts[1], counts[2])
				}
			}
		})
	}
}

// markExpedited gives a socket's packets the DSCP EF.
func markExpedited(conn *net.UDPConn, server netip.Addr) error {
	const expedited = 46 << 2
	if server.Is4() {
		return ipv4.NewConn(conn).SetTOS(expedited)
	}
	return ipv6.NewConn(conn).SetTrafficClass(expedited)
}

// watchDatagramMarks returns a check that datagrams have reached a host since, and all with the DSCP EF.
func (h home) watchDatagramMarks(host *lab.Host) (expectAllExpedited func()) {
	h.t.Helper()
	seen := h.countArrivals(host,
		"meta l4proto udp ip dscp ef", "meta l4proto udp ip6 dscp ef",
		"meta l4proto udp ip dscp != ef", "meta l4proto udp ip6 dscp != ef")
	return func() {
		h.t.Helper()
		counts := seen()
		expedited, others := counts[0]+counts[1], counts[2]+counts[3]
		if expedited == 0 || others != 0 {
			h.t.Errorf("%d datagrams arrived as EF, and %d did not", expedited, others)
		}
	}
}

// startGame sends one marked datagram, and has the server answer it with a stream.
func (h home) startGame(from *lab.Host, server netip.Addr, rate units.Rate) func(time.Duration) float64 {
	h.t.Helper()
	pc, far := h.udpPair(from, server)
	check(h.t, errors.Join(markExpedited(pc, server), pc.SetReadBuffer(4<<20)))
	_, err := pc.Write([]byte("play"))
	check(h.t, err)
	_, player, err := far.ReadFromUDP(make([]byte, 10))
	check(h.t, err)
	return h.playStream(far, player, pc, rate)
}

func TestAGameKeepsItsRateBesideItsOwnDownload(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ match, upload string }{
		"by its mark":                 {"dscp = ['EF']", "30mbit"},
		"with the upload left alone":  {"dscp = ['EF']", "off"},
		"by its server and protocols": {"remote = ['203.0.113.1-203.0.113.9', '2001:db8:f::/64']\nprotocols = ['udp']", "30mbit"},
	} {
		t.Run(name, func(t *testing.T) {
			inBothVersions(t, func(h home, server netip.Addr) {
				expectAllExpedited := h.watchDatagramMarks(h.Client.Host)
				h.shape("--upload", c.upload, "--download", "30mbit", "--config", h.settingsFile("[[class]]\nname = 'game'\ndownload.min = '17mbit'\n"+c.match))
				h.load(lab.Flows{Count: 16, Direction: packet.Download, To: server})
				arrived := h.startGame(h.Client.Host, server, 15*units.Mbit)
				time.Sleep(time.Second)
				got := 15 * arrived(2*time.Second)
				measured(h.t, fmt.Sprintf("the game has %.2f Mbit/s", got)).sound(got > 13).mark(got > 14.9)
				expectAllExpedited()
			})
		})
	}
}

// numbered returns the address with the given last byte in a /24 or a /64.
func numbered(prefix netip.Prefix, n int) netip.Addr {
	address := prefix.Addr().AsSlice()
	address[len(address)-1] = byte(n)
	numbered, _ := netip.AddrFromSlice(address)
	return numbered
}

// giveSubnet lets a host use every address of a prefix, which its neighbour routes to it.
func (h home) giveSubnet(host, neighbour *lab.Host, via netip.Addr, prefix4, prefix6 string) netip.Prefix {
	h.t.Helper()
	prefix := prefix4
	if via.Is6() {
		prefix = prefix6
		check(h.t, host.Sysctl("net/ipv6/ip_nonlocal_bind=1"))
	}
	h.sh(host, "ip route add local "+prefix+" dev lo")
	check(h.t, neighbour.Route(prefix, via.String()))
	return netip.MustParsePrefix(prefix)
}

func addressFor(c lab.Client, server netip.Addr) netip.Addr {
	if server.Is4() {
		return c.Addr4
	}
	return c.Addr6
}

// deliveryRates returns the rate at which each load's payload arrives, in order or not. Goodput would not
// do for a cap: a repaired loss hands the reader what arrived before the measurement.
func (h home) deliveryRates(d time.Duration, loads []*lab.Load) (rates []units.Rate) {
	h.t.Helper()
	type reading struct {
		payload units.Bytes
		at      time.Time
	}
	read := func(load *lab.Load) reading {
		payload, err := load.Delivered()
		check(h.t, err)
		return reading{payload, time.Now()}
	}
	var before []reading
	for _, load := range loads {
		before = append(before, read(load))
	}
	time.Sleep(d)
	for i, load := range loads {
		after := read(load)
		rates = append(rates, units.RateOf(after.payload-before[i].payload, after.at.Sub(before[i].at)))
	}
	return rates
}

// The guests are all behind one MAC, as behind a second router.
func TestEachOf150GuestsHasItsOwnCap(t *testing.T) {
	// The higher cap comes to 450 Mbit/s in single packets, for which only a quiet and fast machine has the CPU.
	each := units.Mbit
	if *exact {
		each = 3 * units.Mbit
	}
	inBothVersions(t, func(h home, server netip.Addr) {
		subnet := h.giveSubnet(h.Client.Host, h.Router, addressFor(h.Client, server), "192.168.7.0/24", "2001:db8:7::/64")
		d := h.shape("--upload", "100mbit", "--download", "1gbit", "--config", h.settingsFile(fmt.Sprintf(
			"[[class]]\nname = 'guests'\nhosts = ['%v-%v']\ndownload.max_each = '%s'", numbered(subnet, 100), numbered(subnet, 249), each.Word())))
		var loads []*lab.Load
		for guest := range 150 {
			loads = append(loads, h.load(lab.Flows{Count: 1 + guest%2, Direction: packet.Download, To: server, Source: numbered(subnet, 100+guest)}))
		}
		time.Sleep(3 * time.Second)
		rates := h.deliveryRates(3*time.Second, loads)
		least, median, most := slices.Min(rates), units.Percentile(rates, 0.5), slices.Max(rates)
		measured(h.t, fmt.Sprintf("the guests have %v to %v, and %v at the median", least, most, median)).
			sound(median > each.Scale(0.5) && median < each && most < each.Scale(1.5)).
			mark(least > 2500*units.Kbit && most < 3200*units.Kbit)
		hosts := h.status(d).Directions[packet.Download].Hosts
		if guests := len(slices.DeleteFunc(hosts, func(h status.Host) bool { return h.Class != "guests" })); guests < 145 {
			h.t.Errorf("status has %d guests", guests)
		}
	})
}

// threeAddressesBesideAHost gives the goodput of a device with three addresses and a flow to each, and that of a host with two flows.
func threeAddressesBesideAHost(t *testing.T, settings string) (device, host units.Rate) {
	t.Helper()
	h := newHome(t)
	h.masquerade()
	other := h.addClient()
	second := netip.MustParseAddr("2001:db8:1::77")
	check(t, h.Client.Up(lab.Port, second.String()+"/64"))
	h.shape(append(bothWays, "--config", h.settingsFile(settings))...)
	three := h.load(
		lab.Flows{Count: 1, Direction: packet.Download},
		lab.Flows{Count: 1, Direction: packet.Download, To: lab.Server6, Source: h.Client.Addr6},
		lab.Flows{Count: 1, Direction: packet.Download, To: lab.Server6, Source: second})
	one := h.load(lab.Flows{Count: 2, Direction: packet.Download, From: other.Host})
	time.Sleep(3 * time.Second)
	_, goodput := h.observe(3*time.Second, three, one)
	return goodput[0], goodput[1]
}

func TestADevicesAddressesCountTogetherInFairness(t *testing.T) {
	t.Parallel()
	device, host := threeAddressesBesideAHost(t, "")
	share := percentOfBoth(device, host)
	measured(t, fmt.Sprint("its three addresses have ", device, ", and the other host ", host)).
		sound(share > 30 && share < 62 && device > 5700*units.Kbit).
		mark(share > 47 && share < 52.5)
}

func TestADevicesAddressesCountTogetherInACap(t *testing.T) {
	t.Parallel()
	const want = 3800 * units.Kbit // the cap, less TCP's headers
	device, _ := threeAddressesBesideAHost(t, "[[class]]\nname = 'guests'\nhosts = ['192.168.1.2-192.168.1.9']\ndownload.max_each = '4mbit'")
	measured(t, fmt.Sprint("its three addresses have ", device)).
		sound(device > want.Scale(0.6) && device < want.Scale(1.25)).
		mark(device > want.Scale(0.93) && device < want.Scale(1.05))
}

func TestABridgeTiesAddressesAndCarriesMarksOver(t *testing.T) {
	t.Parallel()
	p := newTwoPorts(t)
	// The host behind the box plays a device, and the one before it a server.
	server4, server6 := netip.MustParseAddr("10.9.0.1"), netip.MustParseAddr("2001:db8:9::1")
	check(t, p.router.Up(lab.Port, "10.9.0.2/24", "2001:db8:9::2/64"))
	p.Server = p.modem
	p.start("--upload", "off", "--config", p.settingsFile("[[class]]\nname = 'guests'\nhosts = ['10.9.0.2']\ndownload.max_each = '4mbit'"))
	expectAllExpedited := p.watchDatagramMarks(p.router)
	p.startGame(p.router, server4, 100*units.Kbit)
	device := p.load(lab.Flows{Count: 1, Direction: packet.Download, From: p.router, To: server4}, lab.Flows{Count: 1, Direction: packet.Download, From: p.router, To: server6})
	time.Sleep(4 * time.Second)
	meter := device.Meter()
	time.Sleep(3 * time.Second)
	got := meter()
	measured(t, fmt.Sprint("both addresses have ", got)).sound(got > 2*units.Mbit && got < 5*units.Mbit).mark(got > 3400*units.Kbit && got < 4*units.Mbit)
	expectAllExpedited()
}

func TestExemptTrafficIsNotHeldToTheRate(t *testing.T) {
	t.Parallel()
	inBothVersions(t, func(h home, server netip.Addr) {
		for _, way := range packet.Directions {
			check(h.t, h.SetModem(way, 60*units.Mbit, 100*units.KiB))
		}
		file := h.settingsFile(fmt.Sprintf("exempt = ['%v']\nleases = '/nowhere'\n[[class]]\nname = 'modem'\nhosts = ['%[1]v']", server))
		d := h.shape("--upload", "2mbit", "--download", "2mbit", "--config", file)
		up, down := h.load(lab.Flows{Count: 1, To: server}), h.load(lab.Flows{Count: 1, Direction: packet.Download, To: server})
		_, goodput := h.observe(6*time.Second, up, down)
		measured(h.t, fmt.Sprint("exempt at ", goodput)).sound(min(goodput[0], goodput[1]) > 10*units.Mbit)
		s := scrapeOf(h.t, d)
		if s.sum("aqmd_problem") != 0 || s.sum("aqmd_exempt_bytes_total") < 10e6 || s.sum("aqmd_received_bytes_total") > 1e6 {
			h.t.Errorf("%v problems, and %v bytes in the queue", s.sum("aqmd_problem"), s.sum("aqmd_received_bytes_total"))
		}
		text := h.sh(h.Router, aqmd+" status --socket "+d.Socket)
		for _, want := range []string{`The class "modem" has matched no packet`, "Exempt, not shaped", "no names: open /nowhere"} {
			if !strings.Contains(text, want) {
				h.t.Errorf("status lacks %q:\n%s", want, text)
			}
		}

		up.Stop()
		down.Stop()
		h.rewrite(file, "")
		h.sh(h.Router, aqmd+" reload --socket "+d.Socket)
		got := h.goodput(server, packet.Download)
		measured(h.t, fmt.Sprint("no longer exempt, at ", got)).sound(got < 2400*units.Kbit)
	})
}

func TestMulticastTVLosesNothing(t *testing.T) {
	t.Parallel()
	inBothVersions(t, func(h home, server netip.Addr) {
		other := h.addClient()
		group, network := &net.UDPAddr{IP: net.ParseIP("239.1.1.1"), Port: 5000}, "udp4"
		if server.Is6() {
			group, network = &net.UDPAddr{IP: net.ParseIP("ff3e::4321"), Port: 5000}, "udp6"
			h.sh(h.Modem, "ip route add multicast ff3e::/16 dev line table local")
		}
		var receiver *net.UDPConn
		check(h.t, h.Router.Do(func() error {
			wan, err := net.InterfaceByName(lab.WAN)
			if err == nil {
				receiver, err = net.ListenMulticastUDP(network, wan, group)
			}
			return err
		}))
		h.t.Cleanup(func() { check(h.t, receiver.Close()) })
		check(h.t, receiver.SetReadBuffer(4<<20))

		d := h.shape("--upload", "30mbit", "--download", "30mbit")
		h.load(lab.Flows{Count: 4, Direction: packet.Download, To: server}, lab.Flows{Count: 4, Direction: packet.Download, To: server, From: other.Host})
		arrived := h.playStream(h.listenUDP(h.Modem, network, 0), group, receiver, 12*units.Mbit)
		time.Sleep(time.Second)
		share := arrived(3 * time.Second)
		hosts := h.status(d).Directions[packet.Download].Hosts
		tv := slices.IndexFunc(hosts, func(h status.Host) bool { return h.Address.IsMulticast() && h.Rate > units.Mbit })
		measured(h.t, fmt.Sprintf("%.1f%% of the TV arrived", 100*share)).sound(share > 0.93 && tv >= 0 && hosts[tv].Dropped == 0).mark(share > 0.995)
	})
}
