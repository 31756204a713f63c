// The way from the WAN's hook to the device.
#pragma once

#include "frame.h"
#include "shortcut.h"

enum {
	// What the frames that stay in the kernel may save up. Most are IPsec that was paced while
	// still encrypted, and a packet loop that is late makes up this much at once.
	POLICE_BURST = 250 * MILLISECOND,
};

INLINE bool lease_runs(nanoseconds now)
{
	return now <= ONCE(shared.lease);
}

// police holds the frames that cannot take the detour to the rate, while all others take it.
INLINE int police(const struct __sk_buff *skb, nanoseconds now)
{
	if (!lease_runs(now) || shared.budgeted)
		return CONTINUE;

	nanoseconds free_at = ONCE(shared.police_free_at);

	if (free_at > now)
		return DROP;
	shared.police_free_at = later_of(free_at, now - POLICE_BURST) + time_for(skb->len, shared.police_time_per_kib);
	return CONTINUE;
}

// enter_detour reports whether the port wants one more frame. Each of its conditions is a way to fail open.
INLINE bool enter_detour(nanoseconds now)
{
	if (!lease_runs(now) || !array_entry(&aqmd_device, 0))
		return false;
	if (!shared.budgeted)
		return true;
	if (shared.budget <= 0)
		return false;
	shared.budget--;
	return true;
}

// next_sequence_number returns -1 if that number's slot may still be unread.
INLINE s64 next_sequence_number(void)
{
	struct sequencer *sequencer = array_entry(&aqmd_sequencer, 0);

	if (!sequencer)
		return -1;
	bpf_spin_lock(&sequencer->lock);
	u16 seq = sequencer->latest + 1;
	u16 unread = seq - ONCE(shared.consumed);

	if (unread > ARRIVAL_WINDOW) {
		bpf_spin_unlock(&sequencer->lock);
		return -1;
	}
	sequencer->latest = seq;
	shared.latest = seq;
	publish_receipts_locked(sequencer);
	bpf_spin_unlock(&sequencer->lock);
	return seq;
}

// save_metadata also takes off a VLAN tag that the kernel keeps beside the frame.
INLINE void save_metadata(struct __sk_buff *skb, struct arrival *arrival, classification class, nanoseconds now)
{
	arrival->time = (u32)now;
	arrival->upload_dscp = upload_dscp_of(class);
	arrival->mark = skb->mark;
	arrival->priority = skb->priority;
	arrival->packet_type = ONCE(skb->pkt_type);
	arrival->local = is_local(skb);
	// A card's hash of the addresses alone is refined first, since the hash comes back as one of the whole flow.
	arrival->hash = skb->hash ? bpf_get_hash_recalc(skb) : 0;
	save_vlan_tag(skb, &arrival->vlan);
	if (skb->vlan_present)
		bpf_skb_vlan_pop(skb);
}

INLINE void count_overflow(void)
{
	struct counters *counters = array_entry(&aqmd_counters, ONCE(shared.round));

	if (counters)
		counters->overflowed++;
}

INLINE void count_diverted(const struct __sk_buff *skb, struct arrival *arrival)
{
	u32 round = ONCE(shared.round);

	arrival->round = round;

	struct counters *counters = array_entry(&aqmd_counters, round);

	if (!counters)
		return;
	counters->diverted++;
	counters->extra_segments += extra_segments(skb);
}

// note_small_frame wakes a port that has asked for that. If this races with its asking, the frame waits for one turn.
INLINE void note_small_frame(void)
{
	u64 record = 0;

	ONCE(shared.small_arrived) = true;
	if (!ONCE(shared.wake_wanted))
		return;
	ONCE(shared.wake_wanted) = false;
	bpf_ringbuf_output(&aqmd_wakeups, &record, sizeof(record), BPF_RB_FORCE_WAKEUP);
}

INLINE int send_to_device(struct __sk_buff *skb, classification class, nanoseconds now)
{
	s64 seq = next_sequence_number();

	if (seq < 0) {
		count_overflow();
		return DROP;
	}

	struct arrival *arrival = &shared.arrivals[(u64)seq % ARRIVAL_SLOTS];

	save_metadata(skb, arrival, class, now);
	count_diverted(skb, arrival);
	if (!adapt_frame(skb, arrival))
		return DROP;
	arrival->length = skb->len;
	// The kernel keeps a tag beside the frame until the port reads it, so nothing is copied and offloads stay on.
	if (bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), seq))
		return DROP;
	if (skb->len < SMALL_FRAME)
		note_small_frame();
	return (int)bpf_redirect(settings.device_index, 0);
}
