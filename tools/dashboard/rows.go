package main

type row struct {
	title  string
	panels []panel
}

const byDirection = "{{direction}}"

// foldedRows has the shaper's insides.
func foldedRows() []row {
	return []row{
		{"Problems", []panel{
			problem("Bottleneck", "bottleneck_elsewhere", "If the line queues by itself, the rate is too high; aqmd status suggests one.", "in aqmd", "ELSEWHERE"),
			problem("CPU", "cpu_bound", "Whether the packet loop keeps up.", "enough", "TOO SLOW"),
			problem("Traffic", "bypassed", "Flow offload can send packets around aqmd.", "all seen", "BYPASSING"),
			problem("Detour", "losing_packets", "If packets vanish or multiply on their way through aqmd, it lets traffic pass unshaped.", "intact", "LOSING"),
			problem("Automatic rate", "blind", "Whether an automatic rate can see the line's queue under bulk traffic; aqmd status has the cure.", "not blind", "BLIND"),
			problem("Wi-Fi", "slow_inside", "Whether packets queue between the router and a device; aqmd status names it.", "quick", "SLOW"),
			problem("Loss", "lossy", "Whether the line loses packets of several remote hosts.", "none", "LOSSY"),
			problem("Queue", "overloaded", "Whether light flows wait behind one host's traffic; aqmd status names the host.", "in control", "OVERLOADED"),
		}},
		{"Automatic rate", []panel{
			graph("Rate and estimated capacity", "Needs an automatic rate. The estimate appears once the line has been full.", "bps", half,
				query{"8 * aqmd_auto_capacity_bytes_per_second", byDirection + " capacity"},
				query{"8 * aqmd_rate_bytes_per_second and aqmd_auto_capacity_bytes_per_second", byDirection + " rate"}),
			graph("Reason for the last change", "Needs an automatic rate. Without evidence the rate is never cut.", "bool_yes_no", half,
				query{"aqmd_auto_last_change == 1", byDirection + " {{reason}}"}, query{"1 - aqmd_auto_evidence", byDirection + " no evidence"}),
		}},
		{"Delay", []panel{
			delayHeatmap("upload"), delayHeatmap("download"),
			graph("Delay in aqmd", "The time that packets wait in the queue. Light flows wait far less than these.", "s", third,
				percentiles("aqmd_sojourn_seconds", "direction, ", byDirection+" ")...),
			graph("Queue beyond aqmd", "Measured on passing TCP, or by probes. It should stay within a few milliseconds under load.", "s", third,
				percentiles("aqmd_path_queue_seconds", "direction, ", byDirection+" ")...),
			graph("Round trip beyond aqmd", "To the remote hosts that the traffic goes to.", "s", third, percentiles("aqmd_path_rtt_seconds", "", "")...),
		}},
		{"Drops and marks", []panel{
			graph("Drops by reason", "Some drops are how a shaper works. Reasons that never occurred are left out.", "pps", third,
				query{"sum by (instance, direction, reason) (rate(aqmd_dropped_packets_total[]) and aqmd_dropped_packets_total > 0)", byDirection + " {{reason}}"}),
			graph("ECN marks", "Congestion signalled without a drop.", "pps", third, query{"rate(aqmd_marked_packets_total[])", byDirection}),
			graph("Backlog", "What is in the queue.", "bytes", third, query{"aqmd_queued_bytes", byDirection}),
		}},
		{"Classes and tins", []panel{
			graph("Throughput by class", "Needs classes.", "bps", third,
				query{"8 * rate(aqmd_class_sent_bytes_total[])", byDirection + " {{class}}"},
				query{"8 * aqmd_class_max_bytes_per_second", byDirection + " {{class}} max"}),
			graph("Delay by class", "Needs classes.", "s", third, percentiles("aqmd_class_sojourn_seconds", "direction, class, ", byDirection+" {{class}} ")...),
			graph("Throughput by tin", "Needs cake.", "bps", third, query{"8 * rate(aqmd_tin_sent_bytes_total[])", byDirection + " {{tin}}"},
				query{"8 * rate(aqmd_class_tin_sent_bytes_total[])", byDirection + " {{class}} {{tin}}"}),
		}},
		{"Controller", []panel{
			graph("Flows", "Needs cake, fq_codel or fq_pie.", "short", quarter, state("old_flows", "bulk"), state("new_flows", "sparse")),
			graph("Probability", "Needs pie, fq_pie, dualpi2 or red.", "percentunit", quarter, state("drop_probability", "drop"), state("max_probability", "max_p")),
			graph("RED's average queue", "Needs red or ared.", "bytes", quarter,
				state("average_queue_bytes", "average"), state("min_threshold_bytes", "min"), state("max_threshold_bytes", "max")),
			graph("CoDel's count", "Needs codel. Drops come at interval/√count.", "short", quarter, state("signals", "")),
		}},
		{"Daemon", []panel{
			graph("CPU", "In cores. A packet loop near 1 cannot keep up.", "percentunit", third,
				query{"rate(process_cpu_seconds_total[]) and on (instance) aqmd_info", "process"},
				query{"clamp_min(1 - rate(aqmd_loop_idle_seconds_total[]), 0)", byDirection + " loop busy"}),
			graph("Memory", "", "bytes", third,
				query{"process_resident_memory_bytes and on (instance) aqmd_info", "resident"}, query{"aqmd_buffer_bytes", byDirection + " buffers"}),
			graph("Lost at the device", "These should be zero.", "pps", third,
				query{"rate(aqmd_device_ring_drops_total[])", byDirection + " not read in time"},
				query{"rate(aqmd_device_write_errors_total[])", byDirection + " not written"}),
		}},
	}
}

func problem(title, kind, description, good, bad string) panel {
	return lamp(title, description, query{`aqmd_problem{kind="` + kind + `"}`, byDirection}, good, bad, 0)
}

// state queries a controller's variable, whether the discipline runs on the link or in a class.
func state(gauge, legend string) query {
	return query{"aqmd_qdisc_" + gauge + " or aqmd_class_qdisc_" + gauge, byDirection + " {{class}} " + legend}
}
