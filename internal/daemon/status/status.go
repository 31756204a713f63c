// Package status says what a daemon has been doing lately, as JSON and in words.
package status

import (
	"slices"
	"time"

	"aqmd/internal/config"
	"aqmd/internal/daemon/inside"
	"aqmd/internal/daemon/snapshot"
	"aqmd/internal/health"
	"aqmd/qdisc"
	"aqmd/units"
)

// hostsSeen returns the inside hosts so far. It looks at the upload if that
// is shaped, since strangers send downloads to addresses that nobody has.
func hostsSeen(m *snapshot.Snapshot) inside.Uses {
	if len(m.Directions) == 0 {
		return nil
	}
	return m.Usage[m.Directions[0].Direction]
}

// Report is the answer of "aqmd status". Rates and percentiles cover the last Window; counts run from the start.
type Report struct {
	Version string  `json:"version"`
	WAN     string  `json:"wan"`
	Uptime  Seconds `json:"uptime_seconds"`
	Window  Seconds `json:"window_seconds"`
	// Trouble says why a direction is not being shaped.
	Trouble     string `json:"trouble,omitempty"`
	ReloadError string `json:"reload_error,omitempty"`
	// OtherShaper names something else that shapes the WAN.
	OtherShaper string      `json:"other_shaper,omitempty"`
	Notes       []string    `json:"notes,omitempty"`
	PathRTT     *Delays     `json:"path_rtt,omitempty"`
	Directions  []Direction `json:"directions"`
	Calls       []Call      `json:"calls"`
	// InsideDelay is the longest queue between the router and a device. It is nil if nothing shows one.
	InsideDelay *Seconds `json:"inside_delay_seconds,omitempty"`
	Month       *Month   `json:"month,omitempty"`
	Quotas      []Quota  `json:"quotas,omitempty"`
	// Changes is only for the daemon's owner.
	Changes Changes `json:"changes,omitempty"`
}

// Seconds is a duration that JSON shows as a number of seconds.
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
	// Rate is the rate being shaped to. It is 0, and absent from the JSON, for an unlimited direction.
	Rate       units.Rate `json:"rate_bits_per_second,omitempty"`
	Auto       *Auto      `json:"auto,omitempty"`
	Overhead   string     `json:"overhead"`
	CallsFirst bool       `json:"calls_first"`
	Delay      Seconds    `json:"delay_seconds,omitempty"`
	// Exempt is the rate of the traffic that passes by.
	Exempt units.Rate `json:"exempt_bits_per_second,omitempty"`
	Queue
	PathQueue *Delays          `json:"path_queue,omitempty"`
	Classes   []Class          `json:"classes,omitempty"`
	Hosts     []Host           `json:"busiest_hosts,omitempty"`
	Problems  []health.Problem `json:"problems"`
}

// Auto is the state of an automatic rate.
type Auto struct {
	Min units.Rate `json:"min_bits_per_second"`
	Max units.Rate `json:"max_bits_per_second"`
	// Capacity is the estimate of what the line carries. It is 0, and absent from the JSON, until the line has been full.
	Capacity units.Rate `json:"capacity_bits_per_second,omitempty"`
	// Evidence is unset while the rate is held because the path's delay is unknown.
	Evidence bool `json:"evidence"`
	// Policed is set while the rate is held below one from which the provider drops packets.
	Policed     bool   `json:"policed"`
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
	Name    string     `json:"name"`
	Min     units.Rate `json:"min_bits_per_second,omitempty"`
	Max     units.Rate `json:"max_bits_per_second,omitempty"`
	MaxEach units.Rate `json:"max_each_bits_per_second,omitempty"`
	// MaxEachAuto is set for max_each = "auto".
	MaxEachAuto bool   `json:"max_each_auto,omitempty"`
	Priority    string `json:"priority"`
	// Inactive is set outside the class's hours, and while none of its devices has been seen.
	Inactive bool `json:"inactive,omitempty"`
	Queue
}

// New reports on the time from before to now, under the settings c.
func New(c *config.Config, mtu units.Bytes, started time.Time, before, now *snapshot.Snapshot) Report {
	window := now.Time.Sub(before.Time)
	r := Report{
		Version:     now.Version,
		WAN:         now.WAN,
		Uptime:      Seconds(now.Time.Sub(started).Seconds()),
		Window:      Seconds(window.Seconds()),
		Trouble:     now.Trouble,
		ReloadError: now.Reloads.Error,
		PathRTT:     delays(&now.PathRTT, &before.PathRTT),
		Calls:       newCalls(before, now, window),
	}
	for i := range now.Directions {
		is := &now.Directions[i]
		was := before.Direction(is.Direction)
		if was.Name == "" {
			was = is // the direction was not shaped before, so there is nothing to compare it with
		}
		d := newDirection(&c.Directions[is.Direction], mtu, was, is, window)
		d.Hosts = busiest(&d, now.Usage[is.Direction].Since(before.Usage[is.Direction]), window)
		r.Directions = append(r.Directions, d)
	}
	r.addHome(now.Home)
	r.Notes = append(unmatchedClasses(r.Directions), notes(c, hostsSeen(now))...)
	return r
}

