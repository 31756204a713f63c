package e2e

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf/asm"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"aqmd/internal/lab"
	"aqmd/internal/lab/packettest"
	"aqmd/packet"
)

// Set-ups in which a packet is more than its bytes, as far as a plain test machine's kernel has them.

func TestSetUpWithMulticastToTheHostItself(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	wan, err := h.Router.Netlink.LinkByName(lab.WAN)
	check(t, err)
	on := &net.Interface{Index: wan.Attrs().Index}
	eventually(t, 5*time.Second, "the WAN has a link-local address to send from", func() bool {
		return strings.Contains(h.sh(h.Router, "ip -6 address show dev wan -tentative"), "fe80:")
	})
	const count, port = 20, 5353
	h.agree(lab.WAN, "[20 20 20]", func() string {
		var arrived []int
		for _, to := range []string{"224.0.0.251", "ff02::fb", "198.51.100.255"} {
			target, network := &net.UDPAddr{IP: net.ParseIP(to), Port: port}, "udp4"
			if target.IP.To4() == nil {
				network = "udp6"
			}
			receiver, sender := h.listenUDP(h.Router, network, port), h.listenUDP(h.Router, network, 0)
			switch {
			case network == "udp6":
				check(t, errors.Join(ipv6.NewPacketConn(receiver).JoinGroup(on, target), ipv6.NewPacketConn(sender).SetMulticastInterface(on)))
			case target.IP.IsMulticast():
				check(t, errors.Join(ipv4.NewPacketConn(receiver).JoinGroup(on, target), ipv4.NewPacketConn(sender).SetMulticastInterface(on)))
			}
			for range count {
				_, err := sender.WriteToUDP(make([]byte, 100), target)
				check(t, err)
			}
			arrived = append(arrived, countDatagrams(receiver, count))
			check(t, receiver.Close())
		}
		return fmt.Sprint(arrived)
	})
}

// bridged is a line whose WAN is a bridge with one port.
var bridged = stacked("ip link add NAME type bridge", "ip link set trunk master NAME")

func (h home) firewallBridges(on bool) {
	h.t.Helper()
	value := map[bool]string{true: "1", false: "0"}[on]
	for _, host := range []*lab.Host{h.Router, h.Modem} {
		err := host.Sysctl("net/bridge/bridge-nf-call-iptables="+value, "net/bridge/bridge-nf-call-ip6tables="+value)
		if on && errors.Is(err, os.ErrNotExist) {
			h.t.Skip("br_netfilter is not loaded")
		}
	}
}

func TestSetUpWithATunnelsUnfinishedChecksum(t *testing.T) {
	t.Parallel()
	// A bridge offers checksums but, like many network cards, none inside tunnels. On recent kernels it offers both.
	h := newHomeOn(t, bridged)
	h.firewallBridges(false)
	h.shAll(h.Router, "ip link add vx up type vxlan id 1 remote 198.51.100.1 dstport 4789 noudpcsum",
		"ip address add 10.8.0.1/24 dev vx", "ip neigh add 10.8.0.2 lladdr 2:0:0:0:0:1 dev vx")
	h.answers(h.Router, "198.51.100.1")
	driver, sender, needle := h.openWire(h.Router, lab.WAN), h.listenUDP(h.Router, "udp4", 0), []byte("needle in a tunnel")
	check(t, unix.SetsockoptInt(driver.fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1))
	probe := func() string {
		_, err := sender.WriteToUDPAddrPort(needle, netip.MustParseAddrPort("10.8.0.2:9"))
		check(t, err)
		// The far end's ICMP error quotes the needle too.
		const protocolAt = packet.VirtioLen + 14 + 9
		frame := driver.receiveSuch(func(frame []byte) bool {
			return bytes.HasSuffix(frame, needle) && frame[protocolAt] == byte(packet.UDP)
		})
		udp := frame[len(frame)-8-len(needle):]
		pseudo := binary.BigEndian.AppendUint16([]byte{10, 8, 0, 1, 10, 8, 0, 2, 0, byte(packet.UDP)}, uint16(len(udp)))
		return fmt.Sprint("unfinished ", frame[0]&1 != 0, ", right ", packettest.Sum(append(pseudo, udp...)) == 0xffff)
	}
	const finished = "unfinished false, right true"
	without := probe()
	detouring := h.shape(append([]string{"--no-shortcut"}, bothWays...)...)
	if got := probe(); got != finished {
		t.Errorf("after the detour: %s", got)
	}
	check(t, detouring.Stop())
	h.shape(bothWays...)
	if got := probe(); got != finished && got != without {
		t.Errorf("with aqmd: %s; without: %s", got, without)
	}
}

