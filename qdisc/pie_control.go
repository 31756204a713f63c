package qdisc

import (
	"errors"
	"time"

	"aqmd/packet"
)

// The controller of PIE (RFC 8033) as Linux runs it, for pie and fq_pie.

const (
	// pieCycleBytes is how much must leave to measure the drain rate once, in RFC 8033 and in Linux.
	pieCycleBytes Bytes = 16384
	// pieLowProbability is the probability below which a queue with little delay signals nothing, as in Linux.
	pieLowProbability = 0.2
	// pieLeastAccumulated is the sum of probabilities since the last signal below which none is given (RFC 8033).
	pieLeastAccumulated = 0.85
	// pieMostAccumulated is the sum of probabilities since the last signal at which one is forced (RFC 8033).
	pieMostAccumulated = 8.5
	// pieLargestStep is the most that one update adds to a probability of pieCappedFrom or more (RFC 8033).
	pieLargestStep = 0.02
	// pieCappedFrom is the probability from which Linux applies pieLargestStep.
	pieCappedFrom = 0.1
	// pieBoostDelay is the delay above which Linux adds another pieLargestStep. The RFC has no such boost.
	pieBoostDelay = 250 * time.Millisecond
	// pieIdleDecay multiplies the probability at each update of an idle queue. It is Linux's; the RFC has 0.98.
	pieIdleDecay = 63.0 / 64
)

// pieGain is alpha or beta, in sixteenths per second.
type pieGain int64

// pieParams is the words that pie and fq_pie share.
type pieParams struct {
	target, tupdate, maxBurst time.Duration
	alpha, beta               pieGain
	// markUpTo is the probability above which even ECN traffic is dropped.
	markUpTo                 percent
	ecn, byteMode, estimator bool
}

// percent is a share from 0 to 100.
type percent int64

// defaultPIEParams returns Linux's defaults. The three times are also those of RFC 8033.
func defaultPIEParams() pieParams {
	return pieParams{
		target:   15 * time.Millisecond,
		tupdate:  15 * time.Millisecond,
		maxBurst: 150 * time.Millisecond,
		alpha:    2,  // 0.125 per second
		beta:     20, // 1.25 per second
		markUpTo: 10,
	}
}

func (c *pieParams) words(spec *Spec) []word {
	gain := integer[pieGain](0, 32, "")
	return []word{
		nonZero("target", "15ms", &c.target, spec.parseTime),
		nonZero("tupdate", "15ms", &c.tupdate, spec.parseTime),
		nonZero("alpha", "2", &c.alpha, gain),
		nonZero("beta", "20", &c.beta, gain),
		valued("max_burst", "150ms", &c.maxBurst, spec.parseTime),
		choice("ecn", &c.ecn, true),
		choice("noecn", &c.ecn, false),
		choice("bytemode", &c.byteMode, true),
		choice("nobytemode", &c.byteMode, false),
		choice("dq_rate_estimator", &c.estimator, true),
		choice("no_dq_rate_estimator", &c.estimator, false),
	}
}

// shortestUpdate is Linux's own floor, one tick at 1000 Hz.
const shortestUpdate = time.Millisecond

func (c *pieParams) validate(*Spec) error {
	if c.tupdate < shortestUpdate {
		return errors.New("tupdate must be at least 1ms, as in Linux (a bare number means microseconds)")
	}
	return nil
}

func (c *pieParams) describeControl(out *phrase) {
	out.time("target", c.target)
	out.time("tupdate", c.tupdate)
	out.count("alpha", int64(c.alpha))
	out.count("beta", int64(c.beta))
	out.time("max_burst", c.maxBurst)
	out.either(c.ecn, "ecn", "noecn")
	out.flag(c.byteMode, "bytemode")
	out.flag(c.estimator, "dq_rate_estimator")
}

// pieState is the controller of one lane.
type pieState struct {
	probability float64
	// accumulated spaces the signals more evenly than chance alone would.
	accumulated     float64
	delay, oldDelay time.Duration
	allowance       time.Duration
	updateAt        Time

	// since is the last dequeue or, with the estimator, the start of the open cycle.
	since      Time
	timing     bool // since is set
	cycleBytes Bytes
	drainRate  float64 // bytes per second, or 0 before the first cycle
}

// pieControl is what the lanes of one discipline share.
type pieControl struct {
	pieParams
	q *Queue
}

// newState starts the updates at once. Linux first waits half a second, during
// which a queue that is set up under load would be out of control.
func (c *pieControl) newState(now Time) pieState {
	return pieState{allowance: c.maxBurst, updateAt: now.Add(c.tupdate)}
}

