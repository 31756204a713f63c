package sim

import (
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"aqmd/qdisc"
	"aqmd/units"
)

// Counts is what has happened to some packets. A packet counts at the time of each event.
type Counts struct {
	Received, Sent, Dropped, Marked qdisc.Packets
	// Bytes is the IP length of those sent, and Payload what their receivers did not have before.
	Bytes, Payload units.Bytes
	// Waited is the seconds that those sent spent in the queue, summed.
	Waited float64
}

// Since returns what has been counted after earlier.
func (c Counts) Since(earlier Counts) Counts {
	return Counts{
		Received: c.Received - earlier.Received, Sent: c.Sent - earlier.Sent,
		Dropped: c.Dropped - earlier.Dropped, Marked: c.Marked - earlier.Marked,
		Bytes: c.Bytes - earlier.Bytes, Payload: c.Payload - earlier.Payload, Waited: c.Waited - earlier.Waited,
	}
}

// MeanDelay returns the mean time in the queue, or 0 if nothing was sent.
func (c Counts) MeanDelay() time.Duration {
	return time.Duration(c.Waited / float64(max(c.Sent, 1)) * float64(time.Second))
}

// Spread is how long some things took. Quantiles are exact to three digits.
type Spread struct{ Median, P90, P99, Max time.Duration }

// Figures is what happened to some packets during one part of a run.
type Figures struct {
	Length time.Duration
	Counts
	// Delay is the time in the queue. For a single flow it has only Max.
	Delay Spread
}

// Throughput returns the mean rate of the sent IP packets.
func (f *Figures) Throughput() units.Rate { return f.rateOf(f.Bytes) }

// Goodput returns the mean rate of the payload that reached the receivers. It is 0 for a trace.
func (f *Figures) Goodput() units.Rate { return f.rateOf(f.Payload) }

func (f *Figures) rateOf(n units.Bytes) units.Rate {
	if f.Length <= 0 {
		return 0
	}
	return units.RateOf(n, f.Length)
}

// Share returns n as a part of the packets that were sent or dropped.
func (f *Figures) Share(n qdisc.Packets) float64 {
	return float64(n) / float64(max(f.Sent+f.Dropped, 1))
}

// durations keeps the spread of any number of times in a fixed space. The zero value keeps only the longest.
type durations struct {
	microseconds *hdrhistogram.Histogram
	longest      time.Duration
}

// longestDuration is the top of a histogram, and as long as the longest simulation of flows.
const longestDuration = 24 * time.Hour

func newDurations() durations {
	return durations{microseconds: hdrhistogram.New(1, longestDuration.Microseconds(), 3)}
}

func (d *durations) add(took time.Duration) {
	d.longest = max(d.longest, took)
	if d.microseconds != nil {
		_ = d.microseconds.RecordValue(min(took, longestDuration).Microseconds()) // it fails only out of range
	}
}

func (d *durations) reset() {
	d.longest = 0
	if d.microseconds != nil {
		d.microseconds.Reset()
	}
}

func (d *durations) quantile(q float64) time.Duration {
	if d.microseconds == nil {
		return 0
	}
	return min(time.Duration(d.microseconds.ValueAtQuantile(100*q))*time.Microsecond, d.longest)
}

func (d *durations) spread() Spread {
	return Spread{Median: d.quantile(0.5), P90: d.quantile(0.9), P99: d.quantile(0.99), Max: d.longest}
}

// meter measures some packets, one part of the run after another.
type meter struct {
	// Counts runs from the start of the run, and before is what it was when the current part began.
	Counts
	before Counts
	delays durations
}

func (m *meter) sent(size, payload units.Bytes, marked bool, delay time.Duration) {
	m.Sent++
	m.Bytes += size
	m.Payload += payload
	if marked {
		m.Marked++
	}
	m.Waited += float64(delay) / float64(time.Second)
	m.delays.add(delay)
}

// cut ends a part of the given length, and begins the next.
func (m *meter) cut(length time.Duration) Figures {
	f := Figures{Length: length, Counts: m.Since(m.before), Delay: m.delays.spread()}
	m.before = m.Counts
	m.delays.reset()
	return f
}
