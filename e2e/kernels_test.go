//go:build kernels

package e2e

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/internal/lab"
	"aqmd/internal/lab/packettest"
	"aqmd/internal/rawsocket"
	"aqmd/packet"
	"aqmd/units"
)

// Set-ups that need a distribution's kernel. "make test-kernels" runs them on a clock that counts instructions.

var (
	vlan = stacked("ip link add NAME link trunk type vlan id 7 egress-qos-map 6:6")
	qinq = stacked("ip link add outer link trunk up type vlan protocol 802.1ad id 5", "ip link add NAME link outer type vlan id 7")
	bond = stacked("ip link set trunk down", "ip link add NAME type bond mode active-backup", "ip link set trunk master NAME")
)

func TestSetUpOnStackedLinks(t *testing.T) {
	for name, line := range map[string]lab.Line{"VLAN": vlan, "QinQ": qinq, "bond": bond} {
		for _, shaped := range []string{lab.WAN, "trunk"} {
			t.Run(name+"/"+shaped, func(t *testing.T) { newHomeOn(t, line).expectOrdinaryTraffic(shaped) })
		}
	}
	t.Run("QinQ/outer", func(t *testing.T) { newHomeOn(t, qinq).expectOrdinaryTraffic("outer") })
	t.Run("QinQ/trunk without offloads", func(t *testing.T) {
		h := newHomeOn(t, qinq)
		h.sh(h.Router, "ethtool -K trunk txvlan off tx-vlan-stag-hw-insert off")
		h.sh(h.Modem, "ip link set trunk mtu 1508") // a veth has room for only one tag within the frame
		h.expectOrdinaryTraffic("trunk", "--no-offload")
	})
}

// dial starts a PPPoE session over the line, and routes everything through it until the test ends.
func (h home) dial() {
	t := h.t
	t.Helper()
	options := filepath.Join(t.TempDir(), "options")
	check(t, os.WriteFile(options, []byte("noauth\nnoipv6\nnoccp\nlcp-echo-interval 1\nlcp-echo-failure 5\n"+
		"ip-up-script /none\nip-down-script /none\n"), 0o644))
	plugins, _ := filepath.Glob("/usr/lib/pppd/*/*pppoe.so") // the pattern is valid
	h.background(h.Modem, "pppoe-server", "-F", "-k", "-g", plugins[0], "-I", lab.ModemLine, "-O", options, "-L", "10.7.0.1", "-R", "10.7.0.2")
	pppd := exec.Command("pppd", "plugin", plugins[0], "nic-"+lab.WAN, "nodetach", "noipdefault", "persist", "holdoff", "1", "maxfail", "0", "file", options)
	check(t, h.Router.Start(pppd))
	t.Cleanup(func() { _, _ = pppd.Process.Signal(syscall.SIGTERM), pppd.Wait() }) // it hangs up, and says so in its status
	eventually(t, 10*time.Minute, "the session is up", func() bool {
		time.Sleep(500 * ms)
		output, _ := h.Router.Run("ip", "-4", "-br", "addr", "show", "ppp0", "up")
		address := strings.Fields(output)
		return len(address) > 2 && strings.HasPrefix(address[2], "10.7.") &&
			errors.Join(h.Router.Route("0.0.0.0/0", "10.7.0.1"), h.Modem.Route("0.0.0.0/0", address[2])) == nil
	})
}

func TestSetUpWithPPPoE(t *testing.T) {
	for _, shaped := range []string{"ppp0", lab.WAN, "trunk"} {
		t.Run(shaped, func(t *testing.T) {
			h := newHomeOn(t, vlan)
			h.sh(h.Router, "ethtool -K trunk txvlan off")
			session := func(t *testing.T, d *lab.Daemon) {
				t.Helper()
				h := home{Network: h.Network, t: t}
				h.dial()
				h.transferBothWays(lab.Server4, 100_000)
				if d != nil {
					check(t, d.AwaitShaping(10*time.Second))
					h.expectSlowLine(lab.Server4)
				}
			}
			t.Run("without aqmd", func(t *testing.T) { session(t, nil) })
			d := h.keep(h.Router.Launch(aqmd, append([]string{"--wan", shaped}, slowLine...)...))
			eventually(t, 10*time.Second, "it has started", func() bool { return strings.Contains(d.Log(), "serving") })
			t.Run("with aqmd", func(t *testing.T) { session(t, d) })
			if shaped == "ppp0" {
				t.Run("dialled again", func(t *testing.T) { session(t, d) })
			}
		})
	}
}

