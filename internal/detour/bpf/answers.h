// Recognises the answers to aqmd's own probes.
//
// It looks for the port and the cookie where an IPv4 packet has them, and then where
// an IPv6 packet does. It checks no other field, since those 32 bits are random.
#pragma once

#include "observer.h"

enum {
	// This has room for a Version Negotiation that lists many versions.
	LONGEST_ANSWER = 256,
	ICMP_HEADER_LEN = 8,
	ICMP_TIME_EXCEEDED_TYPE = 11,
	ICMPV6_TIME_EXCEEDED_TYPE = 3,
};

// The start of the transport header of an answer of any kind.
union answer {
	u64 whole[2];
	struct {
		__be16 source_port;
		__be16 destination_port;
		__be16 echo_id;
		__be16 unused1;
		// The top of TCP's acknowledgement number, or the start of an echo's data.
		__be16 cookie;
		__be16 unused2[2];
		// The start of QUIC's connection ID.
		__be16 quic_cookie;
	};
};

union icmp_header {
	u64 whole;
	struct {
		u8 type;
		u8 code;
		__be16 checksum;
		__be16 echo_id;
		u8 echo_sequence[2];
	};
};

INLINE bool is_reply(const struct __sk_buff *skb, u32 ip_header_len)
{
	const struct answer_pattern *pattern = &observer.answers;
	union answer answer = {.whole = {0, 0}};

	if (bpf_skb_load_bytes(skb, pattern->ip_at + ip_header_len, &answer, sizeof(answer)))
		return false;
	if (answer.destination_port != pattern->port && answer.echo_id != pattern->port)
		return false;
	return answer.cookie == pattern->cookie || answer.quic_cookie == pattern->cookie;
}

// is_time_exceeded reports whether the frame is an error of that type which quotes one of aqmd's echoes.
INLINE bool is_time_exceeded(const struct __sk_buff *skb, u32 ip_header_len, u8 type)
{
	const struct answer_pattern *pattern = &observer.answers;
	union icmp_header icmp = {.whole = 0};

	if (bpf_skb_load_bytes(skb, pattern->ip_at + ip_header_len, &icmp, sizeof(icmp)) || icmp.type != type)
		return false;

	u32 quoted_at = pattern->ip_at + ip_header_len + ICMP_HEADER_LEN + ip_header_len;

	if (bpf_skb_load_bytes(skb, quoted_at, &icmp, sizeof(icmp)))
		return false;
	return icmp.echo_id == pattern->port && icmp.echo_sequence[0] == bpf_ntohs(pattern->cookie) >> 8;
}

INLINE bool is_answer(const struct __sk_buff *skb)
{
	if (skb->len > LONGEST_ANSWER || !observer.answers.port)
		return false;
	return is_reply(skb, IPV4_HEADER_LEN) || is_reply(skb, IPV6_HEADER_LEN) ||
	       is_time_exceeded(skb, IPV4_HEADER_LEN, ICMP_TIME_EXCEEDED_TYPE) ||
	       is_time_exceeded(skb, IPV6_HEADER_LEN, ICMPV6_TIME_EXCEEDED_TYPE);
}
