package e2e

import (
	"bytes"
	"errors"
	"math/bits"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/cpu"
	"golang.org/x/sys/unix"

	"aqmd/internal/lab"
	"aqmd/internal/lab/packettest"
	"aqmd/packet"
)

// twoPorts is a box between a router and a modem of its own.
type twoPorts struct {
	home
	box, router, modem *lab.Host
}

func newTwoPorts(t *testing.T) twoPorts {
	t.Helper()
	p := twoPorts{home: newHome(t)}
	for _, host := range []**lab.Host{&p.box, &p.router, &p.modem} {
		var err error
		*host, err = p.AddHost()
		check(t, err)
	}
	check(t, p.box.Sysctl("net/ipv6/conf/all/forwarding=0")) // the box is no router
	check(t, errors.Join(lab.Connect(p.box, "wan", p.modem, lab.Port), lab.Connect(p.box, "lan", p.router, lab.Port),
		p.router.Up(lab.Port), p.modem.Up(lab.Port, "10.9.0.1/24", "2001:db8:9::1/64")))
	return p
}

func (p twoPorts) start(flags ...string) *lab.Daemon {
	p.t.Helper()
	d := p.keep(p.box.StartDaemon(aqmd, slices.Concat([]string{"--wan", "wan", "--lan", "lan"}, bothWays, flags)...))
	eventually(p.t, 3*time.Second, "the bridge forwards", func() bool { return strings.Count(p.sh(p.box, "bridge link"), "state forwarding") == 2 })
	return d
}

// wire is a raw socket on a host's port.
type wire struct {
	t  *testing.T
	fd int
}

func (h home) openWire(host *lab.Host, name string) wire {
	h.t.Helper()
	link, err := host.Netlink.LinkByName(name)
	check(h.t, err)
	w, all := wire{t: h.t}, uint16(unix.ETH_P_ALL)
	if !cpu.IsBigEndian {
		all = bits.ReverseBytes16(all)
	}
	check(h.t, host.Do(func() (err error) {
		w.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		return err
	}))
	h.t.Cleanup(func() { check(h.t, unix.Close(w.fd)) })
	check(h.t, errors.Join(
		unix.SetsockoptInt(w.fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
		unix.SetsockoptInt(w.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 4<<20),
		unix.SetsockoptTimeval(w.fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: 10}),
		unix.Bind(w.fd, &unix.SockaddrLinklayer{Ifindex: link.Attrs().Index, Protocol: all}),
	))
	return w
}

func (w wire) send(frame []byte) {
	w.t.Helper()
	_, err := unix.Write(w.fd, frame)
	check(w.t, err)
}

// receive returns the next frame from the given MAC.
func (w wire) receive(from packet.MAC) []byte {
	w.t.Helper()
	return w.receiveSuch(func(frame []byte) bool { return packet.MAC(frame[6:12]) == from })
}

// receiveSuch returns the next frame that is wanted, with the VLAN tag that the kernel took off put back.
func (w wire) receiveSuch(wanted func(frame []byte) bool) []byte {
	w.t.Helper()
	for {
		frame, control := make([]byte, 2048), make([]byte, 128)
		n, controlLen, _, _, err := unix.Recvmsg(w.fd, frame, control, 0)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		check(w.t, err)
		messages, err := unix.ParseSocketControlMessage(control[:controlLen])
		check(w.t, err)
		frame = frame[:n]
		if aux := (*unix.TpacketAuxdata)(unsafe.Pointer(&messages[0].Data[0])); aux.Status&unix.TP_STATUS_VLAN_VALID != 0 {
			frame = slices.Insert(frame, 12, byte(aux.Vlan_tpid>>8), byte(aux.Vlan_tpid), byte(aux.Vlan_tci>>8), byte(aux.Vlan_tci))
		}
		if wanted(frame) {
			return frame
		}
	}
}

