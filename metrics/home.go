package metrics

import (
	"aqmd/internal/quality"
	"aqmd/packet"
)

var (
	pathPackets = perDirection.counter("path_packets", "Packets of TCP and of calls whose loss beyond aqmd would show")
	pathLost    = perDirection.counter("path_lost_packets", "Those of them that were lost beyond aqmd")
	insideDelay = perDaemon.gauge("inside_delay_seconds", "The longest queue between the router and a device; absent while nothing shows one")
	troubled    = perDaemon.counter("trouble_seconds", "The time with trouble at each place", "cause")

	calls       = perDaemon.gauge("calls", "Calls that carry sound or pictures")
	callPackets = perDirection.counter("call_packets", "Packets that calls have numbered")
	callLost    = perDirection.counter("call_lost_packets", "Those of them that did not reach aqmd")
	callJitter  = perDirection.gauge("call_jitter_seconds", "How unevenly the worst call reaches aqmd")

	monthBytes = perDirection.gauge("month_bytes", "What the line has carried this month")
	quota      = perDaemon.gauge("quota_bytes", "The class's quota", "class")
	quotaUsed  = perDaemon.gauge("quota_used_bytes", "What the class has used of it", "class")
	unsaved    = perDaemon.gauge("history_unsaved", "1 while the history cannot be written to its folder")

	hostBytes = perDaemon.counter("host_bytes", "A device's traffic, with device_metrics", "device", "direction")
	hostDelay = perDaemon.gauge("host_inside_delay_seconds", "The queue between the router and a device, with device_metrics", "device")
)

func (s sink) home(h *Home) {
	s.put(calls, float64(h.Calls))
	s.flag(unsaved, h.Unsaved)
	if h.Timed {
		s.put(insideDelay, h.Inside.Seconds())
	}
	for _, place := range quality.Places() {
		s.with(string(place)).put(troubled, h.Troubled[place].Seconds())
	}
	for _, d := range packet.Directions {
		s.with(d.String()).homeDirection(h, d)
	}
	for _, q := range h.Quotas {
		s.with(q.Class).put(quota, float64(q.Volume))
		s.with(q.Class).put(quotaUsed, float64(q.Used))
	}
	for _, device := range h.Devices {
		for _, d := range packet.Directions {
			s.with(device.Name, d.String()).put(hostBytes, float64(device.Bytes[d]))
		}
		if device.Timed {
			s.with(device.Name).put(hostDelay, device.Inside.Seconds())
		}
	}
}

func (s sink) homeDirection(h *Home, d packet.Direction) {
	s.put(pathPackets, float64(h.Loss[d].Packets))
	s.put(pathLost, float64(h.Loss[d].Lost))
	s.put(callPackets, float64(h.CallLoss[d].Packets))
	s.put(callLost, float64(h.CallLoss[d].Lost))
	s.put(callJitter, h.Jitter[d].Seconds())
	if !h.MonthStart.IsZero() {
		s.put(monthBytes, float64(h.Month[d]))
	}
}
