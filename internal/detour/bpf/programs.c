//go:build ignore

// aqmd's eBPF programs. After a change to this file or a header, run "make bpf".

#include <linux/if_packet.h>

#include "divert.h"
#include "return.h"
#include "sampler.h"

char licence_text[] SEC("license") = "MIT";

// aqmd_divert runs on the WAN's hook of a direction that is shaped.
// A download is sampled before its detour, and an upload after it.
SEC("tc")
int aqmd_divert(struct __sk_buff *skb)
{
	if (is_returning(skb)) {
		if (!finish_return(skb))
			return DROP;
		if (!settings.download)
			sample_upload(skb, (nanoseconds)bpf_ktime_get_ns());
		return CONTINUE;
	}
	// Such a copy of the host's own multicast never crosses the line.
	if (settings.download && skb->pkt_type == PACKET_LOOPBACK)
		return CONTINUE;

	nanoseconds now = (nanoseconds)bpf_ktime_get_ns();
	classification class = classify(skb, shortcut_is_open(now), now);

	if (class & EXEMPT)
		return CONTINUE;
	if (detour_would_break(skb))
		return police(skb, now);
	if (settings.download && sample_download(skb, now) == DROP)
		return DROP;
	if (enter_detour(now) && !take_shortcut(skb, class, now))
		return send_to_device(skb, class, now);
	if (!settings.download)
		sample_upload(skb, now);
	return CONTINUE;
}

// aqmd_watch runs on the WAN's hook of a direction that is left alone.
SEC("tc")
int aqmd_watch(struct __sk_buff *skb)
{
	nanoseconds now = (nanoseconds)bpf_ktime_get_ns();

	if (classify(skb, false, now) & EXEMPT)
		return CONTINUE;
	if (settings.download)
		return sample_download(skb, now);
	sample_upload(skb, now);
	return CONTINUE;
}

// aqmd_return runs on the frames that the port writes to the device.
SEC("tc")
int aqmd_return(struct __sk_buff *skb)
{
	return send_to_wan(skb);
}

// aqmd_guard runs on the frames that are sent to the device, and drops those without a sequence number.
// What the host itself sends there, such as multicast reports or a network manager's DHCP, would leak onto the WAN.
SEC("tc")
int aqmd_guard(struct __sk_buff *skb)
{
	return skb->vlan_present ? CONTINUE : DROP;
}

// aqmd_clock is never attached. It is run on a blank frame, and writes the kernel's time at its start.
SEC("tc")
int aqmd_clock(struct __sk_buff *skb)
{
	u64 now = bpf_ktime_get_ns();

	bpf_skb_store_bytes(skb, 0, &now, sizeof(now), 0);
	return CONTINUE;
}

// Nothing loads these. They put into the objects what a test holds Go's view against.
enum port_constants port_constants SEC(".data.described");
enum observer_constants observer_constants SEC(".data.described");
struct sample sample SEC(".data.described");
