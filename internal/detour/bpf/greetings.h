// Copies the packets that may tell a site's name to a ring: the start of each connection that the home opens, and DNS.
#pragma once

#include "connection.h"

enum {
	DNS_PORT = 53,
	UDP_HEADER_LEN = 8,
	// DS-Lite puts one option between its two IP headers.
	TUNNEL_OPTIONS_LEN = 8,

	TCP_SYN = 0x02,
	TCP_ACK = 0x10,

	// From RFC 8446.
	TLS_CHANGE_CIPHER = 20,
	TLS_HANDSHAKE = 22,
	TLS_DATA = 23,
	TLS_MAJOR_VERSION = 3,
	TLS_CLIENT_HELLO = 1,
	TLS_RECORD_HEADER_LEN = 5,

	// From RFC 9000. A client pads the datagrams of its Initial packets to this length.
	QUIC_INITIAL_LEN = 1200,
	QUIC_LONG_HEADER = 0x80,
	// Initial is the type 0 in version 1, and 1 in version 2. No other bit of the type is left to check.
	QUIC_LATER_TYPES = 0x20,

	// Up to Q043, Google's QUIC has a byte of flags, a connection ID and then the version.
	GOOGLE_FLAGS_MASK = 0x49,
	GOOGLE_VERSION_AND_ID = 0x09,
	GOOGLE_ID_LEN = 8,
};

struct tcp_start {
	__be16 source_port;
	__be16 destination_port;
	__be32 seq;
	__be32 ack;
	u8 header_words;
	u8 flags;
};

// A CPU's room for the packet that it may copy.
struct greeting_room {
	// Where the frame's innermost IP packet and its parts lie.
	u32 ip_at;
	u32 transport_at;
	u32 ip_end;
	// The sequence number of the payload's first byte.
	u32 seq;
	struct tcp_start tcp;
	// The payload's first bytes, with zeros behind a shorter one.
	union {
		u8 text[8];
		u64 all_text;
	};
	struct greeting greeting;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct greeting_room);
} aqmd_greeting SEC(".maps");

// The first sequence number of each TCP connection that may still be in its greeting. The one unused longest makes room.
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 1024);
	__type(key, struct connection);
	__type(value, u32);
} aqmd_openings SEC(".maps");

// tunnelled_type returns the EtherType of what an IP protocol carries, or 0 if that is not IP.
INLINE u32 tunnelled_type(u32 protocol)
{
	if (protocol == IPPROTO_IPIP)
		return bpf_htons(ETH_P_IP);
	if (protocol == IPPROTO_IPV6)
		return bpf_htons(ETH_P_IPV6);
	return 0;
}

// read_ip reads the header at room->transport_at, and moves that past it. It returns the header's protocol, or -1.
INLINE int read_ip(const struct __sk_buff *skb, struct parsed_packet *packet, struct greeting_room *room, u32 type)
{
	room->ip_at = room->transport_at;
	if (type == bpf_htons(ETH_P_IP) && read_ipv4(skb, packet, room->ip_at)) {
		room->transport_at += IPV4_HEADER_LEN;
		room->ip_end = room->ip_at + bpf_ntohs(packet->ipv4.length);
		return packet->ipv4.protocol;
	}
	if (type == bpf_htons(ETH_P_IPV6) && read_ipv6(skb, packet, room->ip_at)) {
		room->transport_at += IPV6_HEADER_LEN;
		room->ip_end = room->transport_at + bpf_ntohs(packet->ipv6.length);
		return packet->ipv6.protocol;
	}
	return -1;
}

// find_connection is like parse, but looks into one tunnel such as 6in4 or DS-Lite. It returns false if it finds no ports.
INLINE bool find_connection(const struct __sk_buff *skb, struct parsed_packet *packet, struct greeting_room *room)
{
	room->transport_at = link_header_len();

	u32 type = settings.raw_ip ? skb->protocol : skip_link_headers(skb, packet, &room->transport_at);
	int protocol = read_ip(skb, packet, room, type);

	if (protocol < 0)
		return false;
	// Without this, clang keeps the connection's protocol in four bytes of the stack, which some kernels refuse.
	barrier();
	if (packet->connection.protocol)
		return true;
	if (protocol == IPPROTO_DSTOPTS) {
		protocol = *(const u8 *)&packet->ipv6.transport;
		room->transport_at += TUNNEL_OPTIONS_LEN;
	}
	return read_ip(skb, packet, room, tunnelled_type(protocol)) >= 0 && packet->connection.protocol;
}

// read_text returns false if there is no payload from that place on.
INLINE bool read_text(const struct __sk_buff *skb, struct greeting_room *room, u32 at)
{
	if (at >= room->ip_end)
		return false;
	room->all_text = 0;
	return load_part(skb, at, room->ip_end - at, room->text, sizeof(room->text)) > 0;
}

// starts_greeting knows the commonest, so that they are found at any place in a connection.
INLINE bool starts_greeting(const u8 *text)
{
	if (text[0] == TLS_HANDSHAKE)
		return text[1] == TLS_MAJOR_VERSION && text[TLS_RECORD_HEADER_LEN] == TLS_CLIENT_HELLO;
	return text[0] == 'G' && text[1] == 'E' && text[2] == 'T' && text[3] == ' ';
}

