package qdisc

import (
	"net/netip"
	"slices"

	"go4.org/netipx"

	"aqmd/packet"
)

// PortRange is the ports from First to Last.
type PortRange struct {
	First, Last packet.Port
}

// Match picks packets. Each of hosts, far ends, protocols, ports, DSCPs and
// labels that is given must match, by any one of its values.
type Match struct {
	// Hosts, HostRanges and MACs name the inside host.
	Hosts      []netip.Prefix
	HostRanges []netipx.IPRange
	MACs       []packet.MAC
	// ByDevice has a device's IPv4 address stand for its IPv6 addresses too.
	ByDevice bool
	// Remote names the far end.
	Remote    []netipx.IPRange
	Protocols []packet.Protocol
	// Ports match the port at either end.
	Ports []PortRange
	// DSCPs match a packet's own mark, and for a download also a mark on its connection's uploads.
	DSCPs []packet.DSCP
	// Labels match a frame that has one of them.
	Labels packet.Labels
	// Off makes it match nothing.
	Off bool
}

// Empty reports whether m matches every packet.
func (m *Match) Empty() bool {
	return !m.Off && m.Labels == 0 && !m.namesHosts() && len(m.Remote)+len(m.Protocols)+len(m.Ports)+len(m.DSCPs) == 0
}

func (m *Match) namesHosts() bool { return len(m.Hosts)+len(m.HostRanges)+len(m.MACs) > 0 }

// Matches reports whether m picks the frame, whose Inside must be set.
func (m *Match) Matches(f *packet.Frame) bool {
	isIP := f.Version != 0
	return !m.Off && (m.Labels == 0 || m.Labels&f.Labels != 0) &&
		(len(m.DSCPs) == 0 || isIP && m.hasMark(f)) &&
		(len(m.Protocols) == 0 || isIP && slices.Contains(m.Protocols, f.Key.Protocol)) &&
		(len(m.Ports) == 0 || m.hasPort(f.Inside.Port) || m.hasPort(f.Inside.RemotePort)) &&
		(len(m.Remote) == 0 || isIP && within(m.Remote, f.Remote().IP())) &&
		(!m.namesHosts() || slices.Contains(m.MACs, f.Inside.MAC) || isIP && m.hasDevice(&f.Inside))
}

func (m *Match) hasMark(f *packet.Frame) bool {
	asked := f.Metadata.UploadDSCP
	return slices.Contains(m.DSCPs, f.DSCP()) || asked != 0 && slices.Contains(m.DSCPs, asked)
}

func (m *Match) hasPort(port packet.Port) bool {
	return port != 0 && slices.ContainsFunc(m.Ports, func(r PortRange) bool { return r.First <= port && port <= r.Last })
}

func (m *Match) hasDevice(inside *packet.Inside) bool {
	return m.hasHost(inside.Addr.IP()) || m.ByDevice && inside.IPv4 != [4]byte{} && m.hasHost(netip.AddrFrom4(inside.IPv4))
}

func (m *Match) hasHost(address netip.Addr) bool {
	return slices.ContainsFunc(m.Hosts, func(p netip.Prefix) bool { return p.Contains(address) }) || within(m.HostRanges, address)
}

func within(ranges []netipx.IPRange, address netip.Addr) bool {
	return slices.ContainsFunc(ranges, func(r netipx.IPRange) bool { return r.Contains(address) })
}
