package main

import "github.com/grafana/grafana-foundation-sdk/go/dashboard"

const (
	// alive leaves out a daemon that is dead, whose last counts a rate would go on showing for a while.
	alive    = " and on (instance) aqmd_info"
	callLoss = "rate(aqmd_call_lost_packets_total[]) / clamp_min(rate(aqmd_call_packets_total[]), 1)"
	// callsSuffer has the thresholds of aqmd why.
	callsSuffer = "max by (instance) (aqmd_problem{kind=~\"call_squeezed|line_down\"} or aqmd_call_jitter_seconds >= bool 0.03)" +
		" + max by (instance) (" + callLoss + " >= bool 0.005) > bool 0"
)

// meanDelay queries a histogram's mean, in the direction where that is longer.
func meanDelay(histogram string) string {
	return "max by (instance) (rate(" + histogram + "_sum[]) / (rate(" + histogram + "_count[]) > 0))" + alive
}

// openRows has what a household asks.
func openRows() []row {
	inside := query{"aqmd_inside_delay_seconds", "inside the home"}
	here := query{meanDelay("aqmd_sojourn_seconds"), "in aqmd"}
	beyond := query{meanDelay("aqmd_path_queue_seconds"), "on the line"}
	return []row{
		{"Is it up, how are calls, and where is the delay?", []panel{
			lamp("aqmd", "Whether it answers. Without it the line is up, but not shaped.", query{"up", "aqmd"}, "running", "DOWN", 1),
			lamp("Line", "Down while the WAN has no carrier, or nothing comes back.",
				query{`max by (instance) (aqmd_problem{kind="line_down"})`, "line"}, "up", "DOWN", 0),
			lamp("Shaping", "Whether packets are being steered through aqmd.", query{"aqmd_shaping", byDirection}, "yes", "NO", 1),
			tile("Calls", "How many there are.", query{"aqmd_calls", "calls"}, "no data", dashboard.Threshold{Value: new(0.0), Color: "blue"}),
			lamp("Call quality", "Whether any call loses packets, arrives unevenly or waits in aqmd.", query{callsSuffer, "calls"}, "good", "POOR", 0),
			delayTile("Delay inside", "Between the router and the slowest device, as in its Wi-Fi. Only TCP traffic shows it.", inside),
			delayTile("Delay in aqmd", "The mean of all packets. Calls and games wait far less.", here),
			delayTile("Delay on the line", "The queue in the modem or at the provider. Only TCP traffic and probes show it.", beyond),
			graph("Where the delay is", "A gap means that no traffic showed it.", "s", third, inside, here, beyond),
			graph("Calls' loss", "What has not reached aqmd: of an upload inside the home, and of a download beyond it.", "percentunit", third,
				query{callLoss, byDirection}),
			graph("Calls' jitter", "How unevenly the worst call reaches aqmd. People notice from about 30 ms.", "s", third,
				query{"aqmd_call_jitter_seconds", byDirection}),
		}},
		{"Devices", []panel{
			graph("Traffic by device", "Without device_metrics = true, it shows the whole home.", "bps", half, query{
				"8 * (rate(aqmd_host_bytes_total[]) or rate(aqmd_sent_bytes_total[]) unless on (instance) aqmd_host_bytes_total)", "{{device}} " + byDirection,
			}),
			graph("Delay inside, by device", "Without device_metrics = true, it shows the slowest.", "s", half, query{
				"aqmd_host_inside_delay_seconds or aqmd_inside_delay_seconds unless on (instance) aqmd_host_inside_delay_seconds", "{{device}}",
			}),
		}},
		{"Volume", []panel{
			throughput("upload"), throughput("download"),
			graph("This month, and quotas", "What the line has carried, and what each class with a quota has used in its period.", "decbytes", third,
				query{"aqmd_month_bytes or aqmd_quota_used_bytes", byDirection + "{{class}}"}),
		}},
		{"Outages and trouble", []panel{
			graph("Outages", "The share of the time for which the line was down.", "percentunit", third,
				query{`rate(aqmd_trouble_seconds_total{cause="line_down"}[])`, "line down"}),
			graph("Loss beyond aqmd", "Of TCP and calls. aqmd's own drops do not count.", "percentunit", third,
				query{"rate(aqmd_path_lost_packets_total[]) / clamp_min(rate(aqmd_path_packets_total[]), 1)", byDirection}),
			graph("Where the trouble was", "The share of the time with trouble at each place; aqmd why has the evidence.", "percentunit", third,
				query{`rate(aqmd_trouble_seconds_total{cause!="line_down"}[])`, "{{cause}}"}),
		}},
	}
}

// throughput leaves out an automatic rate that has not found the line yet, since it starts far above it.
func throughput(direction string) panel {
	only := `{direction="` + direction + `"}`
	rate := "8 * aqmd_rate_bytes_per_second" + only + " < +Inf unless (aqmd_auto_evidence unless aqmd_auto_capacity_bytes_per_second)"
	return graph("Throughput against rate: "+direction, "Both as the line counts them, framing included.", "bps", third,
		query{"8 * rate(aqmd_wire_bytes_total" + only + "[])", "throughput"}, query{rate, "rate"})
}