func TestSetUpWithAFirewalledBridgeAsTheWAN(t *testing.T) {
	t.Parallel()
	h := newHomeOn(t, bridged)
	h.firewallBridges(true)
	h.masquerade()
	h.expectRefusal(lab.WAN, "shape the bridge's port to the modem (trunk)")
	check(t, h.expectOrdinaryTraffic("trunk").Stop())

	// The firewall may also reach the bridge later, as when Docker starts.
	h.firewallBridges(false)
	d := h.shape(bothWays...)
	h.expectShaping(d)
	h.sh(h.Router, "ip link set wan type bridge nf_call_iptables 1")
	eventually(t, 3*time.Second, "it lets go", func() bool { return scrapeOf(t, d).sum("aqmd_shaping", "download") == 0 })
	h.transferBothWays(lab.Server4, 1000)
	h.sh(h.Router, "ip link set wan type bridge nf_call_iptables 0")
	check(t, d.AwaitShaping(allow(3*time.Second)))
	h.firewallBridges(true)
	eventually(t, 3*time.Second, "it lets go", func() bool { return scrapeOf(t, d).sum("aqmd_shaping", "download") == 0 })
	h.transferBothWays(lab.Server4, 1000)
}

func TestSetUpWhereABridgeIsReachedByItsPortsAddress(t *testing.T) {
	t.Parallel()
	h := newHomeOn(t, bridged)
	h.firewallBridges(false)
	h.shAll(h.Router, "ip link set wan address 2:0:0:0:0:1", "ip link set trunk address 2:0:0:0:0:2")
	h.sh(h.Modem, "ip neigh replace 198.51.100.2 dev line lladdr 2:0:0:0:0:2")
	h.agree(lab.WAN, allAnswered, func() string { return h.answers(h.Client.Host, lab.Server4.String()) })
}

func TestSetUpWithBabyJumboFrames(t *testing.T) {
	t.Parallel()
	p := newTwoPorts(t)
	check(t, p.router.Up(lab.Port, "10.9.0.2/24"))
	for _, end := range []*lab.Host{p.router, p.modem} {
		p.sh(end, "ip link set eth0 mtu 1508")
	}
	p.start()
	if got := p.answers(p.router, "-M do -s 1480 10.9.0.1"); got != allAnswered {
		t.Errorf("payloads of 1508 bytes: %s", got)
	}
}

func TestSetUpWithAClockOffset(t *testing.T) {
	t.Parallel()
	need(t, "unshare")
	for _, offset := range []string{"-5", "60"} {
		t.Run(offset, func(t *testing.T) {
			h := newHome(t)
			wrapper := filepath.Join(t.TempDir(), "aqmd")
			script := fmt.Sprintf("#!/bin/sh\nexec unshare --time --monotonic=%s --fork --kill-child %s \"$@\"\n", offset, aqmd)
			h.installScript(wrapper, script)
			d := h.keep(h.Router.StartDaemon(wrapper, append([]string{"--wan", lab.WAN}, bothWays...)...))
			group := -d.Process().Pid // unshare and the daemon
			defer func() { check(t, syscall.Kill(group, syscall.SIGKILL)) }()
			h.expectShaping(d)
			check(t, syscall.Kill(group, syscall.SIGSTOP))
			time.Sleep(time.Second)
			if got := h.answers(h.Client.Host, lab.Server4.String()); got != allAnswered {
				t.Errorf("past a hung daemon: %s", got)
			}
		})
	}
}

// installScript writes a program. No process may be started meanwhile, or it would keep the file open for writing.
func (h home) installScript(path, text string) {
	h.t.Helper()
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	check(h.t, os.WriteFile(path, []byte(text), 0o755))
}

