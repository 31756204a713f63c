package e2e

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"aqmd/internal/lab"
	"aqmd/packet"
	"aqmd/units"
)

var bothWays = []string{"--upload", "20mbit", "--download", "20mbit"}

// expectShaping checks that traffic arrives intact, and passes through the daemon both ways.
func (h home) expectShaping(d *lab.Daemon) {
	h.t.Helper()
	before := scrapeOf(h.t, d)
	h.transferBothWays(lab.Server4, 100_000)
	after := scrapeOf(h.t, d)
	after.checkLinkIdentities(h.t)
	for _, way := range []string{"upload", "download"} {
		if passed := after.sum("aqmd_sent_bytes_total", way) - before.sum("aqmd_sent_bytes_total", way); passed < 100_000 {
			h.t.Fatalf("only %.0f bytes of the %s passed through aqmd", passed, way)
		}
	}
}

func TestTheLinkSurvivesTheDaemon(t *testing.T) {
	for signal, longest := range map[syscall.Signal]time.Duration{syscall.SIGKILL: 50 * ms, syscall.SIGTERM: 50 * ms, syscall.SIGSTOP: 500 * ms} {
		t.Run(signal.String(), func(t *testing.T) {
			h := newHome(t)
			d := h.shape(bothWays...)
			h.expectShaping(d)
			pinger := h.ping(2 * ms)
			time.Sleep(300 * ms)
			check(t, d.Process().Signal(signal))
			sent := time.Now()
			if signal != syscall.SIGSTOP {
				err := d.Wait()
				measured(t, "ended after "+units.Delay(time.Since(sent))).
					sound((err == nil) == (signal == syscall.SIGTERM)).
					mark(time.Since(sent) < time.Second && (err == nil) == (signal == syscall.SIGTERM))
			}
			time.Sleep(800 * ms)
			pings := pinger.Stop(time.Second)
			measured(t, "longest gap "+units.Delay(pings.LongestGap())).
				sound(pings[len(pings)-1].RTT != 0).
				mark(pings.LongestGap() <= longest && pings[len(pings)-1].RTT != 0)

			if signal == syscall.SIGSTOP {
				check(t, d.Process().Signal(syscall.SIGCONT))
			} else {
				d = h.shape(bothWays...)
			}
			h.expectShaping(d)
			check(t, d.Stop())
			if state := h.hostState(h.Router); strings.Contains(state, "aqmd") || strings.Contains(state, "clsact") {
				t.Errorf("left behind:\n%s", state)
			}
		})
	}
}

func TestARestingDaemonStillShapesAndFailsOpen(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	d := h.shape(bothWays...)
	time.Sleep(3 * time.Second)
	h.expectShaping(d)
	time.Sleep(2 * time.Second)
	check(t, d.Process().Signal(syscall.SIGSTOP))
	time.Sleep(500 * ms)
	pinger := h.ping(10 * ms)
	time.Sleep(100 * ms)
	if pings := pinger.Stop(time.Second); pings.Lost() > 0 {
		t.Errorf("%d of %d pings were lost", pings.Lost(), len(pings))
	}
	check(t, d.Process().Signal(syscall.SIGCONT))
}

func TestSIGTERMSendsOnWhatIsQueued(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	d := h.shape("--upload", "100kbit", "--qdisc", "pfifo")
	expectInOrder(t, 200, h.stream(200, 1000, 0, func(sent int) {
		if sent == 200 {
			check(t, d.Stop())
		}
	}))
}

func TestSIGTERMWithAHugeQueue(t *testing.T) {
	h := newHome(t)
	const queued = 150_000
	d := h.shape("--upload", "10kbit", "--qdisc", "pfifo limit 200000")
	sender, receiver := h.udpPair(h.Client.Host, lab.Server4)
	h.introduce(sender, receiver)
	for scrapeOf(t, d).sum("aqmd_queued_packets") < queued {
		for range 1000 {
			_, err := sender.Write(make([]byte, 18))
			check(t, err)
		}
	}
	arrived := func() int {
		line, err := h.Modem.Netlink.LinkByName(lab.ModemLine)
		check(t, err)
		return int(line.Attrs().Statistics.RxPackets)
	}
	before, start := arrived(), time.Now()
	check(t, d.Stop())
	took, sent, dropped := time.Since(start), arrived()-before, 0
	if logged := regexp.MustCompile(`dropped_packets=(\d+)`).FindStringSubmatch(d.Log()); logged != nil {
		dropped, _ = strconv.Atoi(logged[1]) // it is all digits
	}
	measured(t, fmt.Sprintf("%d sent on and %d logged as dropped, in %v", sent, dropped, took.Round(ms))).
		sound(sent > 0 && sent+dropped >= queued-100 && sent+dropped < queued+3000).
		mark(took < time.Second)
}