// is_past_greeting takes a segment, and its place in the client's stream.
INLINE bool is_past_greeting(const u8 *text, u32 offset)
{
	bool is_capital = text[0] >= 'A' && text[0] <= 'Z';

	if (offset == 0)
		return text[0] != TLS_HANDSHAKE && !is_capital;
	if (offset >= GREETING_SPAN)
		return true;
	return (text[0] == TLS_CHANGE_CIPHER || text[0] == TLS_DATA) && text[1] == TLS_MAJOR_VERSION;
}

INLINE void note_opening(const struct connection *connection, const struct greeting_room *room)
{
	bpf_map_update_elem(&aqmd_openings, connection, &room->seq, BPF_ANY);
}

INLINE bool is_tcp_greeting(const struct __sk_buff *skb, const struct connection *connection, struct greeting_room *room)
{
	if (bpf_skb_load_bytes(skb, room->transport_at, &room->tcp, sizeof(room->tcp)))
		return false;
	room->seq = bpf_ntohl(room->tcp.seq);
	if ((room->tcp.flags & (TCP_SYN | TCP_ACK)) == TCP_SYN) {
		room->seq++;
		note_opening(connection, room);
	}
	if (!read_text(skb, room, room->transport_at + 4 * (room->tcp.header_words >> 4)))
		return false;
	if (starts_greeting(room->text)) {
		note_opening(connection, room);
		return true;
	}

	const u32 *first_seq = bpf_map_lookup_elem(&aqmd_openings, connection);

	if (!first_seq)
		return false;
	if (!is_past_greeting(room->text, room->seq - *first_seq))
		return true;
	bpf_map_delete_elem(&aqmd_openings, connection);
	return false;
}

// The first three bytes of QUIC's versions.
enum {
	VERSION_1 = 0,
	VERSION_2 = 0x6b3343,
	DRAFT_VERSIONS = 0xff0000,
	META_VERSIONS = 0xfaceb0,
	GOOGLE_VERSIONS = 0x513034,
	RESERVED_VERSIONS = 0x0a0a0a,
	RESERVED_MASK = 0x0f0f0f,
};

// has_quic_version keeps out the packets of a VPN or a game, one in four of which starts like an Initial.
// It lets through at least the versions that internal/traffic/names has keys for.
INLINE bool has_quic_version(const u8 *text)
{
	u32 family = text[1] << 16 | text[2] << 8 | text[3];

	if ((family & RESERVED_MASK) == RESERVED_VERSIONS)
		return true;
	return family == VERSION_1 || family == VERSION_2 || family == DRAFT_VERSIONS || family == META_VERSIONS ||
	       family == GOOGLE_VERSIONS;
}

INLINE u32 datagram_at(const struct greeting_room *room)
{
	return room->transport_at + UDP_HEADER_LEN;
}

INLINE bool is_quic_greeting(const struct __sk_buff *skb, struct greeting_room *room)
{
	if (room->ip_end < datagram_at(room) + QUIC_INITIAL_LEN || !read_text(skb, room, datagram_at(room)))
		return false;
	if (room->text[0] & QUIC_LONG_HEADER)
		return !(room->text[0] & QUIC_LATER_TYPES) && has_quic_version(room->text);
	if ((room->text[0] & GOOGLE_FLAGS_MASK) != GOOGLE_VERSION_AND_ID || !read_text(skb, room, datagram_at(room) + GOOGLE_ID_LEN))
		return false;
	return room->text[1] == 'Q' && room->text[2] == '0';
}

INLINE bool may_tell_name(const struct __sk_buff *skb, const struct connection *connection, struct greeting_room *room)
{
	bool is_tcp = connection->protocol == IPPROTO_TCP;

	if (!is_tcp && connection->protocol != IPPROTO_UDP)
		return false;
	if (connection->remote_port == bpf_htons(DNS_PORT))
		return true;
	if (settings.download)
		return false;
	return is_tcp ? is_tcp_greeting(skb, connection, room) : is_quic_greeting(skb, room);
}

// copy_greeting does nothing if the ring is full.
INLINE void copy_greeting(const struct __sk_buff *skb)
{
	if (!settings.observed || !observer.wants_greetings)
		return;

	struct parsed_packet *packet = array_entry(&aqmd_parsed, 0);
	struct greeting_room *room = array_entry(&aqmd_greeting, 0);

	if (!packet || !room || !find_connection(skb, packet, room) || !may_tell_name(skb, &packet->connection, room))
		return;

	void *ring = array_entry(&aqmd_greetings, 0);
	struct greeting *greeting = &room->greeting;
	u64 length = load_part(skb, room->ip_at, room->ip_end - room->ip_at, greeting->packet, sizeof(greeting->packet));

	// Without CAP_PERFMON, older verifiers forget the bounds of a value that has been on the stack.
	barrier_var(length);
	if (!ring || !length || length > sizeof(greeting->packet))
		return;
	greeting->download = settings.download;
	bpf_ringbuf_output(ring, greeting, __builtin_offsetof(struct greeting, packet) + length, 0);
}
