package sim

import (
	"time"

	"aqmd/qdisc"
	"aqmd/units"
)

// MaxSamples bounds a series whose step is given.
const MaxSamples = 100_000

// A series without a given step begins fine enough to chart a trace of a few milliseconds,
// and keeps 200 to 400 samples, about as many as a chart has columns.
const (
	firstStep      = 100 * time.Microsecond
	defaultSamples = 400
)

// Sample is the end of one step of time. Its counts run from the start, so merging two is dropping the first.
type Sample struct {
	// At is the time since the start.
	At time.Duration
	Counts
	// Groups has the counts of each group of flows.
	Groups []Counts
	Queued units.Bytes
	State  []qdisc.Reading
}

// Reading returns one of the controller's variables, if it has that one.
func (s *Sample) Reading(g qdisc.Gauge) (float64, bool) {
	for _, r := range s.State {
		if r.Gauge == g {
			return r.Value, true
		}
	}
	return 0, false
}

// recorder keeps a series over time. When it fills up, neighbours merge and the step doubles.
type recorder struct {
	queue    *qdisc.Queue
	total    *meter
	groups   []*meter
	start    units.Time
	step     time.Duration
	most     int
	sampleAt units.Time
	samples  []Sample
}

func newRecorder(queue *qdisc.Queue, total *meter, start units.Time, step time.Duration) *recorder {
	r := &recorder{queue: queue, total: total, start: start, step: step, most: MaxSamples + 2}
	if step == 0 {
		r.step = firstStep
		r.most = defaultSamples
	}
	r.sampleAt = start.Add(r.step)
	return r
}

// moveTo takes the samples that are due by now.
func (r *recorder) moveTo(now units.Time) {
	for r.sampleAt <= now {
		stats := r.queue.Stats(r.sampleAt)
		s := Sample{At: r.sampleAt.Sub(r.start), Counts: r.total.Counts, Queued: stats.Queued.Bytes, State: stats.State}
		for _, group := range r.groups {
			s.Groups = append(s.Groups, group.Counts)
		}
		r.samples = append(r.samples, s)
		if len(r.samples) == r.most {
			for i := range r.most / 2 {
				r.samples[i] = r.samples[2*i+1]
			}
			r.samples = r.samples[:r.most/2]
			r.step = 2 * r.step
		}
		r.sampleAt = r.sampleAt.Add(r.step)
	}
}

// stop takes no further samples.
func (r *recorder) stop() { r.sampleAt = units.Never }
