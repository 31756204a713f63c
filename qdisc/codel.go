package qdisc

import (
	"errors"
	"time"

	"aqmd/packet"
)

// CoDel (RFC 8289), with the state machine and the arithmetic of Linux.

// tick is CoDel's unit of time, 1024 ns. Linux rounds to it, and near ties fall the same way only if we do.
type tick int64

func ticksAt(t Time) tick              { return tick(t >> 10) }
func ticksIn(d time.Duration) tick     { return tick(d >> 10) }
func (t tick) duration() time.Duration { return time.Duration(t) << 10 }

// codelParams is the words that codel and fq_codel share.
type codelParams struct {
	target, interval time.Duration
	ceThreshold      *time.Duration
	ecn              bool
	// ceSelector and ceMask restrict ceThreshold to packets whose traffic class, masked, is ceSelector.
	ceSelector, ceMask packet.TrafficClass
}

// defaultCodelParams returns the target and interval that Linux defaults to.
func defaultCodelParams() codelParams {
	return codelParams{target: 5 * time.Millisecond, interval: 100 * time.Millisecond}
}

func (c *codelParams) words(spec *Spec) []word {
	return []word{
		nonZero("target", "5ms", &c.target, spec.parseTime),
		nonZero("interval", "100ms", &c.interval, spec.parseTime),
		optional("ce_threshold", "1ms", &c.ceThreshold, spec.parseTime),
		choice("ecn", &c.ecn, true),
		choice("noecn", &c.ecn, false),
	}
}

func (c *codelParams) validate(*Spec) error {
	if ticksIn(c.interval) == 0 {
		return errors.New("interval must be at least 2us")
	}
	return nil
}

func (c *codelParams) describeControl(out *phrase) {
	out.time("target", c.target)
	out.time("interval", c.interval)
	if c.ceThreshold != nil {
		out.time("ce_threshold", *c.ceThreshold)
	}
	out.either(c.ecn, "ecn", "noecn")
}

// codelControl is what the lanes of one discipline share.
type codelControl struct {
	codelParams
	q       *Queue
	total   *occupancy
	largest Bytes
}

// codelState is the controller of one lane.
type codelState struct {
	count, lastCount uint32
	invSqrt          uint16 // 1/sqrt(count), in 65536ths
	dropping         bool
	armed            bool // deadline is set
	deadline         tick // when a sojourn above target will have lasted an interval
	next             tick // when the next signal is due
	sojourn          tick
}

// maxDropsPerDequeue bounds the work of one dequeue. Recent Linux kernels stop at the same number.
const maxDropsPerDequeue = 256

// dequeue returns the lane's next packet to send, after dropping what the control law demands.
func (c *codelControl) dequeue(s *codelState, l *lane, at Time) *packet.Packet {
	p := l.pop(c.total)
	now := ticksAt(at)
	bad := c.judge(s, p, now)
	switch {
	case !bad:
		s.dropping = false
	case !s.dropping:
		p = c.enter(s, l, p, now)
	case now >= s.next:
		p = c.strike(s, l, p, now)
	}
	if p != nil && c.ceThreshold != nil && s.sojourn > ticksIn(*c.ceThreshold) &&
		p.TrafficClass()&c.ceMask == c.ceSelector && p.MarkCE() {
		c.q.events[ceMark]++
	}
	return p
}

// judge reports whether packets have been late for a whole interval.
func (c *codelControl) judge(s *codelState, p *packet.Packet, now tick) bool {
	if p == nil {
		s.armed = false
		return false
	}
	s.sojourn = now - ticksAt(p.Enqueued)
	c.largest = max(c.largest, p.Len)
	if s.sojourn < ticksIn(c.target) || c.total.Bytes <= c.q.env.MTU {
		s.armed = false
		return false
	}
	if !s.armed {
		s.armed = true
		s.deadline = now + ticksIn(c.interval)
	}
	return now > s.deadline
}

func (c *codelControl) enter(s *codelState, l *lane, p *packet.Packet, now tick) *packet.Packet {
	if !c.mark(p) {
		c.q.drop(p, Sojourn)
		p = l.pop(c.total)
		c.judge(s, p, now)
	}
	s.dropping = true
	// Within 16 intervals of the last episode, as in Linux, the drop rate that ended it is the best guess.
	if recent := s.count - s.lastCount; recent > 1 && now-s.next < 16*ticksIn(c.interval) {
		s.count = recent
		s.refine()
	} else {
		s.count = 1
		s.invSqrt = 0xffff
	}
	s.lastCount = s.count
	s.next = now + c.gap(s)
	return p
}

func (c *codelControl) strike(s *codelState, l *lane, p *packet.Packet, now tick) *packet.Packet {
	for range maxDropsPerDequeue {
		s.count++
		s.refine()
		if c.mark(p) {
			s.next += c.gap(s)
			return p
		}
		c.q.drop(p, Sojourn)
		p = l.pop(c.total)
		if !c.judge(s, p, now) {
			s.dropping = false
			return p
		}
		s.next += c.gap(s)
		if now < s.next {
			return p
		}
	}
	s.next = now + c.gap(s)
	return p
}

func (c *codelControl) mark(p *packet.Packet) bool {
	if !c.ecn || !p.MarkCE() {
		return false
	}
	c.q.events[ecnMark]++
	return true
}

// gap returns interval/sqrt(count).
func (c *codelControl) gap(s *codelState) tick {
	return max(1, ticksIn(c.interval)*tick(s.invSqrt)>>16)
}

func (s *codelState) refine() {
	s.invSqrt = uint16(refineInvSqrt(uint32(s.invSqrt)<<16, s.count) >> 16)
}

type codelSettings struct {
	codelParams
	limit Packets
}

func newCodelSettings() settings {
	return &codelSettings{codelParams: defaultCodelParams(), limit: 1000} // Linux's default limit
}

func (s *codelSettings) vocabulary(spec *Spec) []word {
	return append(s.words(spec), nonZero("limit", "1000", &s.limit, packetCount))
}

func (s *codelSettings) describe(_ Line, out *phrase) {
	out.count("limit", int64(s.limit))
	s.describeControl(out)
}

func (s *codelSettings) capacity(line Line) Bytes { return s.limit.memory(line) }
func (s *codelSettings) events() []Event          { return []Event{ecnMark, ceMark} }

func (s *codelSettings) build(q *Queue, _ Time) discipline {
	c := &codel{limit: s.limit}
	c.control = codelControl{codelParams: s.codelParams, q: q, total: &c.occupancy}
	return c
}

type codel struct {
	single
	control codelControl
	state   codelState
	limit   Packets
}

func (c *codel) enqueue(p *packet.Packet, _ Time) Reason {
	if c.Packets >= c.limit {
		return Overlimit
	}
	c.push(p)
	return accepted
}

func (c *codel) dequeue(now Time) *packet.Packet { return c.control.dequeue(&c.state, &c.lane, now) }

func (c *codel) report(now Time, stats *Stats) {
	s := &c.state
	stats.set(Count, float64(s.count))
	stats.set(LastCount, float64(s.lastCount))
	stats.set(Dropping, oneIf(s.dropping))
	stats.set(DelayEstimate, s.sojourn.duration().Seconds())
	next := time.Duration(0)
	if s.dropping {
		next = (s.next - ticksAt(now)).duration()
	}
	stats.set(NextDrop, next.Seconds())
	stats.set(LargestPacket, float64(c.control.largest))
}
