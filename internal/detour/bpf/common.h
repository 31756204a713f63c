// What all the programs use: their settings, and a few helpers.
//
// The service loads the programs without CAP_PERFMON. The verifier then has two more rules:
// - Older ones refuse a store of fewer than eight bytes to the stack. So what a helper
//   reads or fills is a u64 there, or else lies in a map.
// - Newer ones refuse to read what only a helper has written. So such a u64 starts at 0.
#pragma once

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;
typedef __s32 s32;
typedef __s64 s64;

// A time on the kernel's monotonic clock, or a duration.
typedef s64 nanoseconds;

#define MICROSECOND 1000LL
#define MILLISECOND 1000000LL

// Not every processor's JIT can call from one eBPF function to another.
#define INLINE static __always_inline

// ONCE reads or writes memory that another CPU may change at any time.
#define ONCE(place) (*(volatile typeof(place) *)&(place))

// CONTINUE lets the frame go its usual way, by other tools' filters too.
#define CONTINUE TC_ACT_UNSPEC
#define DROP TC_ACT_SHOT

// The settings are fixed before a program is loaded, so the kernel cuts out the code that they rule out.
struct settings {
	u32 wan_index;
	u32 device_index;
	bool download;
	// Set if the WAN's frames have no Ethernet header.
	bool raw_ip;
	// Set if the WAN cannot send a packet without its route.
	bool needs_route;
	// Set if packets with IPsec state must stay in the kernel.
	bool keeps_ipsec;
	// Set if large packets come out of a tunnel with a stale transport offset.
	bool decapsulates;
	// Set if there is an observer, which reads connections and takes samples.
	bool observed;
};

volatile const struct settings settings;

// A VLAN tag that the kernel keeps beside a frame.
struct vlan_tag {
	// An EtherType in network order, or 0 for no tag.
	__be16 type;
	u16 control;
};

enum {
	VLAN_TAG_LEN = 4,
	IPV4_HEADER_LEN = 20,
	IPV6_HEADER_LEN = 40,
};

// The keys of the arrays, none of which has more than two entries.
static const u32 array_keys[] = {0, 1};

INLINE void *array_entry(void *array, u32 index)
{
	return bpf_map_lookup_elem(array, &array_keys[index & 1]);
}

// at_start returns a u64 whose first bytes in memory are those of value.
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define at_start(value) ((u64)(value))
#else
#define at_start(value) ((u64)(value) << (64 - 8 * sizeof(value)))
#endif

INLINE nanoseconds later_of(nanoseconds a, nanoseconds b)
{
	return a > b ? a : b;
}

// time_for returns how long a frame takes at a rate that is given as the time of a KiB.
INLINE nanoseconds time_for(u32 length, u32 time_per_kib)
{
	return (nanoseconds)((u64)length * time_per_kib >> 10);
}

INLINE u32 link_header_len(void)
{
	return settings.raw_ip ? 0 : ETH_HLEN;
}

INLINE bool is_ip(const struct __sk_buff *skb)
{
	u32 protocol = skb->protocol;

	return protocol == bpf_htons(ETH_P_IP) || protocol == bpf_htons(ETH_P_IPV6);
}

// is_local reports whether this host made the frame, or wrapped it in a tunnel.
INLINE bool is_local(const struct __sk_buff *skb)
{
	return skb->ingress_ifindex == 0;
}

// extra_segments returns how many more packets than one the kernel can cut the frame into, at most.
INLINE u32 extra_segments(const struct __sk_buff *skb)
{
	u32 segment_size = skb->gso_size;

	return segment_size ? skb->len / segment_size : 0;
}

INLINE void save_vlan_tag(const struct __sk_buff *skb, struct vlan_tag *tag)
{
	tag->type = 0;
	if (skb->vlan_present) {
		tag->type = ONCE(skb->vlan_proto);
		tag->control = ONCE(skb->vlan_tci);
	}
}

// load_part copies as much of a part of the frame as there is room for, and returns how much that is.
INLINE u64 load_part(const struct __sk_buff *skb, u32 at, u64 length, u8 *to, u32 room)
{
	if (length > room)
		length = room;
	// The verifier must see both bounds on the very register that the helper gets.
	// Older ones learn nothing from a test against 0, so 0 is made to wrap around.
	u64 last = length - 1;

	barrier_var(last);
	if (last >= room)
		return 0;
	barrier_var(last);
	length = last + 1;
	return bpf_skb_load_bytes(skb, at, to, length) == 0 ? length : 0;
}

INLINE bool load_start(const struct __sk_buff *skb, u8 *to, u32 room)
{
	return load_part(skb, 0, skb->len, to, room) > 0;
}
