// Package status says what a daemon has been doing lately, as JSON and in words.
package status

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"aqmd/internal/config"
	"aqmd/internal/daemon/inside"
	"aqmd/metrics"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// Moment is all that is known of a daemon at one time.
type Moment struct {
	metrics.Snapshot
	Time time.Time
	// Usage is indexed by packet.Direction.
	Usage [2]inside.Usage
}

// Direction returns the given one, which is empty if it was not shaped.
func (m *Moment) Direction(d packet.Direction) *metrics.Direction {
	for i := range m.Directions {
		if m.Directions[i].Direction == d {
			return &m.Directions[i]
		}
	}
	return &metrics.Direction{Direction: d}
}

// Report is the answer of "aqmd status". Rates and percentiles cover the last Window; counts run from the start.
type Report struct {
	Version string  `json:"version"`
	WAN     string  `json:"wan"`
	Uptime  Seconds `json:"uptime_seconds"`
	Window  Seconds `json:"window_seconds"`
	// Trouble says why a direction is not being shaped.
	Trouble     string      `json:"trouble,omitempty"`
	ReloadError string      `json:"reload_error,omitempty"`
	Notes       []string    `json:"notes,omitempty"`
	PathRTT     *Delays     `json:"path_rtt,omitempty"`
	Directions  []Direction `json:"directions"`
}

// Seconds is a time in JSON.
type Seconds float64

func (s Seconds) duration() time.Duration { return time.Duration(float64(s) * float64(time.Second)) }

// Delays is percentiles, estimated from a histogram.
type Delays struct {
	P50 Seconds `json:"p50_seconds"`
	P90 Seconds `json:"p90_seconds"`
	P99 Seconds `json:"p99_seconds"`
}

// Direction is the upload or the download.
type Direction struct {
	Direction string `json:"direction"`
	Shaping   bool   `json:"shaping"`
	// Rate is absent if it is unlimited.
	Rate     units.Rate `json:"rate_bits_per_second,omitempty"`
	Auto     *Auto      `json:"auto,omitempty"`
	Overhead string     `json:"overhead"`
	Delay    Seconds    `json:"delay_seconds,omitempty"`
	Queue
	PathQueue *Delays           `json:"path_queue,omitempty"`
	Classes   []Class           `json:"classes,omitempty"`
	Hosts     []Host            `json:"busiest_hosts,omitempty"`
	Problems  []metrics.Problem `json:"problems"`
}

// Auto is the state of an automatic rate.
type Auto struct {
	Min units.Rate `json:"min_bits_per_second"`
	Max units.Rate `json:"max_bits_per_second"`
	// Capacity is absent until a queue has shown it.
	Capacity units.Rate `json:"capacity_bits_per_second,omitempty"`
	// Evidence is unset while the rate is held because the path's delay is unknown.
	Evidence    bool   `json:"evidence"`
	Reason      string `json:"last_change"`
	Explanation string `json:"explanation"`
}

// Queue is the link's queue or a class's.
type Queue struct {
	Qdisc      string                   `json:"qdisc"`
	Throughput units.Rate               `json:"throughput_bits_per_second"`
	Sojourn    *Delays                  `json:"sojourn,omitempty"`
	Received   qdisc.Tally              `json:"received"`
	Sent       qdisc.Tally              `json:"sent"`
	Dropped    qdisc.Tally              `json:"dropped"`
	Queued     qdisc.Tally              `json:"queued"`
	Marked     qdisc.Packets            `json:"marked_packets"`
	Drops      map[string]qdisc.Packets `json:"dropped_packets_by_reason"`
	State      map[string]float64       `json:"state"`
	Tins       []Tin                    `json:"tins,omitempty"`
}

// Class is one class of a direction.
type Class struct {
	Name string     `json:"name"`
	Min  units.Rate `json:"min_bits_per_second,omitempty"`
	Max  units.Rate `json:"max_bits_per_second,omitempty"`
	Queue
}

// Tin is one of cake's.
type Tin struct {
	Name       string        `json:"name"`
	Throughput units.Rate    `json:"throughput_bits_per_second"`
	Delay      Seconds       `json:"average_delay_seconds"`
	Flows      int           `json:"flows"`
	Dropped    qdisc.Packets `json:"dropped_packets"`
	Marked     qdisc.Packets `json:"marked_packets"`
}

// Host is an inside host, and what it offered to the queue or was sent.
type Host struct {
	Address netip.Addr `json:"address"`
	Rate    units.Rate `json:"bits_per_second"`
}

const shownHosts = 5

