package metrics

import (
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"aqmd/qdisc"
)

type family struct {
	name, help string
	labels     []string
	desc       *prometheus.Desc
	kind       prometheus.ValueType
}

// families is every metric, in the order of declaration.
var families []*family

// scope declares metrics that share a prefix and their first labels.
type scope struct {
	prefix string
	labels []string
}

func (s scope) declare(kind prometheus.ValueType, name, help string, labels []string) *family {
	f := &family{name: s.prefix + name, help: help, labels: slices.Concat(s.labels, labels), kind: kind}
	f.desc = prometheus.NewDesc(f.name, help+".", f.labels, nil)
	families = append(families, f)
	return f
}

func (s scope) gauge(name, help string, labels ...string) *family {
	return s.declare(prometheus.GaugeValue, name, help, labels)
}

func (s scope) counter(name, help string, labels ...string) *family {
	return s.declare(prometheus.CounterValue, name+"_total", help, labels)
}

func (s scope) histogram(name, help string) *family {
	return s.declare(prometheus.UntypedValue, name, help, nil)
}

var (
	perDaemon    = scope{prefix: "aqmd_"}
	perDirection = scope{prefix: "aqmd_", labels: []string{"direction"}}

	info = perDaemon.gauge("info", "Always 1; the labels give the version and the WAN interface", "version", "wan")

	reloads     = perDaemon.counter("config_reloads", "Reloads of the settings file", "result")
	reloadOK    = perDaemon.gauge("config_last_reload_successful", "0 from a reload that failed until one succeeds")
	reloadError = perDaemon.gauge("config_last_reload_error", "Present while the last reload has failed; the label says where", "error")

	shaping     = perDirection.gauge("shaping", "1 while packets are being steered through aqmd")
	rate        = perDirection.gauge("rate_bytes_per_second", "The rate in force")
	wireBytes   = perDirection.counter("wire_bytes", "Bytes sent as the line counts them, framing included")
	buffers     = perDirection.gauge("buffer_bytes", "The memory behind queued and delayed packets")
	reads       = perDirection.counter("device_reads", "Frames read from the device; with offloads one may hold many packets")
	writes      = perDirection.counter("device_writes", "Frames written to the device")
	exempt      = perDirection.counter("exempt_bytes", "Bytes to or from exempt addresses, which pass by the queue")
	shortcuts   = perDirection.counter("shortcut_packets", "Packets that the kernel sent on by itself, since they would not have waited")
	writeErrors = perDirection.counter("device_write_errors", "Packets that the device refused")
	ringDrops   = perDirection.counter("device_ring_drops", "Frames that the kernel dropped because aqmd did not read them in time")

	asleep = perDirection.counter("loop_idle_seconds", "The time that the packet loop had nothing to do")

	problem   = perDirection.gauge("problem", "1 while the problem holds", "kind")
	pathRTT   = perDaemon.histogram("path_rtt_seconds", "Round trips beyond the shaper, measured on the traffic")
	pathQueue = perDirection.histogram("path_queue_seconds", "The queueing beyond the shaper that the remote hosts agree on")

	autoCapacity = perDirection.gauge("auto_capacity_bytes_per_second", "The automatic rate's estimate of the line, once a queue has shown it")
	autoLimit    = perDirection.gauge("auto_limit_bytes_per_second", "The ends of the automatic rate's range", "end")
	autoEvidence = perDirection.gauge("auto_evidence", "0 while the automatic rate does not know the path's delay")
	autoReason   = perDirection.gauge("auto_last_change", "1 for the reason of the automatic rate's last change", "reason")
	autoChanges  = perDirection.counter("auto_changes", "Runs of changes to the automatic rate for one reason", "reason")

	linkQueue = declareQueue(perDirection)

	perClass   = scope{prefix: "aqmd_class_", labels: []string{"direction", "class"}}
	classMin   = perClass.gauge("min_bytes_per_second", "The rate that the class is guaranteed")
	classMax   = perClass.gauge("max_bytes_per_second", "The rate that the class is capped at")
	classQueue = declareQueue(perClass)
)

// queueFamilies is the metrics of one queue.
type queueFamilies struct {
	discipline, events               *family
	received, receivedBytes          *family
	enqueued, dequeued               *family
	sent, sentBytes, marked, dropped *family
	queued, queuedBytes, sojourn     *family
	state                            map[qdisc.Gauge]*family
	tin                              tinFamilies
}

// tinFamilies is the metrics of one of cake's tins.
type tinFamilies struct {
	threshold, target, interval  *family
	sent, sentBytes, queuedBytes *family
	dropped, droppedACKs, marked *family
	delay, flows, lookups        *family
}

func declareTin(s scope) tinFamilies {
	return tinFamilies{
		threshold:   s.gauge("threshold_bytes_per_second", "The rate up to which the tin has priority"),
		target:      s.gauge("target_seconds", "The tin's target delay"),
		interval:    s.gauge("interval_seconds", "The tin's interval"),
		sent:        s.counter("sent_packets", "Packets sent from the tin"),
		sentBytes:   s.counter("sent_bytes", "Bytes sent from the tin"),
		queuedBytes: s.gauge("queued_bytes", "Bytes in the tin"),
		dropped:     s.counter("dropped_packets", "Packets dropped from the tin, other than by the ACK filter"),
		droppedACKs: s.counter("filtered_acks", "Packets that the ACK filter removed from the tin"),
		marked:      s.counter("marked_packets", "Packets sent from the tin with an ECN congestion mark"),
		delay:       s.gauge("delay_seconds", "Moving averages of the tin's queueing delay", "statistic"),
		flows:       s.gauge("flows", "Flows in the tin", "state"),
		lookups:     s.counter("way_lookups", "Lookups in the tin's flow table that did not end at the home bucket", "result"),
	}
}

func declareQueue(s scope) queueFamilies {
	f := queueFamilies{
		discipline:    s.gauge("qdisc_info", "Always 1; the label names the discipline that runs", "qdisc"),
		received:      s.counter("received_packets", "Packets offered to the queue"),
		receivedBytes: s.counter("received_bytes", "Bytes offered to the queue"),
		enqueued:      s.counter("enqueued_packets", "Packets that the queue accepted"),
		dequeued:      s.counter("dequeued_packets", "Packets that left the queue, sent or dropped"),
		sent:          s.counter("sent_packets", "Packets sent"),
		sentBytes:     s.counter("sent_bytes", "Bytes sent"),
		marked:        s.counter("marked_packets", "Packets sent with an ECN congestion mark"),
		dropped:       s.counter("dropped_packets", "Packets dropped", "stage", "reason"),
		queued:        s.gauge("queued_packets", "Packets in the queue"),
		queuedBytes:   s.gauge("queued_bytes", "Bytes in the queue"),
		sojourn:       s.histogram("sojourn_seconds", "The time that sent packets spent queued"),
		events:        s.counter("qdisc_events", "The discipline's own counters", "event"),
		state:         map[qdisc.Gauge]*family{},
		tin:           declareTin(scope{prefix: s.prefix + "tin_", labels: append(slices.Clone(s.labels), "tin")}),
	}
	for _, g := range qdisc.Gauges() {
		f.state[g] = s.gauge("qdisc_"+g.String(), g.Help())
	}
	return f
}