func TestFramesCrossTheBridgeByteForByte(t *testing.T) {
	t.Parallel()
	p := newTwoPorts(t)
	d := p.start()
	wires, payload := []wire{p.openWire(p.router, lab.Port), p.openWire(p.modem, lab.Port)}, bytes.Repeat([]byte("aqmd"), 300)
	v6 := netip.MustParseAddrPort("[2001:db8::1]:1")
	for i, direction := range packet.Directions {
		mac := packet.MAC{2, 0, 0, 0, 9, byte(i)}
		frames := [][]byte{
			packettest.Frame{SrcMAC: mac, VLANs: 1, Payload: payload}.Bytes(),
			packettest.Frame{SrcMAC: mac, VLANs: 2, Src: v6, Dst: v6, Payload: payload}.Bytes(),
			packettest.Frame{SrcMAC: mac, PPPoE: true, TCP: &layers.TCP{ACK: true}, Payload: payload}.Bytes(),
			packettest.Frame{SrcMAC: mac, VLANs: 1, PPPoE: true, Payload: payload}.Bytes(),
			packettest.Frame{SrcMAC: mac, PPPoE: true, Payload: payload}.Bytes()[:30],
			packettest.Ethernet(mac, layers.EthernetTypePPPoEDiscovery, payload[:46]),
			packettest.Ethernet(mac, 0x88b5, payload),
			packettest.Ethernet(mac, 46, payload[:46]),
			slices.Replace(packettest.Ethernet(mac, layers.EthernetTypeEAPOL, payload[:46]), 0, 6, 1, 0x80, 0xc2, 0, 0, 3),
		}
		before := scrapeOf(t, d).sum("aqmd_sent_packets_total", direction.String())
		for _, frame := range frames {
			wires[i].send(frame)
			if got := wires[1-i].receive(mac); !bytes.Equal(got, frame) {
				t.Errorf("%s: sent %.40x, got %.40x", direction, frame, got)
			}
		}
		if passed := scrapeOf(t, d).sum("aqmd_sent_packets_total", direction.String()) - before; int(passed) < len(frames) {
			t.Errorf("only %.0f frames passed through aqmd", passed)
		}
	}
}

func TestFlowsAndECNAreSeenInsideTagsAndPPPoE(t *testing.T) {
	t.Parallel()
	p := newTwoPorts(t)
	p.start("--upload", "2mbit", "--qdisc", "fq_codel ce_threshold 20ms")
	near, far := p.openWire(p.router, lab.Port), p.openWire(p.modem, lab.Port)
	heavy := packettest.Frame{SrcMAC: packet.MAC{2, 0, 0, 0, 9, 1}, VLANs: 2, PPPoE: true, Class: 2, Payload: make([]byte, 1200)}
	light := heavy
	light.Src, light.Payload = netip.MustParseAddrPort("192.0.2.1:7"), make([]byte, 50)
	for range 100 {
		near.send(heavy.Bytes())
	}
	near.send(light.Bytes())
	var got [][]byte
	for range 101 {
		got = append(got, far.receive(heavy.SrcMAC))
	}
	heavy.Class = 3
	if !bytes.Equal(got[100], heavy.Bytes()) {
		t.Errorf("the last frame is not the heavy flow's, marked: %.60x", got[100])
	}
	if place := slices.IndexFunc(got, func(f []byte) bool { return len(f) < 200 }); place > 50 {
		t.Errorf("the light flow left in place %d", place)
	}
}

