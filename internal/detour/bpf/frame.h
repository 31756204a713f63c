// Makes a frame acceptable to the device. The port undoes each change.
#pragma once

#include "shared.h"

enum {
	ETHER_TYPE_AT = 12,
	// A little below the longest single packet that the kernel will put a header on.
	LONGEST_GROWABLE = 16000,
	// No device's longest header and 40 bytes add up to more.
	LONGEST_HEADERLESS = 255,
	// The byte that gives a TCP header's length, for one without options.
	SHORTEST_TCP_HEADER = 0x50,
};

// has_link_header reports whether anything precedes what the kernel takes for the network header.
// A program cannot read that offset, so it compares the bytes at both places.
INLINE bool has_link_header(const struct __sk_buff *skb)
{
	u64 at_frame_start = 0;
	u64 at_network_header = 0;

	bpf_skb_load_bytes(skb, 0, &at_frame_start, sizeof(u64));
	bpf_skb_load_bytes_relative(skb, 0, &at_network_header, sizeof(u64), BPF_HDR_START_NET);
	return at_frame_start != at_network_header;
}

INLINE bool has_ipsec_state(struct __sk_buff *skb)
{
	u64 state[(sizeof(struct bpf_xfrm_state) + 7) / 8];

	return bpf_skb_get_xfrm_state(skb, 0, (struct bpf_xfrm_state *)state, sizeof(struct bpf_xfrm_state), 0) == 0;
}

// detour_would_break reports whether the frame must stay in the kernel.
INLINE bool detour_would_break(struct __sk_buff *skb)
{
	if (settings.keeps_ipsec && has_ipsec_state(skb))
		return true;
	if (!settings.raw_ip)
		return false;
	if (skb->len < IPV4_HEADER_LEN || !is_ip(skb))
		return true;
	if (skb->len > LONGEST_GROWABLE && !skb->gso_size)
		return true;
	return settings.download && has_link_header(skb);
}

// add_ethernet_header puts one with blank addresses before the frame.
INLINE bool add_ethernet_header(struct __sk_buff *skb)
{
	if (bpf_skb_change_head(skb, ETH_HLEN, 0))
		return false;

	u64 type = at_start((__be16)ONCE(skb->protocol));

	bpf_skb_store_bytes(skb, ETHER_TYPE_AT, &type, sizeof(__be16), 0);
	return true;
}

// lacks_known_header reports whether the kernel does not know an Ethernet frame's header as one. A redirect frees
// such frames. A raw socket makes them on a device with a variable header, if they are short.
INLINE bool lacks_known_header(const struct __sk_buff *skb)
{
	return is_local(skb) && skb->len <= LONGEST_HEADERLESS && !skb->gso_size && !has_link_header(skb);
}

// A large packet that comes out of a tunnel has its transport offset at its IP header. Recent kernels take
// the byte at MASKED_AT from there for the length of a TCP header, and drop the packet if it is too low.
// mask_stale_offset raises that byte, which is part of the source address, and keeps it in the arrival.
INLINE void mask_stale_offset(struct __sk_buff *skb, struct arrival *arrival)
{
	static const u8 mask = SHORTEST_TCP_HEADER;

	if (!skb->gso_size || !is_ip(skb))
		return;
	bpf_skb_load_bytes(skb, link_header_len() + MASKED_AT, &arrival->masked, 1);
	if (arrival->masked >= SHORTEST_TCP_HEADER) {
		arrival->masked = 0;
		return;
	}
	arrival->masked |= MASKED_FLAG;
	bpf_skb_store_bytes(skb, link_header_len() + MASKED_AT, &mask, 1, 0);
}

// adapt_frame returns false if the device cannot take the frame.
INLINE bool adapt_frame(struct __sk_buff *skb, struct arrival *arrival)
{
	arrival->masked = 0;
	arrival->padded = false;
	if (settings.decapsulates)
		mask_stale_offset(skb, arrival);
	if (settings.raw_ip)
		return add_ethernet_header(skb);
	if (!settings.download && lacks_known_header(skb))
		arrival->padded = add_ethernet_header(skb);
	return true;
}
