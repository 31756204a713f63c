package inside

import (
	"maps"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"

	"aqmd/internal/daemon/leases"
	"aqmd/packet"
)

const (
	// neighbourLife is how long a copy of the kernel's neighbour table is used. It is long because MACs seldom change.
	neighbourLife = 10 * time.Second
	// neighbourRetry is how soon the table is read again for a class that needs a MAC: time enough for ARP on a LAN.
	neighbourRetry = 50 * time.Millisecond
	// tieRetry is how soon it is read again for an IPv6 address that is tied to no IPv4 address. Some never are.
	tieRetry = 250 * time.Millisecond
	// disusedAfter is when an IPv4 address no longer counts beside a newer one of its MAC. The kernel
	// keeps a device's old address for good, but checks one that is in use within a minute.
	disusedAfter = 90 * time.Second

	// mostSenders bounds the addresses that are remembered from uploads, and senderLife how long.
	mostSenders = 4096
	senderLife  = 5 * time.Minute
)

// devices knows which addresses belong to which MAC.
type devices struct {
	list func() ([]netlink.Neigh, error)
	// leaseFiles may be set at any time.
	leaseFiles atomic.Pointer[[]string]

	// tables guards the fields from here to mu.
	tables sync.Mutex
	// leased is the content of leaseFiles, as of leasedAt.
	leased   leases.Leases
	leasedAt time.Time
	// These are rebuilt from the neighbour table and the senders, at readAt.
	macs map[netip.Addr]packet.MAC
	// ipv4 has each MAC's latest IPv4 address, or the zero address for a MAC with several in use.
	ipv4   map[packet.MAC]netip.Addr
	readAt time.Time

	// mu guards senders, the hosts that were seen to send uploads with no router in between.
	// A bridge has no neighbour table, and learns of its hosts in this way alone.
	mu      sync.Mutex
	senders map[netip.Addr]sender
}

type sender struct {
	mac  packet.MAC
	seen time.Time
}

func newDevices() *devices {
	list := func() ([]netlink.Neigh, error) { return netlink.NeighList(0, netlink.FAMILY_ALL) }
	return &devices{list: list, senders: map[netip.Addr]sender{}}
}

// noteUpload takes the start of an upload. A hop limit that a system starts from shows that no router has passed it on.
func (d *devices) noteUpload(h *packet.Headers, frame []byte, now func() time.Time) {
	if hops := h.HopLimit(frame); h.Link != packet.Ethernet || hops != 64 && hops != 128 && hops != 255 {
		return
	}
	const sourceAt = 6
	address := h.Key.Src.IP()
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, known := d.senders[address]; known || len(d.senders) < mostSenders {
		d.senders[address] = sender{mac: packet.MAC(frame[sourceAt:]), seen: now()}
	}
}

// neighbourEntry is an address at a MAC, and how long ago it was in use.
type neighbourEntry struct {
	mac packet.MAC
	age time.Duration
}

// neighbourEntries merges the senders and the neighbour table, which has the last word.
func (d *devices) neighbourEntries(now time.Time) map[netip.Addr]neighbourEntry {
	const tick = 10 * time.Millisecond // the unit of a neighbour's ages
	all := map[netip.Addr]neighbourEntry{}
	d.mu.Lock()
	maps.DeleteFunc(d.senders, func(_ netip.Addr, s sender) bool { return now.Sub(s.seen) > senderLife })
	for address, s := range d.senders {
		all[address] = neighbourEntry{mac: s.mac, age: now.Sub(s.seen)}
	}
	d.mu.Unlock()
	entries, _ := d.list() // a dump that a change interrupted still has most entries
	for _, n := range entries {
		// The table also has multicast and broadcast addresses, which are nobody's.
		const groupBit = 1
		isUnicast := len(n.HardwareAddr) == len(packet.MAC{}) && n.HardwareAddr[0]&groupBit == 0
		if ip, ok := netip.AddrFromSlice(n.IP); ok && isUnicast {
			all[ip.Unmap()] = neighbourEntry{mac: packet.MAC(n.HardwareAddr), age: time.Duration(min(n.Confirmed, n.Updated)) * tick}
		}
	}
	return all
}

