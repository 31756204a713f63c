package qdisc

import (
	"net/netip"
	"slices"

	"aqmd/packet"
)

// PortRange is the ports from First to Last.
type PortRange struct {
	First, Last packet.Port
}

// Match picks packets. Each of hosts, ports and DSCPs that is given must match,
// by any one of its values.
type Match struct {
	// Hosts and MACs name the inside host.
	Hosts []netip.Prefix
	MACs  []packet.MAC
	// Ports match the port at either end.
	Ports []PortRange
	DSCPs []packet.DSCP
}

func (m *Match) matches(f *packet.Frame) bool {
	return (len(m.DSCPs) == 0 || f.Version != 0 && slices.Contains(m.DSCPs, f.DSCP())) &&
		(len(m.Ports) == 0 || m.hasPort(f.Inside.Port) || m.hasPort(f.Inside.RemotePort)) &&
		(len(m.Hosts)+len(m.MACs) == 0 || slices.Contains(m.MACs, f.Inside.MAC) || f.Version != 0 && m.hasHost(f.Inside.Addr.IP()))
}

func (m *Match) hasPort(port packet.Port) bool {
	return port != 0 && slices.ContainsFunc(m.Ports, func(r PortRange) bool { return r.First <= port && port <= r.Last })
}

func (m *Match) hasHost(address netip.Addr) bool {
	return slices.ContainsFunc(m.Hosts, func(p netip.Prefix) bool { return p.Contains(address) })
}
