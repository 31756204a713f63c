// Copies the headers of a bounded sample of frames to the observer's ring.
#pragma once

#include "answers.h"
#include "greetings.h"

enum {
	// The least time between two looks at a direction. It bounds the cost at any packet rate.
	SAMPLE_GAP = 62 * MICROSECOND,
	// How many reflectors' pings in a row are sampled: one for each reflector, and to spare.
	PROBE_BURST = 32,
};

// write_sample does nothing if the ring is full.
INLINE void write_sample(const struct __sk_buff *skb, nanoseconds now)
{
	void *ring = array_entry(&aqmd_rings, 0);

	if (!ring)
		return;

	struct sample *sample = bpf_ringbuf_reserve(ring, sizeof(*sample), 0);

	if (!sample)
		return;
	sample->time = now;
	sample->length = skb->len;
	sample->download = settings.download;
	sample->raw_ip = settings.raw_ip;
	save_vlan_tag(skb, &sample->vlan);
	load_start(skb, sample->start, sizeof(sample->start));
	bpf_ringbuf_submit(sample, BPF_RB_NO_WAKEUP);
}

// take_turn reports whether a limit's time has come, and then moves it on.
INLINE bool take_turn(nanoseconds *limit, nanoseconds gap, nanoseconds now)
{
	if (now < *limit)
		return false;
	*limit = now + gap;
	return true;
}

INLINE bool sample_is_due(struct __sk_buff *skb, struct sample_limits *limits, nanoseconds now)
{
	if (skb->len == link_header_len() + PROBE_LENGTH && now >= limits->probe) {
		limits->probe = later_of(limits->probe, now - (nanoseconds)PROBE_BURST * FLOW_GAP) + FLOW_GAP;
		return true;
	}
	if (!take_turn(&limits->any, SAMPLE_GAP, now))
		return false;
	return take_turn(&limits->flow[bpf_get_hash_recalc(skb) % FLOW_SLOTS], FLOW_GAP, now);
}

INLINE void sample_upload(struct __sk_buff *skb, nanoseconds now)
{
	copy_greeting(skb);
	if (settings.observed && sample_is_due(skb, &observer.limits[0], now))
		write_sample(skb, now);
}

// sample_download returns DROP for the answer to a probe, which no host in the home expects.
INLINE int sample_download(struct __sk_buff *skb, nanoseconds now)
{
	if (!settings.observed)
		return CONTINUE;
	if (is_answer(skb)) {
		write_sample(skb, now);
		return DROP;
	}
	copy_greeting(skb);
	if (sample_is_due(skb, &observer.limits[1], now))
		write_sample(skb, now);
	return CONTINUE;
}