func TestSetUpWithShortRawFrames(t *testing.T) {
	// A port without VLAN offload gives the VLAN a header of variable length.
	h := newHomeOn(t, stacked("ethtool -K trunk txvlan off", "ip link add NAME link trunk type vlan id 7"))
	near, far, mac := h.openWire(h.Router, lab.WAN), h.openWire(h.Modem, lab.ModemLine), packet.MAC{2, 0, 0, 0, 7, 7}
	d := h.agree(lab.WAN, "[]", func() string {
		var damaged []int
		for _, size := range []int{18, 32, 42, 57, 58, 300} {
			frame := packettest.Ethernet(mac, 0x8863, []byte(strings.Repeat("discovery ", 30))[:size-14])
			near.send(frame)
			if string(far.receive(mac)) != string(frame) {
				damaged = append(damaged, size)
			}
		}
		return fmt.Sprint(damaged)
	})
	if sent := scrapeOf(t, d).sum("aqmd_sent_packets_total", "upload"); sent < 6 {
		t.Errorf("only %.0f frames counted against the rate", sent)
	}
}

func TestSetUpWithAVLANPriority(t *testing.T) {
	for _, shaped := range []string{lab.WAN, "trunk"} {
		t.Run(shaped, func(t *testing.T) {
			h := newHomeOn(t, vlan)
			line, sender := h.openWire(h.Modem, "trunk"), h.listenUDP(h.Router, "udp4", 68)
			raw, err := sender.SyscallConn()
			check(t, err)
			check(t, rawsocket.Do(raw, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, 6) }))
			h.agree(shaped, "VLAN 7, priority 6", func() string {
				_, err := sender.WriteToUDPAddrPort([]byte("lease"), netip.MustParseAddrPort("198.51.100.255:67"))
				check(t, err)
				tag := binary.BigEndian.Uint16(line.receiveSuch(func(f []byte) bool { return strings.HasSuffix(string(f), "lease") })[14:])
				return fmt.Sprintf("VLAN %d, priority %d", tag&0xfff, tag>>13)
			})
		})
	}
}

// encrypt puts what passes between the client and the server's IPv4 address in a policy-based IPsec tunnel.
func (h home) encrypt() {
	key := "0x" + strings.Repeat("11", 20)
	up, down := "src 198.51.100.2 dst 198.51.100.1 proto esp", "src 198.51.100.1 dst 198.51.100.2 proto esp"
	outward, inward := "src 192.168.1.0/24 dst 203.0.113.0/24", "src 203.0.113.0/24 dst 192.168.1.0/24"
	for host, directions := range map[*lab.Host][2]string{h.Router: {"out", "fwd"}, h.Modem: {"fwd", "out"}} {
		h.shAll(host,
			"ip xfrm state add "+up+" spi 1 reqid 1 mode tunnel replay-window 32 aead rfc4106(gcm(aes)) "+key+" 128",
			"ip xfrm state add "+down+" spi 2 reqid 1 mode tunnel replay-window 32 aead rfc4106(gcm(aes)) "+key+" 128",
			"ip xfrm policy add "+outward+" dir "+directions[0]+" tmpl "+up+" reqid 1 mode tunnel",
			"ip xfrm policy add "+inward+" dir "+directions[1]+" tmpl "+down+" reqid 1 mode tunnel")
	}
	// The first full-size packet each way would only teach the path's MTU.
	h.sh(h.Client.Host, "ip route replace default via 192.168.1.1 mtu 1400")
}

func TestSetUpWithIPsec(t *testing.T) {
	h := newHome(t)
	h.encrypt()
	d := h.expectOrdinaryTraffic(lab.WAN)
	time.Sleep(time.Second) // for the load's last packets
	before := scrapeOf(t, d).sum("aqmd_sent_packets_total", "download")
	h.answers(h.Client.Host, lab.Server4.String())
	if charged := scrapeOf(t, d).sum("aqmd_sent_packets_total", "download") - before; charged < 5 || charged >= 10 {
		t.Errorf("five answers were charged as %.0f packets", charged)
	}
}

func TestSetUpWithIPsecThatIsDecryptedBeforeTheHook(t *testing.T) {
	h := newHome(t)
	h.encrypt()
	// With esp4_offload, GRO decrypts. A veth gives it only frames from a sender without TSO.
	h.sh(h.Router, "ethtool -K wan gro on")
	h.sh(h.Modem, "ethtool -K line tso off")
	d := h.agree(lab.WAN, allAnswered, func() string { return h.answers(h.Client.Host, lab.Server4.String()) }, slowLine...)
	load := h.load(lab.Flows{Count: 2, Direction: packet.Download})
	time.Sleep(2 * time.Second)
	meter := load.Meter()
	time.Sleep(6 * time.Second)
	got := meter()
	measured(t, got.String()).sound(got > units.Mbit && got < 2400*units.Kbit)
	if scrapeOf(t, d).sum("aqmd_problem", "bypassed", "download") != 1 {
		t.Error("bypassed is not raised")
	}
}

