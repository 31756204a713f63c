// Finds exempt packets, and gives each download the DSCP of its connection's uploads.
#pragma once

#include "connection.h"

// A classification has a download's rightful DSCP in its low byte, and these flags above.
typedef u64 classification;

enum {
	// The download came with another DSCP, or was not looked at.
	DSCP_DIFFERS = 1 << 8,
	EXEMPT = 1 << 9,
};

INLINE u8 upload_dscp_of(classification class)
{
	return class & 0xff;
}

INLINE void count_exempt(const struct __sk_buff *skb)
{
	struct exempt_counters *counters = array_entry(&aqmd_exempted, settings.download);

	if (!counters)
		return;
	counters->packets += 1 + extra_segments(skb);
	counters->bytes += skb->len;
}

INLINE void hold_mark(struct connection_marks *marks, u32 dscp, nanoseconds now)
{
	marks->held = dscp;
	marks->held_until = now + MARK_HOLD;
}

// remember_mark notes an upload's DSCP. Only one other than 0 makes a new entry.
INLINE void remember_mark(struct parsed_packet *packet, nanoseconds now)
{
	if (!packet->connection.protocol || (!packet->dscp && !observer.any_marked))
		return;

	struct connection_marks *marks = bpf_map_lookup_elem(&aqmd_marks, &packet->connection);
	u32 dscp = packet->dscp;

	if (marks) {
		marks->latest = dscp;
		if (marks->held == dscp || now >= marks->held_until)
			hold_mark(marks, dscp, now);
		return;
	}
	if (!dscp)
		return;
	packet->marks.latest = dscp;
	hold_mark(&packet->marks, dscp, now);
	observer.any_marked = true;
	bpf_map_update_elem(&aqmd_marks, &packet->connection, &packet->marks, BPF_ANY);
}

// recall_mark returns the DSCP that a download should have.
INLINE u32 recall_mark(const struct parsed_packet *packet, nanoseconds now)
{
	if (!observer.any_marked)
		return 0;

	const struct connection_marks *marks = bpf_map_lookup_elem(&aqmd_marks, &packet->connection);

	if (!marks)
		return 0;

	// Both are read, since Linux 6.1 refuses a choice between two addresses without CAP_PERFMON.
	u32 held = ONCE(marks->held);
	u32 latest = ONCE(marks->latest);

	return now < ONCE(marks->held_until) ? held : latest;
}

// classify is told whether anyone will ask for DSCP_DIFFERS, which on a full line nobody does.
INLINE classification classify(const struct __sk_buff *skb, bool compare_dscp, nanoseconds now)
{
	if (!settings.observed)
		return 0;
	if (settings.download && !compare_dscp && !observer.any_exempt && !observer.any_marked)
		return DSCP_DIFFERS;

	struct parsed_packet *packet = array_entry(&aqmd_parsed, 0);

	if (!packet || !parse(skb, packet))
		return 0;
	if (observer.any_exempt && bpf_map_lookup_elem(&aqmd_exempt, &packet->connection.remote)) {
		count_exempt(skb);
		return EXEMPT;
	}
	if (!settings.download) {
		remember_mark(packet, now);
		return 0;
	}

	u32 dscp = recall_mark(packet, now);

	return dscp == packet->dscp ? dscp : dscp | DSCP_DIFFERS;
}
