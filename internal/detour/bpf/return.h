// The way from the device back to the WAN's hook.
#pragma once

#include "frame.h"

enum {
	// A frame on its way back is known by its tc_index, which unlike the mark has next to no other users.
	// The low bits are its departure's stamp.
	RETURNING_INDEX = 0xa9d0,
	// A redirect to an ingress hook clears the priority, so it waits in one of the scratch words, and its complement in another.
	PRIORITY_WORD = 3,
	COMPLEMENT_WORD = 4,
};

// note_steering relies on the kernel hashing a written frame only to choose a CPU for it.
INLINE void note_steering(const struct __sk_buff *skb)
{
	u32 steered = skb->hash != 0;

	if (ONCE(shared.steered) != steered)
		shared.steered = steered;
}

INLINE void restore_metadata(struct __sk_buff *skb, const struct departure *departure)
{
	u32 priority = departure->priority;

	skb->mark = departure->mark;
	skb->priority = priority;
	skb->tc_index = RETURNING_INDEX | departure->stamp;
	if (settings.download) {
		ONCE(skb->cb[PRIORITY_WORD]) = priority;
		ONCE(skb->cb[COMPLEMENT_WORD]) = ~priority;
	}
	if (departure->hash)
		bpf_set_hash(skb, departure->hash);
}

INLINE int send_to_wan(struct __sk_buff *skb)
{
	union {
		u64 whole;
		u16 number;
	} seq = {.whole = 0};

	note_steering(skb);
	if (bpf_skb_load_bytes(skb, DEPARTURE_SEQ_AT, &seq, sizeof(seq.number)))
		return DROP;

	const struct departure *departure = &shared.departures[seq.number % DEPARTURE_SLOTS];

	if (bpf_skb_store_bytes(skb, DEPARTURE_SEQ_AT, departure->displaced, sizeof(departure->displaced), 0))
		return DROP;
	restore_metadata(skb, departure);
	if (settings.needs_route && departure->routed)
		return (int)bpf_redirect_neigh(settings.wan_index, NULL, 0, 0);
	return (int)bpf_redirect(settings.wan_index, settings.download ? BPF_F_INGRESS : 0);
}

INLINE bool is_returning(const struct __sk_buff *skb)
{
	if ((skb->tc_index & ~STAMP_MASK) != RETURNING_INDEX)
		return false;
	// A container can set the tc_index of its uploads, but not the device that they came in by.
	return settings.download || skb->ingress_ifindex == settings.device_index;
}

// count_returned also tells the shortcut that it can no longer overtake the frame.
INLINE void count_returned(u32 round)
{
	struct counters *counters = array_entry(&aqmd_counters, round);
	struct sequencer *sequencer = array_entry(&aqmd_sequencer, 0);

	if (counters)
		counters->returned++;
	if (!sequencer)
		return;
	bpf_spin_lock(&sequencer->lock);
	sequencer->returned++;
	shared.returned = sequencer->returned;
	bpf_spin_unlock(&sequencer->lock);
}

// finish_return restores what the redirect has changed. It returns false for a frame that the WAN cannot send.
INLINE bool finish_return(struct __sk_buff *skb)
{
	// A redirect to such a link takes the Ethernet header off, except to PPP in kernels from before September 2023.
	if (!settings.download && settings.raw_ip && has_link_header(skb))
		return false;

	u32 stamp = skb->tc_index & STAMP_MASK;
	u32 packet_type = stamp >> STAMP_TYPE_SHIFT;

	skb->tc_index = 0;
	// The two words differ if another program has used them.
	if (settings.download && skb->cb[PRIORITY_WORD] == ~skb->cb[COMPLEMENT_WORD])
		skb->priority = skb->cb[PRIORITY_WORD];
	if (packet_type)
		bpf_skb_change_type(skb, packet_type - 1);
	count_returned(stamp & 1);
	return true;
}
