// The memory and the maps of one port. shared.go has Go's view of them.
//
// A device carries only a frame's bytes. The frame's metadata waits in a slot here,
// and the frame carries a sequence number that names the slot.
#pragma once

#include "common.h"

enum port_constants {
	// Twice the device's ring, so that the ring is what overflows first.
	ARRIVAL_SLOTS = 4096,
	// How far the sequence numbers may run ahead of the reader. The margin is for
	// frames that two CPUs have queued in another order than they were numbered.
	ARRIVAL_WINDOW = ARRIVAL_SLOTS - 256,
	// These cover the kernel's backlog of 1000 frames. Without receive packet
	// steering on the device one would do, since a write runs the return program at once.
	DEPARTURE_SLOTS = 2048,
	// A written frame has its sequence number in place of the end of the source MAC address.
	DEPARTURE_SEQ_AT = 10,
	// These last 30 ms at 100 Mbit/s. When all are taken, the next frame takes the detour and wakes the reader.
	RECEIPT_SLOTS = 256,
	// Ethernet, two VLAN tags, PPPoE, IPv6 and a TCP header without its options.
	RECEIPT_BYTES = 96,
	// A frame below this length may be a game's, a ping or a question to DNS. Bulk data comes in larger ones.
	SMALL_FRAME = 1000,

	// A permit's key has the latest sequence number in its low bits, then this bit, then the count of returned frames.
	KEY_VALID = 1 << 16,
	KEY_RETURNED_SHIFT = 17,

	// A departure's stamp has the round in its lowest bit. Above that is the packet type plus 1, or 0 to leave the type alone.
	STAMP_MASK = 0xf,
	STAMP_TYPE_SHIFT = 1,

	// The byte of an IP header that mask_stale_offset replaces, and a bit that no such byte has.
	MASKED_AT = 12,
	MASKED_FLAG = 0x80,
};

// The metadata of a frame on its way to the port.
struct arrival {
	u32 mark;
	u32 priority;
	u32 hash;
	// The low bits of the kernel's clock.
	u32 time;
	// The frame's length as it went to the device, without tags.
	u32 length;
	struct vlan_tag vlan;
	u8 packet_type;
	u8 round;
	bool local;
	// Set if an Ethernet frame was given a second header.
	bool padded;
	// 0, or MASKED_FLAG and the byte that mask_stale_offset replaced.
	u8 masked;
	u8 upload_dscp;
};

// The metadata of a frame that the port has written.
struct departure {
	u32 mark;
	u32 priority;
	u32 hash;
	// The frame's own bytes where its sequence number stands.
	u8 displaced[2];
	u8 stamp;
	// Set if the kernel must look up the frame's route again.
	bool routed;
};

// The terms on which frames may take the shortcut.
struct permit {
	// 0 for no permit.
	u32 key;
	u32 receipts_taken;
	nanoseconds until;
	// When the link's tokens reach zero, and how many nanoseconds it saves up beyond that.
	nanoseconds free_at;
	u32 credit;
	u32 time_per_kib;
	// A frame costs its length plus the overhead, and no less than the least size.
	u32 overhead;
	u32 least_size;
	// Set if a download whose DSCP must change has to take the detour.
	u32 own_marks;
	u8 padding[20];
};

// What is noted of a frame that takes the shortcut.
struct receipt {
	nanoseconds time;
	u32 length;
	u32 mark;
	u32 priority;
	u32 hash;
	struct vlan_tag vlan;
	bool local;
	u8 upload_dscp;
	u8 padding[2];
	u8 start[RECEIPT_BYTES];
};

// What different CPUs write lies in different cache lines, of 64 bytes.
struct shared {
	// Frames take the detour until this time.
	nanoseconds lease;
	// 0 or 1: the set of counters that a frame goes in.
	u32 round;
	// While budgeted is set, only budget more frames take the detour.
	u32 budgeted;
	s32 budget;
	// The rate of the frames that cannot take the detour, or 0 for no limit, and when the line is next free for them.
	u32 police_time_per_kib;
	nanoseconds police_free_at;
	// Set if receive packet steering is on for the device, as of the latest frame that was written.
	u32 steered;
	u8 padding1[28];

	// Copies of the sequencer's counts.
	u32 latest;
	u32 returned;
	u32 receipts_written;
	// Set by each small frame that takes the detour, and cleared by the port.
	u32 small_arrived;
	// Set while the port sleeps through large frames. The next small one wakes it, and clears this.
	u32 wake_wanted;
	u8 padding2[44];

	// The sequence number up to which the port has read.
	u32 consumed;
	u8 padding3[60];

	struct permit permit;
	struct receipt receipts[RECEIPT_SLOTS];
	struct arrival arrivals[ARRIVAL_SLOTS];
	struct departure departures[DEPARTURE_SLOTS];
};

// This is the only variable in .bss, which the port maps into its memory.
struct shared shared;

// What the CPUs must agree on. It has a lock, because not every processor's JIT has atomic
// instructions. A map with a lock cannot be mapped into memory, so the port sees copies.
struct sequencer {
	struct bpf_spin_lock lock;
	// The sequence number of the latest arrival.
	u32 latest;
	// These count the frames that have come back from the port, and those that have taken the shortcut.
	u32 returned;
	u32 receipts_written;
	// When the frames that took the shortcut have been paid for.
	nanoseconds free_at;
};

// It is no global variable, since older kernels such as 6.1 take no lock in one.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct sequencer);
} aqmd_sequencer SEC(".maps");

// The kernel's side of the audit.
struct counters {
	u32 diverted;
	// How many more frames the kernel can cut those into.
	u32 extra_segments;
	// Frames that found no free slot.
	u32 overflowed;
	u32 returned;
};

// The key is the round.
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 2);
	__type(key, u32);
	__type(value, struct counters);
} aqmd_counters SEC(".maps");

// The device's index. The kernel takes a device out of such a map when it vanishes.
struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP);
	__uint(max_entries, 1);
	__uint(key_size, sizeof(u32));
	__uint(value_size, sizeof(u32));
} aqmd_device SEC(".maps");

// A record in this ring wakes the port. The device itself would wake it for every frame.
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	// The least that a kernel with pages of any size takes.
	__uint(max_entries, 64 << 10);
} aqmd_wakeups SEC(".maps");

// A receipt is filled in here first, since a program may call no helper while it holds a lock.
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct receipt);
} aqmd_drafts SEC(".maps");
