package traffic

import (
	"cmp"
	"strconv"

	"aqmd/packet"
)

// ProtocolNames has the protocols that are written by name.
var ProtocolNames = map[packet.Protocol]string{
	packet.ICMP: "icmp", 2: "igmp", packet.TCP: "tcp", packet.UDP: "udp", packet.DCCP: "dccp", 47: "gre",
	50: "esp", 51: "ah", packet.ICMPv6: "icmpv6", packet.SCTP: "sctp", packet.UDPLite: "udplite",
}

// ProtocolName returns a protocol's name, or else its number.
func ProtocolName(p packet.Protocol) string { return cmp.Or(ProtocolNames[p], strconv.Itoa(int(p))) }