func (d *devices) rebuild(now time.Time) {
	all := d.neighbourEntries(now)
	d.macs, d.ipv4, d.readAt = map[netip.Addr]packet.MAC{}, map[packet.MAC]netip.Addr{}, now
	inUse := map[packet.MAC]int{}
	for address, s := range all {
		d.macs[address] = s.mac
		if !address.Is4() || !address.IsGlobalUnicast() {
			continue
		}
		if latest, known := d.ipv4[s.mac]; !known || s.age < all[latest].age {
			d.ipv4[s.mac] = address
		}
		if s.age < disusedAfter {
			inUse[s.mac]++
		}
	}
	for mac, count := range inUse {
		if count > 1 {
			d.ipv4[mac] = netip.Addr{}
		}
	}
	d.addLeased(now)
}

// addLeased finds the IPv4 addresses of the MACs that have lately used only IPv6.
func (d *devices) addLeased(now time.Time) {
	paths := d.leaseFiles.Load()
	for _, mac := range d.macs {
		if _, known := d.ipv4[mac]; known || paths == nil {
			continue
		}
		if now.Sub(d.leasedAt) > neighbourLife {
			d.leased, _ = leases.Read(*paths, now) // "aqmd status" reports a file that cannot be read
			d.leasedAt = now
		}
		if address, leased := d.leased.IPv4(mac); leased {
			d.ipv4[mac] = address
		}
	}
}

// describe adds to inside what its address tells, and reports whether that is all there is to know.
func (d *devices) describe(inside *packet.Inside, needMAC bool, now time.Time) (complete bool) {
	d.tables.Lock()
	defer d.tables.Unlock()
	address := inside.Addr.IP()
	lacksMAC := func() bool { return needMAC && d.macs[address] == packet.MAC{} }
	lacksTie := func() bool {
		_, hasIPv4 := d.ipv4[d.macs[address]]
		return address.Is6() && address.IsGlobalUnicast() && !hasIPv4
	}
	if age := now.Sub(d.readAt); age > neighbourLife || age > neighbourRetry && lacksMAC() || age > tieRetry && lacksTie() {
		d.rebuild(now)
	}

	inside.MAC = d.macs[address]
	if address.Is6() && address.IsGlobalUnicast() && inside.MAC != (packet.MAC{}) {
		// Several IPv4 addresses mean several hosts behind the MAC, and nothing tells whose an IPv6 address is.
		own, hasIPv4 := d.ipv4[inside.MAC]
		inside.OwnMAC = !hasIPv4 || own.IsValid()
		if own.IsValid() {
			inside.IPv4 = own.As4()
		}
	}
	return !lacksMAC() && !lacksTie()
}

// macOf returns the MAC that stands for the device with an address. It is zero for a host
// that is not a neighbour, or that shares its MAC with others, as behind a Wi-Fi repeater.
func (d *devices) macOf(address netip.Addr, now time.Time) packet.MAC {
	d.tables.Lock()
	defer d.tables.Unlock()
	if age := now.Sub(d.readAt); age > neighbourLife || age > tieRetry && d.macs[address] == (packet.MAC{}) {
		d.rebuild(now)
	}
	mac := d.macs[address]
	if own, hasIPv4 := d.ipv4[mac]; hasIPv4 && !own.IsValid() {
		return packet.MAC{}
	}
	return mac
}

// deviceAddress returns one address that stands for all those of inside's device.
func deviceAddress(inside *packet.Inside) (address packet.Addr) {
	switch {
	case inside.IPv4 != [4]byte{}:
		return packet.AddrOf(netip.AddrFrom4(inside.IPv4))
	case inside.OwnMAC:
		copy(address[1:], inside.MAC[:]) // within ::/8, which no host has
		return address
	}
	return inside.Addr
}
