// The memory and the maps that both directions share. observer.go has Go's view of them.
#pragma once

#include "common.h"

enum observer_constants {
	// The least time between two samples of a flow: one tick of a TCP timestamp clock.
	FLOW_GAP = MILLISECOND,
	// How many flows are told apart for that. A home has fewer that are busy at once.
	FLOW_SLOTS = 64,
	// An IP packet of this length is a reflector's ping. It is odd, as a bare acknowledgement never is.
	PROBE_LENGTH = 77,
	// Ethernet, two VLAN tags, PPPoE, IPv6 and a TCP header with all its options.
	SAMPLE_BYTES = 136,
	// These hold 50 ms of samples at their highest rate in both directions.
	RING_BYTES = 256 << 10,
	// How long downloads keep a mark that the uploads no longer have. It outlasts the pauses between the packets of a call.
	MARK_HOLD = 250 * MILLISECOND,
	// The start of an exempt prefix, which tells IPv4 from IPv6.
	VERSION_BITS = 32,
	// How far into a connection its name is looked for.
	GREETING_SPAN = 8 << 10,
	// That, and the headers of IPv6 and TCP.
	GREETING_BYTES = GREETING_SPAN + 104,
	// These hold the greetings of 400 connections.
	GREETING_RING_BYTES = 1 << 20,
};

// One direction's limits on sampling. Each is the time before which it takes no sample.
struct sample_limits {
	nanoseconds any;
	nanoseconds probe;
	nanoseconds flow[FLOW_SLOTS];
};

// What the answers to aqmd's probes are known by.
struct answer_pattern {
	// The pattern matches nothing while this is 0.
	__be16 port;
	__be16 cookie;
	// Where the IP header begins.
	u32 ip_at;
};

struct observer {
	struct answer_pattern answers;
	// These spare the programs the lookups that could find nothing.
	u32 any_exempt;
	u32 any_marked;
	u32 wants_greetings;
	u8 padding[44];
	// The upload's, and the download's.
	struct sample_limits limits[2];
};

struct observer observer SEC(".data.observer");

// The start of a frame, as it passed the WAN.
struct sample {
	nanoseconds time;
	u32 length;
	struct vlan_tag vlan;
	bool download;
	bool raw_ip;
	// The reader moves the frame's start here, to put its VLAN tag back.
	u8 headroom[6];
	u8 start[SAMPLE_BYTES];
};

struct sample_ring {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, RING_BYTES);
};

// The ring lies in an array, so that the reader can replace it.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, 1);
	__type(key, u32);
	__array(values, struct sample_ring);
} aqmd_rings SEC(".maps");

// An IP packet that may tell a site's name. Its record ends where the packet does.
struct greeting {
	bool download;
	u8 padding[7];
	u8 packet[GREETING_BYTES];
};

struct greeting_ring {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, GREETING_RING_BYTES);
};

// This has a ring only while names are wanted.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, 1);
	__type(key, u32);
	__array(values, struct greeting_ring);
} aqmd_greetings SEC(".maps");

// An IPv4 address takes the first word, and the others are 0.
struct address {
	__be32 words[4];
};

// The key of the exempt prefixes.
struct remote_prefix {
	u32 bits;
	u32 version;
	struct address address;
};

// This is the same for an upload and the downloads that answer it.
struct connection {
	struct remote_prefix remote;
	struct address local;
	__be16 remote_port;
	__be16 local_port;
	// 0 for a packet that is of no single connection.
	u32 protocol;
};

// The DSCPs of a connection's uploads. Some programs mix them, as for sound and pictures. The downloads
// would then change tins all the time, and overtake each other. So they keep the held mark until
// it has not been seen for MARK_HOLD, and only then take the latest.
struct connection_marks {
	nanoseconds held_until;
	u32 held;
	u32 latest;
};

// Only connections with a DSCP are here. The one unused longest makes room.
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 4096);
	__type(key, struct connection);
	__type(value, struct connection_marks);
} aqmd_marks SEC(".maps");

// This has room for 256 ranges, each of the most prefixes that a range can need.
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(max_entries, 1 << 16);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct remote_prefix);
	__type(value, bool);
} aqmd_exempt SEC(".maps");

struct exempt_counters {
	s64 packets;
	s64 bytes;
};

// The key is 0 for the upload, and 1 for the download.
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 2);
	__type(key, u32);
	__type(value, struct exempt_counters);
} aqmd_exempted SEC(".maps");