func TestSetUpWithAnInterfaceThatCannotBeShaped(t *testing.T) {
	h := newHome(t)
	h.shAll(h.Router, "ip link add secure up type xfrm dev wan if_id 1", "ip link add any up type vxlan external dstport 4789",
		"ip link add table up type vrf table 9", "ip link set lan1 master table")
	for wan, cure := range map[string]string{"secure": "shape wan instead", "any": "the port that faces the modem", "table": "shape its port lan1"} {
		h.expectRefusal(wan, cure)
	}
}

func TestSetUpWith6rd(t *testing.T) {
	h := newHome(t)
	// The tunnel has no far end of its own: the relay is the gateway of a route.
	h.shAll(h.Router, "ip tunnel add rd mode sit local 198.51.100.2 ttl 64", "ip tunnel 6rd dev rd 6rd-prefix fd00::/32",
		"ip link set rd up", "ip -6 route replace default via ::198.51.100.1 dev rd")
	h.shAll(h.Modem, "ip tunnel add rd mode sit local 198.51.100.1 remote 198.51.100.2 ttl 64", "ip link set rd up", "ip -6 route replace default dev rd")
	h.agree("rd", allAnswered, func() string {
		h.transferBothWays(lab.Server6, 200_000)
		return h.answers(h.Client.Host, lab.Server6.String())
	}, slowLine...)
	h.expectSlowLine(lab.Server6)
}

func TestSetUpWithALowSourceAddressOutOfATunnel(t *testing.T) {
	for _, offload := range []string{"--no-offload=false", "--no-offload=true"} {
		t.Run(offload, func(t *testing.T) {
			h := newHome(t)
			server := netip.MustParseAddr("10.1.1.1")
			check(t, h.Server.Up(lab.Port, server.String()+"/32"))
			check(t, h.Modem.Route(server.String()+"/32", lab.Server4.String()))
			h.softwire()
			d := h.agree("ds", "intact", func() string {
				h.transferBothWays(server, 500_000)
				return "intact"
			}, offload)
			time.Sleep(3 * time.Second) // for a loss to be found
			h.expectShaping(d)
		})
	}
}

func TestSetUpWithATunnelAboveAPlainIPLink(t *testing.T) {
	h := newHomeOn(t, lab.PlainIP)
	h.softwire()
	h.expectOrdinaryTraffic(lab.WAN)
}

// softwire sends the home's IPv4 through a tunnel named ds, in IPv6.
func (h home) softwire() {
	for host, ends := range map[*lab.Host]string{h.Router: "local 2001:db8:e::2 remote 2001:db8:e::1", h.Modem: "local 2001:db8:e::1 remote 2001:db8:e::2"} {
		h.shAll(host, "ip link add ds type ip6tnl mode ipip6 encaplimit none "+ends, "ip link set ds mtu 1460 up", "ip route replace default dev ds")
	}
}

func TestSetUpWithDSLite(t *testing.T) {
	h := newHome(t)
	h.softwire()
	// The path is narrower than the tunnel's MTU supposes.
	h.sh(h.Router, "ip -6 route add 2001:db8:e::1 dev wan mtu 1400")
	h.agree("ds", "mtu = 1360; "+allAnswered, func() string {
		h.sh(h.Router, "ip route flush cache")
		h.sh(h.Client.Host, "ip route flush cache")
		output, _ := h.Client.Run("ping", "-nc", "2", "-W", "1", "-M", "do", "-s", "1420", lab.Server4.String()) // it gets no answer
		return regexp.MustCompile(`mtu = \d+`).FindString(output) + "; " + h.answers(h.Client.Host, lab.Server4.String())
	}, slowLine...)
	h.expectSlowLine(lab.Server4)
}

// tunnel sends the home's IPv4 through the router's own WireGuard.
func (h home) tunnel() {
	t := h.t
	hosts := []*lab.Host{h.Router, h.Modem}
	var keyFiles, public [2]string
	for i, host := range hosts {
		keyFiles[i] = filepath.Join(t.TempDir(), "key")
		check(t, os.WriteFile(keyFiles[i], []byte(h.sh(host, "wg genkey")), 0o600))
		h.shAll(host, "ip link add wg0 up type wireguard", "wg set wg0 listen-port 5000 private-key "+keyFiles[i], "ip route replace default dev wg0")
		public[i] = h.sh(host, "wg show wg0 public-key")
	}
	for i, far := range []string{"198.51.100.1", "198.51.100.2"} {
		h.sh(hosts[i], "wg set wg0 peer "+public[1-i]+" endpoint "+far+":5000 allowed-ips 0.0.0.0/0")
	}
}

