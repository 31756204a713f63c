package qdisc

import (
	"math"
	"math/bits"
	"time"

	"aqmd/packet"
)

// COBALT is CoDel for flows that respond to it, and BLUE for those that do not.

// chance is a probability in 32 fractional bits.
type chance uint32

const (
	// blueIncrement is what an overflow adds to a flow's drop probability: 1/256, as in Linux.
	blueIncrement chance = 1 << 24
	// blueDecrement is what an empty queue takes off it again: 1/4096, as in Linux.
	blueDecrement chance = 1 << 20
)

type cobalt struct {
	next        Time
	blueChanged Time
	count       uint32
	// invSqrt is 1/sqrt(count) in 32 fractional bits, and unused while count is 0.
	invSqrt  uint32
	blue     chance
	dropping bool
}

// exactRoots is 1/sqrt(count) for the counts below 16, where one Newton step is far off. Linux is exact for the same counts.
var exactRoots = func() (roots [16]uint32) {
	for count := range roots {
		roots[count] = exactInvSqrt(uint32(count))
	}
	return roots
}()

func (s *cobalt) setCount(count uint32) {
	s.count = count
	if count < uint32(len(exactRoots)) {
		s.invSqrt = exactRoots[count]
	} else {
		s.invSqrt = refineInvSqrt(s.invSqrt, count)
	}
}

// gap returns interval/sqrt(count).
func (s *cobalt) gap(interval time.Duration) time.Duration {
	if s.count <= 1 {
		return interval
	}
	// With the fraction in the top half of a word, the top word of the product is the whole part.
	whole, _ := bits.Mul64(uint64(interval), uint64(s.invSqrt)<<32)
	return max(time.Duration(whole), 1)
}

// relax takes one step back from the dropping rate.
func (s *cobalt) relax(interval time.Duration) {
	s.setCount(s.count - 1)
	s.next = s.next.Add(s.gap(interval))
}

// judge returns accepted or why p should be dropped, and may mark it instead.
// round is how long it takes until the flow has its next turn.
func (c *tinSet) judge(t *tin, s *cobalt, p *packet.Packet, round time.Duration, now Time) Reason {
	verdict := accepted
	due := s.count > 0 && now >= s.next
	late := now > s.next

	// As in Linux, a wait of four full-size packets is never too long. In ingress mode a dropped
	// packet has already used the line, so a wait of two rounds is allowed too.
	sojourn := now.Sub(p.Enqueued)
	over := sojourn > t.Target && sojourn > 4*t.mtuTime && (!c.ingress || sojourn > 2*round)
	if over && !s.dropping {
		s.next = now.Add(s.gap(t.Interval))
	}
	s.dropping = over
	if over && s.count == 0 {
		s.setCount(1)
	}

	if due && s.dropping {
		if p.MarkCE() {
			c.q.events[ecnMark]++
		} else {
			verdict = Sojourn
		}
		s.setCount(s.count + min(1, math.MaxUint32-s.count))
		s.next = s.next.Add(s.gap(t.Interval))
		late = now > s.next
	} else {
		for due {
			s.relax(t.Interval)
			late = now > s.next
			due = s.count > 0 && now >= s.next
		}
	}

	if s.blue > 0 && chance(c.q.env.Random.Uint32()) < s.blue && verdict == accepted {
		verdict = Flood
	}
	if s.count == 0 {
		s.next = now.Add(t.Interval) // until then the flow keeps its bucket
	} else if late && verdict == accepted {
		s.next = now
	}
	return verdict
}

// overflowed notes that the flow filled the queue.
func (s *cobalt) overflowed(t *tin, now Time) {
	if now.Sub(s.blueChanged) > t.Target {
		if s.blue == 0 {
			t.UnresponsiveFlows++
		}
		s.blue += min(blueIncrement, math.MaxUint32-s.blue)
		s.blueChanged = now
	}
	s.dropping = true
	s.next = now
	if s.count == 0 {
		s.setCount(1)
	}
}

// emptied notes that the flow had nothing to send, and reports whether its state has decayed away.
func (s *cobalt) emptied(t *tin, now Time) (atRest bool) {
	if s.blue > 0 && now.Sub(s.blueChanged) > t.Target {
		s.blue -= min(blueDecrement, s.blue)
		s.blueChanged = now
		if s.blue == 0 {
			t.UnresponsiveFlows--
		}
	}
	s.dropping = false
	if s.count > 0 && now >= s.next {
		s.relax(t.Interval)
	}
	return s.blue == 0 && s.count == 0 && now >= s.next
}