// New reports on the time from before to now, under the settings c.
func New(c *config.Config, mtu units.Bytes, started time.Time, before, now *Moment) Report {
	window := now.Time.Sub(before.Time)
	r := Report{
		Version: now.Version, WAN: now.WAN, Uptime: Seconds(now.Time.Sub(started).Seconds()), Window: Seconds(window.Seconds()),
		Trouble: now.Trouble, ReloadError: now.Reloads.Error, PathRTT: delays(&now.PathRTT, &before.PathRTT),
	}
	for i := range now.Directions {
		is := &now.Directions[i]
		was, settings, line := before.Direction(is.Direction), &c.Directions[is.Direction], qdisc.Line{Rate: is.Rate, MTU: mtu}
		if was.Name == "" {
			was = is // it has only just been given a rate
		}
		d := Direction{
			Direction: is.Direction.String(), Shaping: is.Shaping, Overhead: settings.Framing.String(), Delay: Seconds(settings.Delay.Seconds()),
			Queue: newQueue(settings.Qdisc.Describe(line), &was.Stats, &is.Stats, window), PathQueue: delays(&is.PathQueue, &was.PathQueue),
			Hosts: busiest(now.Usage[is.Direction].Since(&before.Usage[is.Direction]), window), Problems: append([]metrics.Problem{}, is.Problems...),
		}
		if d.Throughput = units.RateOf(is.SentWire-was.SentWire, window); is.Rate.Paced() {
			d.Rate = is.Rate
		}
		if a := is.Auto; a != nil {
			d.Auto = &Auto{a.Min, a.Max, a.Capacity, a.Evidence, a.Reason.String(), a.Reason.Explanation()}
		}
		classes := append(slices.Clone(settings.Qdisc.Classes()), qdisc.Class{Qdisc: settings.Qdisc})
		for n := range is.Classes {
			class, earlier := &is.Classes[n], &is.Classes[n].Stats
			if at := slices.IndexFunc(was.Classes, func(c qdisc.ClassStats) bool { return c.Class == class.Class }); at >= 0 {
				earlier = &was.Classes[at].Stats
			}
			words := classes[n].Qdisc.Describe(classes[n].Line(line))
			d.Classes = append(d.Classes, Class{class.Class, class.Min, class.Max, newQueue(words, earlier, &class.Stats, window)})
		}
		r.Directions = append(r.Directions, d)
	}
	if needed, _ := c.NeedsInside(); needed && onlyOneIPv4Host(now) {
		r.Notes = append(r.Notes, "Only one inside IPv4 address has been seen. If another box does NAT before aqmd, it cannot tell the hosts "+
			"behind that apart: flows are still kept apart, but fairness and classes by host work only for IPv6.")
	}
	return r
}

func newQueue(words string, was, is *qdisc.Stats, window time.Duration) Queue {
	q := Queue{
		Qdisc: words, Throughput: units.RateOf(max(is.Sent.Bytes-was.Sent.Bytes, 0), window), Sojourn: delays(&is.Sojourn, &was.Sojourn),
		Received: is.Received, Sent: is.Sent, Dropped: is.AllDropped(), Queued: is.Queued, Marked: is.Marked,
		Drops: is.DropsByReason(), State: is.StateByName(),
	}
	for i, t := range is.Tins {
		sent := t.Sent.Bytes
		if len(was.Tins) == len(is.Tins) && was.Tins[i].Sent.Bytes <= sent {
			sent -= was.Tins[i].Sent.Bytes
		}
		q.Tins = append(q.Tins, Tin{t.Name, units.RateOf(sent, window), Seconds(t.AverageDelay.Seconds()), t.SparseFlows + t.BulkFlows, t.Dropped, t.Marked})
	}
	return q
}

// delays returns nil if nothing was observed between the two.
func delays(now, before *units.Histogram) *Delays {
	if now.Count() <= before.Count() {
		return nil
	}
	recent := now.Since(before)
	at := func(q float64) Seconds { return Seconds(recent.Quantile(q).Seconds()) }
	return &Delays{at(0.5), at(0.9), at(0.99)}
}

func busiest(usage map[packet.Addr]units.Bytes, window time.Duration) (hosts []Host) {
	for address, bytes := range usage {
		hosts = append(hosts, Host{address.IP(), units.RateOf(bytes, window)})
	}
	slices.SortFunc(hosts, func(a, b Host) int { return cmp.Or(cmp.Compare(b.Rate, a.Rate), a.Address.Compare(b.Address)) })
	return hosts[:min(len(hosts), shownHosts)]
}

// onlyOneIPv4Host goes by the upload where it can, since strangers send to addresses that nobody has.
func onlyOneIPv4Host(m *Moment) bool {
	hosts := m.Usage[m.Directions[0].Direction].Since(new(inside.Usage))
	maps.DeleteFunc(hosts, func(a packet.Addr, _ units.Bytes) bool { return !a.Is4() })
	return len(hosts) == 1
}
