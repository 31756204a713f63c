// Package metrics exports snapshots of a shaper to Prometheus.
package metrics

import (
	"errors"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"aqmd/internal/autorate"
	"aqmd/internal/health"
	"aqmd/qdisc"
	"aqmd/units"
)

// Collector is a prometheus.Collector. Each scrape is made from one snapshot,
// taken before any byte is written, so a slow scraper holds up nothing.
type Collector struct {
	snapshot func() (Snapshot, error)
}

// NewCollector returns a collector that calls snapshot once for each scrape.
// If snapshot is nil, each scrape fails with an error that says so.
func NewCollector(snapshot func() (Snapshot, error)) *Collector {
	return &Collector{snapshot: snapshot}
}

// Describe implements prometheus.Collector.
func (c *Collector) Describe(out chan<- *prometheus.Desc) {
	for _, f := range families {
		out <- f.desc
	}
}

// Collect implements prometheus.Collector.
func (c *Collector) Collect(out chan<- prometheus.Metric) {
	if c.snapshot == nil {
		out <- prometheus.NewInvalidMetric(shaping.desc, errors.New("the collector has no snapshot function: pass one to NewCollector"))
		return
	}
	s, err := c.snapshot()
	if err != nil {
		out <- prometheus.NewInvalidMetric(shaping.desc, err)
		return
	}
	daemon := sink{out: out}
	daemon.with(s.Version, s.WAN).put(info, 1)
	daemon.with("success").put(reloads, float64(s.Reloads.Succeeded))
	daemon.with("failure").put(reloads, float64(s.Reloads.Failed))
	daemon.flag(reloadOK, s.Reloads.Error == "")
	if s.Reloads.Error != "" {
		daemon.with(strings.ToValidUTF8(s.Reloads.Error, "?")).put(reloadError, 1)
	}
	daemon.histogram(pathRTT, &s.PathRTT)
	if s.Home != nil {
		daemon.home(s.Home)
	}
	for i := range s.Directions {
		d := &s.Directions[i]
		daemon.with(d.Direction.String()).direction(d)
	}
}

// sink emits metrics that share their first labels.
type sink struct {
	out    chan<- prometheus.Metric
	labels []string
}

func (s sink) with(labels ...string) sink {
	all := slices.Clone(s.labels)
	for _, label := range labels {
		// One label that is not UTF-8, as an interface's name can be, would fail the whole scrape.
		all = append(all, strings.ToValidUTF8(label, "\uFFFD"))
	}
	return sink{out: s.out, labels: all}
}

func (s sink) emit(f *family, metric prometheus.Metric, err error) {
	if err != nil {
		metric = prometheus.NewInvalidMetric(f.desc, err)
	}
	s.out <- metric
}

func (s sink) put(f *family, value float64) {
	metric, err := prometheus.NewConstMetric(f.desc, f.kind, value, s.labels...)
	s.emit(f, metric, err)
}

func (s sink) flag(f *family, on bool) {
	if on {
		s.put(f, 1)
	} else {
		s.put(f, 0)
	}
}

func (s sink) histogram(f *family, h *qdisc.Histogram) {
	buckets := map[float64]uint64{}
	below := uint64(0)
	for i, bound := range units.BucketBounds() {
		below += h.Counts[i]
		buckets[bound.Seconds()] = below
	}
	metric, err := prometheus.NewConstHistogram(f.desc, h.Count(), h.Seconds(), buckets, s.labels...)
	s.emit(f, metric, err)
}