// admits decides on an arrival to a lane that holds backlog, and may mark it.
func (c *pieControl) admits(s *pieState, p *packet.Packet, backlog Bytes) bool {
	if !c.selects(s, p, backlog) {
		return true
	}
	s.accumulated = 0
	if c.ecn && s.probability <= float64(c.markUpTo)/100 && p.MarkCE() {
		c.q.events[ecnMark]++
		return true
	}
	return false
}

func (c *pieControl) selects(s *pieState, p *packet.Packet, backlog Bytes) bool {
	mtu := c.q.env.MTU
	if s.allowance > 0 || s.delay < c.target/2 && s.probability < pieLowProbability || backlog < 2*mtu {
		return false
	}
	probability := s.probability
	if c.byteMode && p.Len <= mtu {
		probability *= float64(p.Len) / float64(mtu)
	}
	if probability == 0 {
		s.accumulated = 0
	}
	s.accumulated += probability
	return s.accumulated >= pieMostAccumulated || s.accumulated >= pieLeastAccumulated && c.q.env.Random.Float64() < probability
}

// departed updates the lane's delay or drain rate now that p has left it. backlog is what the lane still holds.
func (c *pieControl) departed(s *pieState, p *packet.Packet, backlog Bytes, now Time) {
	if c.estimator {
		s.measureRate(p.Len, backlog, now)
		return
	}
	s.delay = now.Sub(p.Enqueued)
	if backlog == 0 {
		s.delay = 0
	}
	if s.timing {
		s.allowance = max(s.allowance-now.Sub(s.since), 0)
	}
	s.since = now
	s.timing = true
}

func (s *pieState) measureRate(size, backlog Bytes, now Time) {
	if !s.timing {
		if backlog < pieCycleBytes {
			return
		}
		s.since = now
		s.timing = true
		s.cycleBytes = 0
	}
	s.cycleBytes += size
	elapsed := now.Sub(s.since)
	if s.cycleBytes < pieCycleBytes || elapsed == 0 {
		return
	}
	sample := float64(s.cycleBytes) / elapsed.Seconds()
	if s.drainRate == 0 {
		s.drainRate = sample
	} else {
		s.drainRate += (sample - s.drainRate) / 8 // Linux's weight
	}
	s.allowance = max(s.allowance-elapsed, 0)
	s.since = now
	s.timing = backlog >= pieCycleBytes
	s.cycleBytes = 0
}

// updateUntil runs the updates that a timer would have by now. Call it before
// the lane's backlog changes; until then nothing can tell the difference.
func (c *pieControl) updateUntil(s *pieState, backlog Bytes, now Time) {
	for s.updateAt <= now {
		before := *s
		c.update(s, backlog)
		if *s == before {
			s.updateAt = lastDue(s.updateAt, c.tupdate, now) // the updates between would change nothing either
		}
		s.updateAt = s.updateAt.Add(c.tupdate)
	}
}

func (c *pieControl) update(s *pieState, backlog Bytes) {
	if c.estimator {
		s.delay = 0
		if s.drainRate > 0 {
			s.delay = time.Duration(float64(backlog) / s.drainRate * float64(time.Second))
		}
	}
	step := pieScale(s.probability) / 16 *
		(float64(c.alpha)*(s.delay-c.target).Seconds() + float64(c.beta)*(s.delay-s.oldDelay).Seconds())
	if s.probability >= pieCappedFrom {
		step = min(step, pieLargestStep)
	}
	if s.delay > pieBoostDelay {
		step += pieLargestStep
	}
	s.probability = min(max(s.probability+step, 0), 1)
	if s.delay == 0 && s.oldDelay == 0 && backlog == 0 {
		s.probability *= pieIdleDecay
	}
	if c.calm(s) && (!c.estimator || s.drainRate > 0) {
		c.reset(s)
	}
	s.oldDelay = s.delay
}

func (c *pieControl) calm(s *pieState) bool {
	return s.probability == 0 && s.delay < c.target/2 && s.oldDelay < c.target/2
}

func (c *pieControl) reset(s *pieState) {
	s.allowance = c.maxBurst
	s.accumulated = 0
	s.drainRate = 0
	s.timing = false
}

// pieScale is the auto-tuning of RFC 8033: in seven bands, small probabilities move in small steps.
func pieScale(probability float64) float64 {
	scale := 1.0 / 2048
	for _, bound := range [...]float64{1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1} {
		if probability < bound {
			return scale
		}
		scale *= 4
	}
	return 1
}