// newDirection reports on one direction from its figures at the start of the window, was, and at its end, is.
func newDirection(settings *config.Direction, mtu units.Bytes, was, is *snapshot.Direction, window time.Duration) Direction {
	line := qdisc.Line{Rate: is.Rate, MTU: mtu}
	d := Direction{
		Direction:  is.Direction.String(),
		Shaping:    is.Shaping,
		Overhead:   settings.Framing.String(),
		CallsFirst: settings.Qdisc.CallsFirst(),
		Delay:      Seconds(settings.Delay.Seconds()),
		Queue:      newQueue(settings.Qdisc.Describe(line), &was.Stats, &is.Stats, window),
		PathQueue:  delays(&is.PathQueue, &was.PathQueue),
		Classes:    newClasses(settings.Qdisc, line, was.Classes, is.Classes, window),
		Problems:   append([]health.Problem{}, is.Problems...), // never nil, so that the JSON has a list
	}
	// A direction's throughput includes the line's framing, so that it can be compared with the rate.
	d.Throughput = units.RateOf(is.SentWire-was.SentWire, window)
	if len(d.Classes) > 0 {
		d.Tins = sumTins(d.Classes)
	}
	// Without a call, the table has only the tins that the discipline's words name.
	d.Tins = slices.DeleteFunc(d.Tins, func(t Tin) bool { return t.Name == qdisc.CallsTin && t.Throughput == 0 && t.Flows == 0 })
	d.Exempt = units.RateOf(is.Exempt.Bytes-was.Exempt.Bytes, window)
	if is.Rate.Paced() {
		d.Rate = is.Rate
	}
	if a := is.Auto; a != nil {
		d.Auto = &Auto{
			Min:         a.Min,
			Max:         a.Max,
			Capacity:    a.Capacity,
			Evidence:    a.Evidence,
			Policed:     a.Policed,
			Reason:      a.Reason.String(),
			Explanation: a.Reason.Explanation(),
		}
	}
	return d
}

// newClasses reports on the classes of spec, and last on the default class, which runs spec's own discipline.
func newClasses(spec qdisc.Spec, line qdisc.Line, was, is []qdisc.ClassStats, window time.Duration) (classes []Class) {
	settings := append(slices.Clone(spec.Classes()), qdisc.Class{Qdisc: spec})
	for i := range is {
		class := &is[i]
		earlier := &class.Stats // a class that a reload has just added is compared with itself
		if at := slices.IndexFunc(was, func(c qdisc.ClassStats) bool { return c.Class == class.Class }); at >= 0 {
			earlier = &was[at].Stats
		}
		words := settings[i].Qdisc.Describe(settings[i].Line(line))
		queue := newQueue(words, earlier, &class.Stats, window)
		classes = append(classes, Class{
			Name: class.Class, Min: class.Min, Max: class.Max, MaxEach: class.MaxEach, Priority: settings[i].Priority.String(),
			MaxEachAuto: settings[i].MaxEachByFrame, Inactive: settings[i].Off, Queue: queue,
		})
	}
	return classes
}

func newQueue(words string, was, is *qdisc.Stats, window time.Duration) Queue {
	return Queue{
		Qdisc:      words,
		Throughput: units.RateOf(max(is.Sent.Bytes-was.Sent.Bytes, 0), window),
		Sojourn:    delays(&is.Sojourn, &was.Sojourn),
		Received:   is.Received,
		Sent:       is.Sent,
		Dropped:    is.AllDropped(),
		Queued:     is.Queued,
		Marked:     is.Marked,
		Drops:      is.DropsByReason(),
		State:      is.StateByName(),
		Tins:       newTins(was.Tins, is.Tins, window),
	}
}

// delays returns the percentiles of what a histogram observed between before and now, or nil if it observed nothing.
func delays(now, before *units.Histogram) *Delays {
	if now.Count() <= before.Count() {
		return nil
	}
	recent := now.Since(before)
	at := func(q float64) Seconds { return Seconds(recent.Quantile(q).Seconds()) }
	return &Delays{P50: at(0.5), P90: at(0.9), P99: at(0.99)}
}
