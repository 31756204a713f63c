package home

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"aqmd/internal/daemon/leases"
	"aqmd/internal/quality"
	"aqmd/packet"
	"aqmd/units"
)

const (
	// entryLife is how long an address's device is remembered. An address without a MAC is looked up again after retryAfter.
	entryLife  = 30 * time.Second
	retryAfter = 2 * time.Second
	// mostEntries bounds what strangers cost, who send to addresses that nobody has.
	mostEntries = 4096
	// rereadAfter is how often the leases and the router's addresses are looked at, while there is traffic.
	rereadAfter = 5 * time.Second

	routerName = "this router"
)

// Neighbours is what the machine knows of the addresses around it.
type Neighbours interface {
	// MACOf returns the zero MAC if there is none that stands for the address's device alone.
	MACOf(packet.Addr) packet.MAC
	OwnAddresses() []netip.Addr
}

// directory knows the devices behind the addresses, and their names.
type directory struct {
	neighbours Neighbours
	leaseFiles []string
	// now and clock are set before each use.
	now   units.Time
	clock time.Time

	entries map[packet.Addr]entry
	// These are as of readAt.
	readAt        units.Time
	own           []netip.Addr
	leases        leases.Leases
	leasesVersion string
}

type entry struct {
	device quality.Device
	until  units.Time
	// alive is set once traffic has shown that someone has the address.
	alive bool
}

func (d *directory) advance(now units.Time, clock time.Time) {
	if now.Sub(0)/entryLife != d.now.Sub(0)/entryLife {
		maps.DeleteFunc(d.entries, func(_ packet.Addr, e entry) bool { return now.Sub(e.until) > entryLife })
	}
	d.now, d.clock = now, clock
}

func (d *directory) reread() {
	if d.readAt != 0 && d.now.Sub(d.readAt) < rereadAfter {
		return
	}
	d.readAt = d.now
	d.own = d.neighbours.OwnAddresses()
	if version := leases.Version(d.leaseFiles); version != d.leasesVersion {
		d.leasesVersion = version
		d.leases, _ = leases.Read(d.leaseFiles, d.clock) // "aqmd status" reports a file that cannot be read
	}
}

func (d *directory) deviceOf(address packet.Addr) quality.Device {
	e, known := d.entries[address]
	if known && d.now < e.until {
		return e.device
	}
	d.reread()
	e.device, e.until = quality.Router, d.now.Add(entryLife)
	if !slices.Contains(d.own, address.IP()) {
		e.device = quality.Device{MAC: cmp.Or(d.neighbours.MACOf(address), d.leases.Holder(address.IP()).MAC)}
	}
	if e.device == (quality.Device{}) {
		e.device, e.until = quality.Device{Address: address}, d.now.Add(retryAfter)
	}
	if known || len(d.entries) < mostEntries {
		d.entries[address] = e
	}
	return e.device
}

func (d *directory) noteAlive(address packet.Addr) {
	d.deviceOf(address)
	if e, known := d.entries[address]; known {
		e.alive = true
		d.entries[address] = e
	}
}

// exists reports whether anything shows that a device has the address.
func (d *directory) exists(address packet.Addr) bool {
	return d.deviceOf(address).MAC != packet.MAC{} || d.entries[address].alive
}

// nameOf returns "" for a device without a name.
func (d *directory) nameOf(device quality.Device, address packet.Addr) string {
	if device == quality.Router {
		return routerName
	}
	d.reread()
	return cmp.Or(d.leases.NameOfMAC(device.MAC), d.leases.Name(address.IP(), device.MAC))
}