func (s sink) direction(d *Direction) {
	s.flag(shaping, d.Shaping)
	s.put(rate, d.Rate.BytesPerSecond())
	s.put(wireBytes, float64(d.SentWire))
	s.put(buffers, float64(d.Buffers))
	s.put(reads, float64(d.Reads))
	s.put(writes, float64(d.Writes))
	s.put(exempt, float64(d.Exempt.Bytes))
	s.put(shortcuts, float64(d.Shortcuts))
	s.put(writeErrors, float64(d.WriteErrors))
	s.put(ringDrops, float64(d.RingDrops))
	s.put(asleep, d.Asleep.Seconds())
	s.histogram(pathQueue, &d.PathQueue)
	for _, kind := range health.ProblemKinds() {
		s.with(string(kind)).flag(problem, slices.ContainsFunc(d.Problems, func(p Problem) bool { return p.Kind == kind }))
	}
	if d.Auto != nil {
		s.auto(d.Auto)
	}
	s.queue(&linkQueue, &d.Stats)
	for i := range d.Classes {
		c := &d.Classes[i]
		class := s.with(c.Class)
		class.queue(&classQueue, &c.Stats)
		if c.Min != 0 {
			class.put(classMin, c.Min.BytesPerSecond())
		}
		if c.Max != 0 {
			class.put(classMax, c.Max.BytesPerSecond())
		}
	}
}

func (s sink) auto(a *Auto) {
	if a.Capacity != 0 {
		s.put(autoCapacity, a.Capacity.BytesPerSecond())
	}
	s.with("min").put(autoLimit, a.Min.BytesPerSecond())
	s.with("max").put(autoLimit, a.Max.BytesPerSecond())
	s.flag(autoEvidence, a.Evidence)
	for reason := range autorate.Reasons {
		s.with(reason.String()).flag(autoReason, reason == a.Reason)
		s.with(reason.String()).put(autoChanges, float64(a.Changes[reason]))
	}
}

func (s sink) tin(f *tinFamilies, t *qdisc.Tin) {
	s.put(f.threshold, t.Threshold.BytesPerSecond())
	s.put(f.target, t.Target.Seconds())
	s.put(f.interval, t.Interval.Seconds())
	s.put(f.sent, float64(t.Sent.Packets))
	s.put(f.sentBytes, float64(t.Sent.Bytes))
	s.put(f.dropped, float64(t.Dropped))
	s.put(f.droppedACKs, float64(t.DroppedACKs))
	s.put(f.marked, float64(t.Marked))
	s.put(f.queuedBytes, float64(t.Queued.Bytes))
	s.with("average").put(f.delay, t.AverageDelay.Seconds())
	s.with("peak").put(f.delay, t.PeakDelay.Seconds())
	s.with("base").put(f.delay, t.BaseDelay.Seconds())
	s.with("sparse").put(f.flows, float64(t.SparseFlows))
	s.with("bulk").put(f.flows, float64(t.BulkFlows))
	s.with("unresponsive").put(f.flows, float64(t.UnresponsiveFlows))
	s.with("indirect").put(f.lookups, float64(t.WayIndirect))
	s.with("miss").put(f.lookups, float64(t.WayMisses))
	s.with("collision").put(f.lookups, float64(t.WayCollisions))
}

func (s sink) queue(f *queueFamilies, stats *qdisc.Stats) {
	s.with(stats.Name).put(f.discipline, 1)
	s.put(f.received, float64(stats.Received.Packets))
	s.put(f.receivedBytes, float64(stats.Received.Bytes))
	s.put(f.enqueued, float64(stats.Enqueued.Packets))
	s.put(f.dequeued, float64(stats.Dequeued.Packets))
	s.put(f.sent, float64(stats.Sent.Packets))
	s.put(f.sentBytes, float64(stats.Sent.Bytes))
	s.put(f.marked, float64(stats.Marked))
	s.put(f.queued, float64(stats.Queued.Packets))
	s.put(f.queuedBytes, float64(stats.Queued.Bytes))
	for _, drop := range stats.Drops() {
		s.with(drop.Stage.String(), drop.Reason.String()).put(f.dropped, float64(drop.Packets))
	}
	s.histogram(f.sojourn, &stats.Sojourn)
	for _, e := range stats.Events {
		s.with(e.Event.String()).put(f.events, float64(e.Count))
	}
	for _, reading := range stats.State {
		s.put(f.state[reading.Gauge], reading.Value)
	}
	for i := range stats.Tins {
		s.with(stats.Tins[i].Name).tin(&f.tin, &stats.Tins[i])
	}
}