func TestSetUpWithFlowsInsideWireGuard(t *testing.T) {
	h := newHome(t)
	h.tunnel()
	h.sh(h.Modem, "tc qdisc add dev line root netem delay 20ms")
	loadedPing := func() time.Duration {
		load := h.load(lab.Flows{Count: 4})
		defer load.Stop()
		time.Sleep(1500 * ms)
		pings, _ := h.observe(2*time.Second, load)
		return pings.Percentile(0.5)
	}
	h.sh(h.Router, "tc qdisc add dev wan root cake bandwidth 10mbit nat dual-srchost")
	kernel := loadedPing()
	h.sh(h.Router, "tc qdisc del dev wan root")
	h.shape("--upload", "10mbit")
	own := loadedPing()
	measured(t, "ping "+units.Delay(own)+", and with the kernel's cake "+units.Delay(kernel)).sound(own > 20*ms && own < kernel+ms && own < 22*ms)
}

func TestSetUpWithWireGuardAsTheWAN(t *testing.T) {
	h := newHome(t)
	h.tunnel()
	d := h.agree("wg0", allAnswered, func() string { return h.answers(h.Client.Host, lab.Server4.String()) })
	// Packets the size of acknowledgements, to each of which the tunnel's counters add most.
	sender, _ := h.udpPair(h.Client.Host, lab.Server4)
	for range 700 {
		for range 20 {
			_, err := sender.Write(make([]byte, 21))
			check(t, err)
		}
		time.Sleep(10 * ms)
	}
	if strings.Contains(d.Log(), "problem=") || scrapeOf(t, d).sum("aqmd_sent_packets_total", "upload") < 14_000 {
		t.Error("a problem was raised, or the packets were not shaped")
	}
}

// offloadFlows has a software flowtable forward the connections between lan1 and the given interface.
func (h home) offloadFlows(device string) {
	h.nft("table inet fast { flowtable f { hook ingress priority 0; devices = { lan1, " + device + " }; }; " +
		"chain forward { type filter hook forward priority 0; meta l4proto tcp flow add @f; counter; }; }")
}

// slowPath returns how many packets have been forwarded without the flowtable.
func (h home) slowPath() int {
	h.t.Helper()
	counter := regexp.MustCompile(`packets (\d+)`).FindStringSubmatch(h.sh(h.Router, "nft list chain inet fast forward"))
	slow, err := strconv.Atoi(counter[1])
	check(h.t, err)
	return slow
}

func TestSetUpWithASoftwareFlowtable(t *testing.T) {
	doctor := func(h home, wan string) string { return h.sh(h.Router, aqmd+" doctor --wan "+wan) }
	for name, c := range map[string]struct {
		line   lab.Line
		shaped string
	}{"on the WAN": {lab.Ethernet, lab.WAN}, "on the port below a VLAN": {vlan, "trunk"}} {
		t.Run(name, func(t *testing.T) {
			h := newHomeOn(t, c.line)
			h.offloadFlows(c.shaped)
			if output := doctor(h, c.shaped); !strings.Contains(output, "is shaped like other traffic") {
				t.Errorf("doctor printed:\n%s", output)
			}
			h.expectOrdinaryTraffic(c.shaped)
			before := h.slowPath()
			got := h.goodput(lab.Server4, packet.Download)
			slow := h.slowPath() - before
			measured(t, fmt.Sprint(got, " with ", slow, " packets not offloaded")).sound(got < 2400*units.Kbit && slow < 100)
		})
	}
	for name, c := range map[string]struct {
		line          lab.Line
		shaped, below string
	}{"below a VLAN as the WAN": {vlan, lab.WAN, "trunk"}, "below PPPoE as the WAN": {lab.Ethernet, "ppp0", lab.WAN}} {
		t.Run(name, func(t *testing.T) {
			h := newHomeOn(t, c.line)
			if c.shaped == "ppp0" {
				h.dial()
			}
			h.offloadFlows(c.below)
			if output := doctor(h, c.shaped); !strings.Contains(output, "shape "+c.below+" instead") {
				t.Errorf("doctor printed:\n%s", output)
			}
			check(t, h.SetModem(packet.Download, 10*units.Mbit, 50*units.KiB))
			h.shape(append([]string{"--wan", c.shaped}, slowLine...)...)
			got := h.goodput(lab.Server4, packet.Download)
			measured(t, fmt.Sprint("the download escapes at ", got)).sound(got > 4*units.Mbit)
		})
	}
}

func TestSetUpWithListedGRO(t *testing.T) {
	// OpenWrt's default chains forwarded packets in a list, which the device must cut apart again.
	h := newHome(t)
	h.sh(h.Router, "ethtool -K wan gro on rx-gro-list on")
	h.sh(h.Router, "ethtool -K lan1 gro on rx-gro-list on")
	h.sh(h.Modem, "ethtool -K line tso off")
	h.sh(h.Client.Host, "ethtool -K eth0 tso off")
	h.expectOrdinaryTraffic(lab.WAN)
}
