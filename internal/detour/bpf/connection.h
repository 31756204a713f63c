// Reads a packet's addresses, ports and DSCP.
#pragma once

#include <linux/in.h>
#include <linux/in6.h>

#include "observer.h"

// The start of a TCP, UDP, SCTP or ICMP header.
struct transport_start {
	__be16 source_port;
	__be16 destination_port;
	__be16 echo_id;
	__be16 rest;
};

// Linux's own structs have bit fields whose order follows the compiling machine, and not the target.
struct ipv4_start {
	u8 version_and_length;
	u8 traffic_class;
	__be16 length;
	__be16 id;
	__be16 fragment;
	u8 time_to_live;
	u8 protocol;
	__be16 checksum;
	__be32 source;
	__be32 destination;
	struct transport_start transport;
};

struct ipv6_start {
	__be16 version_and_class;
	__be16 flow_label;
	__be16 length;
	u8 protocol;
	u8 hop_limit;
	struct address source;
	struct address destination;
	struct transport_start transport;
};

struct vlan_header {
	__be16 control;
	__be16 type;
};

struct pppoe_header {
	u8 session[6];
	__be16 protocol;
};

// A CPU's room for the packet that it is looking at.
struct parsed_packet {
	union {
		struct vlan_header vlan;
		struct pppoe_header pppoe;
		struct ipv4_start ipv4;
		struct ipv6_start ipv6;
	};
	struct connection connection;
	u32 dscp;
	// Room for a new entry of aqmd_marks.
	struct connection_marks marks;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct parsed_packet);
} aqmd_parsed SEC(".maps");

enum {
	// The kernel has taken an outer tag off already.
	MOST_VLAN_TAGS = 2,
	PPP_IPV4 = 0x0021,
	PPP_IPV6 = 0x0057,
	IPV4_WITHOUT_OPTIONS = 0x45,
	MORE_FRAGMENTS_OR_OFFSET = 0x3fff,
	IPSEC_PORT = 4500,
};

// skip_link_headers moves at past VLAN tags and PPPoE. It returns the EtherType of what follows, or 0.
INLINE u32 skip_link_headers(const struct __sk_buff *skb, struct parsed_packet *packet, u32 *at)
{
	u32 type = skb->protocol;

#pragma unroll
	for (int i = 0; i < MOST_VLAN_TAGS; i++) {
		if (type != bpf_htons(ETH_P_8021Q) && type != bpf_htons(ETH_P_8021AD))
			break;
		if (bpf_skb_load_bytes(skb, *at, &packet->vlan, sizeof(packet->vlan)))
			return 0;
		type = packet->vlan.type;
		*at += sizeof(packet->vlan);
	}
	if (type != bpf_htons(ETH_P_PPP_SES))
		return type;

	if (bpf_skb_load_bytes(skb, *at, &packet->pppoe, sizeof(packet->pppoe)))
		return 0;
	*at += sizeof(packet->pppoe);
	if (packet->pppoe.protocol == bpf_htons(PPP_IPV4))
		return bpf_htons(ETH_P_IP);
	if (packet->pppoe.protocol == bpf_htons(PPP_IPV6))
		return bpf_htons(ETH_P_IPV6);
	return 0;
}

// read_ports completes a connection. A tunnel counts as none: one program's mark
// would move everybody's downloads in it to another tin, and out of order.
INLINE void read_ports(struct connection *connection, u32 protocol, const struct transport_start *transport)
{
	__be16 source = transport->source_port;
	__be16 destination = transport->destination_port;

	switch (protocol) {
	case IPPROTO_TCP:
	case IPPROTO_SCTP:
		break;
	case IPPROTO_UDP:
		if (source == bpf_htons(IPSEC_PORT) || destination == bpf_htons(IPSEC_PORT))
			protocol = 0;
		break;
	case IPPROTO_ICMP:
	case IPPROTO_ICMPV6:
		source = transport->echo_id;
		destination = transport->echo_id;
		break;
	default:
		protocol = 0;
	}
	connection->protocol = protocol;
	if (settings.download) {
		connection->remote_port = source;
		connection->local_port = destination;
	} else {
		connection->remote_port = destination;
		connection->local_port = source;
	}
}

INLINE bool read_ipv4(const struct __sk_buff *skb, struct parsed_packet *packet, u32 at)
{
	struct ipv4_start *ip = &packet->ipv4;
	struct connection *connection = &packet->connection;

	if (bpf_skb_load_bytes(skb, at, ip, sizeof(*ip)))
		return false;
	packet->dscp = ip->traffic_class >> 2;
	connection->remote.version = 4;
	if (settings.download) {
		connection->remote.address = (struct address){{ip->source}};
		connection->local = (struct address){{ip->destination}};
	} else {
		connection->remote.address = (struct address){{ip->destination}};
		connection->local = (struct address){{ip->source}};
	}

	bool is_fragment = ip->fragment & bpf_htons(MORE_FRAGMENTS_OR_OFFSET);
	bool has_ports = ip->version_and_length == IPV4_WITHOUT_OPTIONS && !is_fragment;

	read_ports(connection, has_ports ? ip->protocol : 0, &ip->transport);
	return true;
}

INLINE bool read_ipv6(const struct __sk_buff *skb, struct parsed_packet *packet, u32 at)
{
	struct ipv6_start *ip = &packet->ipv6;
	struct connection *connection = &packet->connection;

	if (bpf_skb_load_bytes(skb, at, ip, sizeof(*ip)))
		return false;
	u8 traffic_class = bpf_ntohs(ip->version_and_class) >> 4;

	packet->dscp = traffic_class >> 2;
	connection->remote.version = 6;
	if (settings.download) {
		connection->remote.address = ip->source;
		connection->local = ip->destination;
	} else {
		connection->remote.address = ip->destination;
		connection->local = ip->source;
	}
	read_ports(connection, ip->protocol, &ip->transport);
	return true;
}

// parse fills in a packet's connection and DSCP. It returns false for a frame that is not IP.
INLINE bool parse(const struct __sk_buff *skb, struct parsed_packet *packet)
{
	u32 at = link_header_len();
	u32 type = settings.raw_ip ? skb->protocol : skip_link_headers(skb, packet, &at);

	packet->connection.remote.bits = VERSION_BITS + 8 * sizeof(struct address);
	if (type == bpf_htons(ETH_P_IP))
		return read_ipv4(skb, packet, at);
	if (type == bpf_htons(ETH_P_IPV6))
		return read_ipv6(skb, packet, at);
	return false;
}