func TestRingOverflowIsNotTakenForALoss(t *testing.T) {
	for _, way := range packet.Directions {
		t.Run(way.String(), func(t *testing.T) {
			h := newHome(t)
			d := h.shape("--"+way.String(), "900mbit")
			h.flood(h.Client.Host, way, 600*units.Mbit)
			starve(t, d, 4*time.Second)
			time.Sleep(time.Second)
			if scrapeOf(t, d).sum("aqmd_device_ring_drops_total") == 0 {
				t.Error("the ring did not overflow")
			}
		})
	}
}

// starve gives the daemon a tenth of the time, in turns too short for the lease to run out.
func starve(t *testing.T, d *lab.Daemon, span time.Duration) {
	t.Helper()
	for end := time.Now().Add(span); time.Now().Before(end); time.Sleep(15 * ms) {
		check(t, d.Process().Signal(syscall.SIGSTOP))
		time.Sleep(135 * ms)
		check(t, d.Process().Signal(syscall.SIGCONT))
	}
}

func expectInOrder(t *testing.T, count int, arrived []int) {
	t.Helper()
	for i, got := range arrived {
		if got != i {
			t.Fatalf("datagram %d arrived in place of %d", got, i)
		}
	}
	if len(arrived) != count {
		t.Fatalf("%d of %d datagrams arrived", len(arrived), count)
	}
}

func descriptors(t *testing.T, d *lab.Daemon) int {
	t.Helper()
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", d.Process().Pid))
	check(t, err)
	return len(open)
}

func TestFollowingAWANThatComesAndGoes(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.sh(h.Router, "ip link del wan")
	d := h.keep(h.Router.Launch(aqmd, append([]string{"--wan", lab.WAN}, bothWays...)...))
	eventually(t, 10*time.Second, "it says that it waits", func() bool { return strings.Contains(d.Log(), "serving") })
	if output, err := h.Router.Run(aqmd, "health", "--socket", d.Socket); err == nil || !strings.Contains(output, "no such interface") {
		t.Errorf("health says %q", output)
	}
	var first int
	var slowest time.Duration
	for cycle := range 20 {
		line := [...]lab.Line{lab.Ethernet, lab.PlainIP}[cycle%2]
		check(t, h.Plug(line))
		slowest = max(slowest, eventually(t, 2*time.Second, "it shapes again", func() bool { return scrapeOf(t, d).sum("aqmd_shaping") == 2 }))
		h.expectShaping(d)
		if cycle == 0 {
			time.Sleep(100 * ms) // for the scrape's connection to close
			first = descriptors(t, d)
		}
		h.sh(h.Router, "ip link del wan")
		_, _ = h.Modem.Run("ip", "link", "del", lab.ModemLine) // a veth's peer has gone with it
		eventually(t, 2*time.Second, "its devices go", func() bool { return !strings.Contains(h.sh(h.Router, "ip link"), "aqmd") })
	}
	check(t, h.Plug(lab.Ethernet))
	check(t, d.AwaitShaping(allow(2*time.Second)))
	eventually(t, 2*time.Second, "no descriptor has leaked", func() bool { return descriptors(t, d) <= first })
	t.Logf("shaping again after at most %v", slowest)
}

func TestDamageIsRepaired(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	d := h.shape(bothWays...)
	for _, damage := range []string{
		"tc qdisc del dev wan clsact", "tc filter del dev wan egress", "ip link del aqmd2u", "ip link set aqmd2d down", "tc qdisc del dev aqmd2u clsact",
	} {
		attached := strings.Count(d.Log(), "msg=shaping")
		h.sh(h.Router, damage)
		eventually(t, 2*time.Second, "it attaches after "+damage, func() bool { return strings.Count(d.Log(), "msg=shaping") > attached })
		check(t, d.AwaitShaping(allow(2*time.Second)))
		h.expectShaping(d)
	}

	h.sh(h.Router, "ip link set wan down")
	eventually(t, 2*time.Second, "it reports no shaping", func() bool { return scrapeOf(t, d).sum("aqmd_shaping") == 0 })
	check(t, h.Router.Up(lab.WAN))
	check(t, h.Router.Route("0.0.0.0/0", "198.51.100.1"))
	check(t, d.AwaitShaping(allow(2*time.Second)))
	h.expectShaping(d)
}