func TestDHCPAndIPv6PassAndTheBridgeOutlivesTheDaemon(t *testing.T) {
	t.Parallel()
	p := newTwoPorts(t)
	need(t, "dnsmasq", "udhcpc")
	d := p.start()
	leases := filepath.Join(t.TempDir(), "leases")
	p.background(p.modem, "dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--port=0", "--no-ping", "--interface=eth0",
		"--dhcp-range=10.9.0.50,10.9.0.50", "--dhcp-leasefile="+leases)
	if output := p.sh(p.router, "udhcpc -i eth0 -n -q -f -t 10 -T 1 -s /bin/true"); !strings.Contains(output, "lease of 10.9.0.50") {
		t.Errorf("udhcpc printed %q", output)
	}
	check(t, p.router.Up(lab.Port, "10.9.0.50/24", "2001:db8:9::2/64"))
	// From here on the home's client and server are the two ends of the bridge.
	ends := *p.Network
	ends.Client.Host, ends.Server = p.router, p.modem
	through := home{Network: &ends, t: t}
	through.transferBothWays(netip.MustParseAddr("2001:db8:9::1"), 200_000)
	if sent := scrapeOf(t, d).sum("aqmd_sent_bytes_total"); sent < 400_000 {
		t.Errorf("only %.0f bytes passed through aqmd", sent)
	}

	check(t, d.Process().Signal(syscall.SIGKILL))
	_ = d.Wait() // it was killed
	through.transferBothWays(netip.MustParseAddr("10.9.0.1"), 200_000)
	p.sh(p.box, aqmd+" cleanup")
	if state := p.hostState(p.box); strings.Contains(state, "aqmd") || strings.Contains(state, "clsact") {
		t.Errorf("after cleanup:\n%s", state)
	}
}

func TestABridgeThatExistsIsUsedAndKept(t *testing.T) {
	t.Parallel()
	p := newTwoPorts(t)
	for _, line := range []string{"add br0 up type bridge", "set wan up master br0", "set lan up master br0"} {
		p.sh(p.box, "ip link "+line)
	}
	check(t, p.start().Stop())
	p.sh(p.box, aqmd+" cleanup")
	if links := p.sh(p.box, "ip link"); strings.Count(links, "master br0") != 2 || strings.Contains(links, "aqmd") {
		t.Errorf("the links are:\n%s", links)
	}
}

func TestAPortWithTheHostsAddressIsNotEnslaved(t *testing.T) {
	t.Parallel()
	p := newTwoPorts(t)
	check(t, p.box.Up("lan", "10.9.0.9/24"))
	output, err := p.box.Run(aqmd, "run", "--wan", "wan", "--lan", "lan", "--upload", "5mbit")
	if err == nil || !strings.Contains(output, "lan carries this host's address 10.9.0.9/24") || strings.Contains(p.sh(p.box, "ip link"), "aqmd") {
		t.Errorf("it printed %q", output)
	}
}

func TestABridgeThatCannotForwardIsRepairedOrReported(t *testing.T) {
	t.Parallel()
	p := newTwoPorts(t)
	d := p.start()
	p.sh(p.box, "ip link set aqmd-br0 down")
	eventually(t, 2*time.Second, "the bridge is up", func() bool { return strings.Contains(p.sh(p.box, "ip link show up"), "aqmd-br0:") })
	for _, fault := range [][2]string{{"set lan down", "lan is down"}, {"del lan", "no such interface"}} {
		p.sh(p.box, "ip link "+fault[0])
		eventually(t, 2*time.Second, "health says "+fault[1], func() bool {
			output, err := p.box.Run(aqmd, "health", "--socket", d.Socket)
			return err != nil && strings.Contains(output, fault[1]) && scrapeOf(t, d).sum("aqmd_shaping") == 0
		})
	}
}

func TestTheBoxIsSilentOnTheLine(t *testing.T) {
	t.Parallel()
	p := newTwoPorts(t)
	p.sh(p.router, "ip link set eth0 down")
	d := p.keep(p.box.StartDaemon(aqmd, "--wan", "wan", "--lan", "lan", "--upload", "5mbit", "--config", p.settingsFile("reflectors = ['10.9.0.1']")))
	time.Sleep(2500 * ms)
	heard, err := p.modem.Received(lab.Port)
	check(t, err)
	if heard != 0 || !strings.Contains(d.Log(), "no address on the line") {
		t.Errorf("the modem heard %v, and the log is:\n%s", heard, d.Log())
	}
}