func TestSetUpWithOnlyTheServicesCapabilities(t *testing.T) {
	t.Parallel()
	need(t, "setpriv")
	for name, line := range map[string]lab.Line{"tap": lab.Ethernet, "tun": lab.PlainIP} {
		t.Run(name, func(t *testing.T) {
			h := newHomeOn(t, line)
			wrapper := filepath.Join(t.TempDir(), "aqmd")
			h.installScript(wrapper, "#!/bin/sh\nexec setpriv --bounding-set=-all,+net_admin,+bpf "+aqmd+" \"$@\"\n")
			h.expectShaping(h.keep(h.Router.StartDaemon(wrapper, append([]string{"--wan", lab.WAN}, bothWays...)...)))
		})
	}
}

func TestSetUpWithOneDamagedHeaderInABurst(t *testing.T) {
	t.Parallel()
	const burst, size, checksumAt = 20, 200, 25
	for _, damaged := range []int{0, 7} {
		t.Run(fmt.Sprint(damaged), func(t *testing.T) {
			h := newHome(t)
			need(t, "ethtool")
			h.shAll(h.Router, "ip link set wan address 2:0:0:0:0:2", "ethtool -K lan1 tx off")
			h.answers(h.Router, h.Client.Addr4.String())
			near, far := h.openWire(h.Client.Host, lab.Port), h.openWire(h.Modem, lab.ModemLine)
			segment := packettest.Frame{Src: netip.AddrPortFrom(lab.Server4, 80), Dst: netip.AddrPortFrom(h.Client.Addr4, 4000)}
			probe := func(pause func(syscall.Signal)) (arrived int) {
				pause(syscall.SIGSTOP) // so that all are read in one turn
				for i := range burst {
					segment.ID, segment.TCP, segment.Payload = uint16(i), &layers.TCP{ACK: true, Seq: uint32(i * size)}, bytes.Repeat([]byte{byte(i)}, size)
					frame := segment.Bytes()
					if i == damaged {
						frame[checksumAt] ^= 1
					}
					far.send(frame)
				}
				pause(syscall.SIGCONT)
				for last := false; !last; arrived++ {
					frame := near.receiveSuch(func(frame []byte) bool { return len(frame) > size })
					last = frame[len(frame)-1] == burst-1
				}
				return arrived
			}
			without := probe(func(syscall.Signal) {})
			d := h.shape("--download", "1gbit", "--no-shortcut")
			with := probe(func(s syscall.Signal) {
				check(t, d.Process().Signal(s))
				time.Sleep(10 * ms)
			})
			if without != burst-1 || with != without {
				t.Errorf("%d arrived without aqmd, and %d with it", without, with)
			}
		})
	}
}

func TestSetUpOnAMacvlan(t *testing.T) {
	t.Parallel()
	for _, shaped := range []string{lab.WAN, "trunk"} {
		t.Run(shaped, func(t *testing.T) {
			t.Parallel()
			newHomeOn(t, stacked("ip link add NAME link trunk type macvlan mode bridge")).expectOrdinaryTraffic(shaped)
		})
	}
}

func TestSetUpWithPolicyRoutingByMark(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	// Only marked packets have a route. A filter ahead of aqmd's marks downloads, but never returning ones.
	h.nft("table inet marks { chain in { type filter hook prerouting priority -150; iifname lan1 meta mark set 7; }; }")
	mark := append(asm.Instructions{asm.LoadMem(asm.R2, asm.R1, skbTCIndex, asm.Word), asm.JNE.Imm(asm.R2, 0, "end")}, setField(skbMark, 8)...)
	h.shAll(h.Router,
		"ip route del default", "ip route add default via 198.51.100.1 table 7", "ip rule add fwmark 7 table 7 priority 10",
		"ip route add 192.168.1.0/24 dev lan1 table 8", "ip rule add fwmark 8 table 8 priority 11", "ip rule add iif wan to 192.168.1.0/24 prohibit priority 12")
	d := h.agree(lab.WAN, allAnswered, func() string {
		defer h.addFilter(lab.WAN, packet.Download, beforeAqmd, h.loadProgram(mark, verdictNext))()
		h.transferBothWays(lab.Server4, 400_000)
		return h.answers(h.Client.Host, lab.Server4.String())
	}, "--qdisc", "cake diffserv8 fwmark 0xf")
	s := scrapeOf(t, d)
	if s.sum("aqmd_tin_sent_bytes_total", "upload", "tin6") < 400_000 || s.sum("aqmd_tin_sent_bytes_total", "download", "tin7") < 400_000 {
		t.Error("the marks did not pick the tins")
	}
}
