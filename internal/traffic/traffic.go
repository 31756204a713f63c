// Package traffic says what a home's connections are, for "aqmd flows".
package traffic

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"aqmd/internal/render/table"
	"aqmd/packet"
	"aqmd/units"
)

// Connection is both directions of a conversation between a device and a far host.
type Connection struct {
	// Device is the device's name, or else its address.
	Device     string      `json:"device"`
	Address    netip.Addr  `json:"address"`
	Port       packet.Port `json:"port"`
	Remote     netip.Addr  `json:"remote"`
	RemotePort packet.Port `json:"remote_port"`
	Protocol   string      `json:"protocol"`
	Call       bool        `json:"call"`
	// Name is the site's, or empty if it is not known.
	Name  string `json:"name"`
	Class string `json:"class"`
	// Bytes counts both directions.
	Bytes    units.Bytes `json:"bytes"`
	Upload   units.Rate  `json:"upload_bits_per_second"`
	Download units.Rate  `json:"download_bits_per_second"`
}

// NewConnection returns a connection that has carried nothing yet, of a device that has no name.
func NewConnection(inside *packet.Inside, remote packet.Addr, protocol packet.Protocol) Connection {
	address := inside.Addr.IP()
	return Connection{
		Device: address.String(), Address: address, Port: inside.Port,
		Remote: remote.IP(), RemotePort: inside.RemotePort, Protocol: ProtocolName(protocol),
	}
}

// Count adds what one direction has carried, and its rate.
func (c *Connection) Count(d packet.Direction, carried units.Bytes, rate units.Rate) {
	c.Bytes += carried
	if d == packet.Upload {
		c.Upload = rate
	} else {
		c.Download = rate
	}
}

// Connections is a list in the order that people want it.
type Connections []Connection

// Sort puts the calls first, and then the fastest.
func (all Connections) Sort() {
	rank := func(c *Connection) int {
		if c.Call {
			return 0
		}
		return 1
	}
	slices.SortFunc(all, func(a, b Connection) int {
		return cmp.Or(
			cmp.Compare(rank(&a), rank(&b)),
			cmp.Compare(b.Upload+b.Download, a.Upload+a.Download),
			cmp.Compare(b.Bytes, a.Bytes),
			a.Address.Compare(b.Address), cmp.Compare(a.Port, b.Port),
			a.Remote.Compare(b.Remote), cmp.Compare(a.RemotePort, b.RemotePort),
		)
	})
}

// shownConnections is about what a terminal has room for.
const shownConnections = 40

// shortName keeps the end of a long name, which tells whose it is.
func shortName(name string) string {
	const longest = 40
	if len(name) > longest {
		return "…" + name[len(name)-longest+1:]
	}
	return cmp.Or(name, "-")
}

// String returns the first connections as a table.
func (all Connections) String() string {
	if len(all) == 0 {
		return "No connections.\n"
	}
	t := table.Table{{"Device", "remote", "protocol", "call", "class", "upload", "download", "carried", "name"}}
	for _, c := range all[:min(len(all), shownConnections)] {
		remote, call := c.Remote.String(), "-"
		if c.RemotePort != 0 {
			remote = netip.AddrPortFrom(c.Remote, uint16(c.RemotePort)).String()
		}
		if c.Call {
			call = "yes"
		}
		t.Add(c.Device, remote, c.Protocol, call, c.Class, c.Upload.String(), c.Download.String(), c.Bytes.String(), shortName(c.Name))
	}
	if more := len(all) - shownConnections; more > 0 {
		return t.String() + fmt.Sprintf("and %d more, with --json\n", more)
	}
	return t.String()
}
