// Lets a frame go on at once, while the port's queue is empty and its link has tokens.
#pragma once

#include "classify.h"
#include "shared.h"

// permit_fits reports whether the port had read every frame, and all that it wrote have come back.
INLINE bool permit_fits(u32 latest, u32 returned)
{
	return ONCE(shared.permit.key) == (returned << KEY_RETURNED_SHIFT | KEY_VALID | latest);
}

INLINE bool shortcut_is_open(nanoseconds now)
{
	return permit_fits(ONCE(shared.latest), ONCE(shared.returned)) && now <= ONCE(shared.permit.until);
}

// may_take_shortcut makes the checks that need no lock.
INLINE bool may_take_shortcut(const struct __sk_buff *skb, classification class, nanoseconds now)
{
	if (!shortcut_is_open(now))
		return false;
	// The kernel does not tell how many packets and bytes a large frame stands for.
	if (skb->gso_size)
		return false;
	if (class & DSCP_DIFFERS && shared.permit.own_marks)
		return false;
	// The frames of a budget are a test of the detour.
	return !shared.budgeted;
}

INLINE bool draft_receipt(const struct __sk_buff *skb, struct receipt *draft, classification class, nanoseconds now)
{
	draft->time = now;
	draft->length = skb->len;
	draft->mark = skb->mark;
	draft->priority = skb->priority;
	draft->hash = skb->hash;
	draft->local = is_local(skb);
	draft->upload_dscp = upload_dscp_of(class);
	save_vlan_tag(skb, &draft->vlan);
	return load_start(skb, draft->start, sizeof(draft->start));
}

// charge_locked is a token bucket. It starts from the latest of its own time, the link's, and that of a full bucket.
INLINE bool charge_locked(struct sequencer *sequencer, const struct receipt *frame, nanoseconds now)
{
	const volatile struct permit *permit = &shared.permit;
	nanoseconds free_at = later_of(sequencer->free_at, permit->free_at);

	if (free_at > now)
		return false;
	free_at = later_of(free_at, now - permit->credit);

	u32 size = frame->length + permit->overhead;
	u32 least_size = permit->least_size;

	if (frame->vlan.type)
		size += VLAN_TAG_LEN;
	if (size < least_size)
		size = least_size;
	sequencer->free_at = free_at + time_for(size, permit->time_per_kib) + 1; // rounded up
	return true;
}

INLINE bool write_receipt_locked(struct sequencer *sequencer, const struct receipt *draft, nanoseconds now)
{
	if (!permit_fits(sequencer->latest, sequencer->returned))
		return false;
	// With packet steering another CPU sends the written frames on, and counts each just before it does.
	if (ONCE(shared.steered))
		return false;
	if (sequencer->receipts_written - ONCE(shared.permit.receipts_taken) >= RECEIPT_SLOTS)
		return false;
	if (!charge_locked(sequencer, draft, now))
		return false;
	shared.receipts[sequencer->receipts_written % RECEIPT_SLOTS] = *draft;
	sequencer->receipts_written++;
	return true;
}

// publish_receipts_locked shows the port the receipts that were written before the lock was last taken.
// Taking the lock is what makes another CPU see a receipt before it sees the count.
INLINE void publish_receipts_locked(const struct sequencer *sequencer)
{
	shared.receipts_written = sequencer->receipts_written;
}

// take_shortcut reports whether the frame may go on at once. It has then paid for it, and left a receipt.
INLINE bool take_shortcut(const struct __sk_buff *skb, classification class, nanoseconds now)
{
	if (!may_take_shortcut(skb, class, now))
		return false;

	struct receipt *draft = array_entry(&aqmd_drafts, 0);

	if (!draft || !draft_receipt(skb, draft, class, now))
		return false;

	struct sequencer *sequencer = array_entry(&aqmd_sequencer, 0);

	if (!sequencer)
		return false;
	bpf_spin_lock(&sequencer->lock);
	if (!write_receipt_locked(sequencer, draft, now)) {
		bpf_spin_unlock(&sequencer->lock);
		return false;
	}
	bpf_spin_unlock(&sequencer->lock);

	bpf_spin_lock(&sequencer->lock);
	publish_receipts_locked(sequencer);
	bpf_spin_unlock(&sequencer->lock);
	return true;
}