func TestANewMTUIsFollowed(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	d := h.shape(append(bothWays, "--qdisc", "fq_codel")...)
	for host, names := range map[*lab.Host]string{h.Client.Host: "eth0", h.Router: "lan1 wan", h.Modem: "line uplink", h.Server: "eth0"} {
		for name := range strings.FieldsSeq(names) {
			h.sh(host, "ip link set "+name+" mtu 9000")
		}
	}
	eventually(t, 2*time.Second, "the quantum follows", func() bool {
		return strings.Contains(h.sh(h.Router, aqmd+" reload --socket "+d.Socket), "quantum 9014")
	})
	h.expectShaping(d)
	if largest := scrapeOf(t, d).sum("aqmd_qdisc_largest_packet_bytes", "upload"); largest != 9014 {
		t.Errorf("the largest packet had %.0f bytes", largest)
	}
}

func TestAddressChangesDisturbNothing(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	d := h.shape("--upload", "2mbit", "--qdisc", "pfifo")
	expectInOrder(t, 200, h.stream(200, 1000, ms, func(sent int) {
		if sent%20 == 0 {
			h.sh(h.Router, fmt.Sprintf("ip addr add 2001:db8:%x::1/64 dev wan", 0x100+sent))
			h.sh(h.Router, fmt.Sprintf("ip addr del 2001:db8:%x::1/64 dev wan", 0x100+sent))
		}
	}))
	if sent := scrapeOf(t, d).sum("aqmd_sent_packets_total"); sent < 200 || strings.Count(d.Log(), "msg=shaping") != 1 {
		t.Errorf("%.0f packets counted, or it attached again", sent)
	}
}

func TestASecondDaemonIsRefused(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	d := h.shape(bothWays...)
	output, err := h.Router.Run(aqmd, "run", "--wan", lab.WAN, "--download", "5mbit", "--listen", "off")
	if err == nil || !strings.Contains(output, "another aqmd is already shaping wan") {
		t.Errorf("it printed %q", output)
	}
	if output := h.sh(h.Router, aqmd+" cleanup"); !strings.Contains(output, "left wan alone") {
		t.Errorf("cleanup printed %q", output)
	}
	h.expectShaping(d)
}

func TestOfTwoDaemonsThatWaitedForTheWANOneStays(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	for _, way := range []string{"--upload", "--download"} {
		d := h.keep(h.Router.Launch(aqmd, "--wan", "late", way, "5mbit", "--listen", "off"))
		eventually(t, 5*time.Second, "it waits", func() bool { return strings.Contains(d.Log(), "waiting for an interface") })
	}
	for range 5 {
		h.sh(h.Router, "ip link add late up type veth peer name later")
		time.Sleep(700 * ms)
		eventually(t, 3*time.Second, "one direction is steered and the other watched", func() bool {
			programs := h.sh(h.Router, "tc filter show dev late egress") + h.sh(h.Router, "tc filter show dev late ingress")
			return strings.Count(h.sh(h.Router, "ip link"), ": aqmd") == 1 && strings.Contains(programs, "aqmd_divert") && strings.Contains(programs, "aqmd_watch")
		})
		h.sh(h.Router, "ip link del late")
	}
}

func TestShapingDoesNotWaitForTheAddressInListen(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	d := h.keep(h.Router.Launch(aqmd, "--wan", lab.WAN, "--upload", "5mbit", "--listen", "192.168.77.1:9877"))
	eventually(t, 5*time.Second, "it shapes", func() bool { return strings.Contains(d.Log(), "serving") })
	h.sh(h.Router, "ip address add 192.168.77.1/32 dev lo")
	conn, err := h.Router.DialContext(t.Context(), "tcp", "192.168.77.1:9877")
	check(t, err)
	check(t, conn.Close())
}

func TestOtherFiltersKeepWorking(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	// Another tool's mirror to a spare link, one added before aqmd and one after.
	check(t, lab.Connect(h.Router, "mirror", h.Server, "tap"))
	check(t, h.Router.Sysctl("net/ipv6/conf/mirror/disable_ipv6=1"))
	check(t, h.Router.Up("mirror"))
	check(t, h.Server.Up("tap"))
	mirror := "tc filter add dev wan egress protocol ip prio %d u32 match ip protocol 17 0xff action mirred egress mirror dev mirror continue"
	h.sh(h.Router, "tc qdisc add dev wan clsact")
	h.sh(h.Router, fmt.Sprintf(mirror, 5))
	d := h.shape(bothWays...)
	h.sh(h.Router, fmt.Sprintf(mirror, 10))
	expectInOrder(t, 50, h.stream(50, 958, ms, nil))
	if mirrored, err := h.Server.Received("tap"); err != nil || mirrored != 2*(50*1000+43) {
		t.Errorf("%d bytes were mirrored, want each datagram once by each filter; %v", mirrored, err)
	}
	check(t, d.Stop())
	if filters := h.sh(h.Router, "tc filter show dev wan egress"); strings.Count(filters, "mirred") != 2 {
		t.Errorf("the filters left are:\n%s", filters)
	}
}
