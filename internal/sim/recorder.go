package sim

import (
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"aqmd/qdisc"
	"aqmd/units"
)

// maxSamples bounds a recording: when it fills up, neighbours merge and the step doubles.
// The 200 to 400 samples that remain are about as many as a chart has columns.
const maxSamples = 400

// sample is the end of one step of time. Its counts run from the start, so merging two is dropping the first.
type sample struct {
	sent, dropped qdisc.Tally
	marked        qdisc.Packets
	waited        float64 // seconds that the sent packets spent in the queue, summed
	queued        units.Bytes
	state         []qdisc.Reading
}

type recorder struct {
	queue    *qdisc.Queue
	start    units.Time
	step     time.Duration
	sampleAt units.Time
	samples  []sample
	delays   *hdrhistogram.Histogram // microseconds
	longest  time.Duration
}

// longestDelay is the top of the histogram of delays, and as long as the longest simulation of flows.
const longestDelay = 24 * time.Hour

func newRecorder(queue *qdisc.Queue, start units.Time) *recorder {
	const firstStep = 100 * time.Microsecond // fine enough to chart a trace of a few milliseconds
	return &recorder{
		queue: queue, start: start, step: firstStep, sampleAt: start.Add(firstStep),
		delays: hdrhistogram.New(1, longestDelay.Microseconds(), 3),
	}
}

func (r *recorder) departed(delay time.Duration) {
	r.longest = max(r.longest, delay)
	_ = r.delays.RecordValue(min(delay, longestDelay).Microseconds()) // it fails only out of range
}

// moveTo takes the samples that are due before now.
func (r *recorder) moveTo(now units.Time) {
	for r.sampleAt <= now {
		s := r.queue.Stats(r.sampleAt)
		r.samples = append(r.samples, sample{
			sent:    s.Sent,
			dropped: s.AllDropped(),
			marked:  s.Marked,
			waited:  s.Sojourn.Seconds(),
			queued:  s.Queued.Bytes,
			state:   s.State,
		})
		if len(r.samples) == maxSamples {
			for i := range maxSamples / 2 {
				r.samples[i] = r.samples[2*i+1]
			}
			r.samples = r.samples[:maxSamples/2]
			r.step = 2 * r.step
		}
		r.sampleAt = r.sampleAt.Add(r.step)
	}
}

// Result is what one contender did.
type Result struct {
	Contender
	qdisc.Stats
	Duration time.Duration
	recorder *recorder
}

// Delay returns the time in the queue that the share q of the sent packets stayed within.
func (r *Result) Delay(q float64) time.Duration {
	return min(time.Duration(r.recorder.delays.ValueAtQuantile(100*q))*time.Microsecond, r.recorder.longest)
}

// Throughput returns the mean rate of the sent IP packets.
func (r *Result) Throughput() units.Rate { return units.RateOf(r.Sent.Bytes, r.Duration) }
