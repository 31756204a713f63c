package inside

import (
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
)

func mac(n byte) packet.MAC { return packet.MAC{2, 0, 0, 0, 0, n} }

// upload returns a frame from an address and a MAC, with so many hops left.
func upload(address string, from packet.MAC, hops byte) []byte {
	source, to, hopsAt := netip.MustParseAddr(address), "203.0.113.2:1", 14+8
	if source.Is6() {
		to, hopsAt = "[2001:db8:f::2]:1", 14+7
	}
	frame := packettest.Frame{Src: netip.AddrPortFrom(source, 1), Dst: netip.MustParseAddrPort(to), SrcMAC: from}.Bytes()
	frame[hopsAt] = hops
	return frame
}

func TestWhichAddressesAreOneDevice(t *testing.T) {
	d := newDevices()
	d.list = func() (entries []netlink.Neigh, _ error) {
		for address, n := range map[string]byte{
			"192.168.1.1": 1, "169.254.0.1": 1, "2001:db8::11": 1, "2001:db8::12": 1, // a laptop
			"2001:db8::61": 6,                    // a tablet whose IPv4 address is only in the leases
			"2001:db8::21": 2, "2001:db8::22": 2, // a phone without IPv4
			"192.168.1.31": 3, "192.168.1.32": 3, "2001:db8::31": 3, "2001:db8::32": 3, // behind a repeater
		} {
			entries = append(entries, netlink.Neigh{IP: netip.MustParseAddr(address).AsSlice(), HardwareAddr: new(mac(n))[:]})
		}
		earlier := netlink.Neigh{IP: []byte{192, 168, 1, 9}, HardwareAddr: new(mac(1))[:], Confirmed: 60_000, Updated: 50_000}
		return append(entries, earlier), nil // the laptop's, minutes ago
	}
	file := filepath.Join(t.TempDir(), "leases")
	if err := os.WriteFile(file, []byte("0 02:00:00:00:00:06 192.168.1.6 * *"), 0o600); err != nil {
		t.Fatal(err)
	}
	d.leaseFiles.Store(&[]string{file})
	// A bridge sees a PC, and a router with two hosts behind it.
	for address, sent := range map[string]struct{ mac, hops byte }{
		"10.0.0.4": {4, 128}, "2001:db8::41": {4, 128}, "10.0.0.5": {5, 64}, "2001:db8::51": {5, 63}, "2001:db8::52": {5, 127},
	} {
		showUpload(d, upload(address, mac(sent.mac), sent.hops))
	}

	owners := map[packet.Addr]int{}
	for number, addresses := range [][]string{
		{"192.168.1.1", "2001:db8::11", "2001:db8::12"}, {"2001:db8::21", "2001:db8::22"},
		{"192.168.1.31"}, {"192.168.1.32"}, {"2001:db8::31"}, {"2001:db8::32"},
		{"10.0.0.4", "2001:db8::41"}, {"10.0.0.5"}, {"2001:db8::51"}, {"2001:db8::52"}, {"192.168.1.6", "2001:db8::61"},
	} {
		for _, address := range addresses {
			inside := packet.Inside{Addr: packet.AddrOf(netip.MustParseAddr(address))}
			d.describe(&inside, false, time.Now())
			owners[deviceAddress(&inside)] = number
			if len(owners) != number+1 {
				t.Fatalf("with %s there are %d devices, want %d", address, len(owners), number+1)
			}
		}
	}
}

func TestAMulticastGroupIsNoDevice(t *testing.T) {
	d := newDevices()
	group := netip.MustParseAddr("ff02::16")
	d.list = func() ([]netlink.Neigh, error) {
		return []netlink.Neigh{{IP: group.AsSlice(), HardwareAddr: []byte{0x33, 0x33, 0, 0, 0, 0x16}}}, nil
	}
	inside := packet.Inside{Addr: packet.AddrOf(group)}
	if d.describe(&inside, false, time.Now()); inside.MAC != (packet.MAC{}) {
		t.Errorf("it has the MAC %x", inside.MAC)
	}
}

func TestForgedSendersAreBoundedAndForgotten(t *testing.T) {
	d := newDevices()
	d.list = func() ([]netlink.Neigh, error) { return nil, nil }
	frame := upload("10.0.0.0", mac(1), 64)
	for i := range 3 * mostSenders {
		const sourceEnd = 14 + 14
		frame[sourceEnd], frame[sourceEnd+1] = byte(i>>8), byte(i)
		showUpload(d, frame)
	}
	kept := len(d.senders)
	if d.rebuild(time.Now().Add(senderLife + time.Second)); kept != mostSenders || len(d.senders) != 0 {
		t.Errorf("%d were kept, and %d are left", kept, len(d.senders))
	}
}

func showUpload(d *devices, frame []byte) {
	var h packet.Headers
	h.Parse(packet.Ethernet, frame)
	d.noteUpload(&h, frame, time.Now)
}
