package qdisc

import (
	"time"

	"aqmd/packet"
)

// dualPI2 is the coupled dual queue for L4S (RFC 9332), as Linux runs it. One
// probability p drives both queues: classic traffic is signalled with p², and
// scalable traffic is marked with k·p, which gives their flows equal rates.
type dualPI2 struct {
	occupancy
	dualPI2Settings
	q *Queue

	classic, l4s lane
	l4sLength    Packets
	// credit is positive when the classic queue has earned a turn.
	credit Bytes

	probability float64
	oldDelay    time.Duration
	updateAt    Time

	longest Packets
	peak    Bytes
}

func (s *dualPI2Settings) build(q *Queue, now Time) discipline {
	d := &dualPI2{dualPI2Settings: *s, q: q, updateAt: now.Add(s.tupdate)}
	d.memoryLimit = s.memoryOn(q.env.Line)
	d.resetCredit()
	return d
}

func (d *dualPI2) resetCredit() { d.credit = d.q.env.MTU * Bytes(2*d.classicShare-100) }

func (l *lane) age(now Time) time.Duration {
	if l.empty() {
		return 0
	}
	return now.Sub(l.packets.Head().Enqueued)
}

// updateUntil runs the updates that a timer would have by now.
func (d *dualPI2) updateUntil(now Time) {
	for ; d.updateAt <= now; d.updateAt = d.updateAt.Add(d.tupdate) {
		delay := max(d.classic.age(d.updateAt), d.l4s.age(d.updateAt))
		step := d.alpha*(delay-d.target).Seconds() + d.beta*(delay-d.oldDelay).Seconds()
		if d.Packets == 0 && d.oldDelay == 0 {
			// The queue is idle, so all the updates that are due take the same step.
			last := lastDue(d.updateAt, d.tupdate, now)
			step *= float64(1 + last.Sub(d.updateAt)/d.tupdate)
			d.updateAt = last
		}
		ceiling := 1.0
		if d.overflow {
			ceiling /= float64(d.coupling)
		}
		d.probability = min(max(d.probability+step, 0), ceiling)
		d.oldDelay = delay
	}
}

func (d *dualPI2) enqueue(p *packet.Packet, now Time) Reason {
	d.updateUntil(now)
	ecn := p.Frame.ECN()
	scalable := ecn == packet.ECT1 || ecn == packet.CE || ecn == packet.ECT0 && d.anyECT
	switch {
	case d.Packets >= d.limit:
		return Overlimit
	case d.memory+memoryCost(p.Len) > d.memoryLimit:
		return Overmemory
	case d.dropEarly && !d.survives(p, scalable):
		return Early
	case scalable:
		p.Note = d.l4sLength >= d.stepMin // whether the step threshold may mark p
		d.l4s.push(p, &d.occupancy)
		d.l4sLength++
		d.q.events[l4sPacket]++
	default:
		d.classic.push(p, &d.occupancy)
		d.q.events[classicPacket]++
	}
	d.longest = max(d.longest, d.Packets)
	d.peak = max(d.peak, d.memory)
	return accepted
}

// survives takes the coupled decision on a packet that is not in the queue, and may mark it.
func (d *dualPI2) survives(p *packet.Packet, scalable bool) bool {
	if d.Bytes < 2*d.q.env.MTU || d.probability == 0 {
		return true
	}
	coupled := float64(d.coupling) * d.probability
	draw := d.q.env.Random.Float64()
	overload := coupled > 1
	squared := draw < d.probability*d.probability
	switch {
	case overload && squared:
		return false
	case scalable && draw < coupled, !scalable && squared:
		return d.mark(p)
	}
	return true
}

func (d *dualPI2) mark(p *packet.Packet) bool {
	if !p.MarkCE() {
		return false
	}
	d.q.events[ecnMark]++
	return true
}

func (d *dualPI2) dequeue(now Time) *packet.Packet {
	d.updateUntil(now)
	for d.Packets > 0 {
		contended := !d.l4s.empty() && !d.classic.empty()
		scalable := !d.l4s.empty() && (!contended || d.credit <= 0)
		from := &d.classic
		earned := Bytes(d.classicShare - 100)
		if scalable {
			from = &d.l4s
			earned = Bytes(d.classicShare)
			d.l4sLength--
		}
		p := from.pop(&d.occupancy)
		if !d.dropEarly && !d.survives(p, scalable) {
			d.q.drop(p, Early)
			continue
		}
		if scalable && p.Note && d.beyondStep(p, now) && d.mark(p) {
			d.q.events[stepMark]++
		}
		if contended {
			d.credit += earned * p.Len
		}
		return p
	}
	d.resetCredit()
	return nil
}

func (d *dualPI2) beyondStep(p *packet.Packet, now Time) bool {
	if d.stepPackets != 0 {
		return d.l4sLength > d.stepPackets
	}
	return now.Sub(p.Enqueued) > d.stepTime
}

func (d *dualPI2) drain(out *packet.List) {
	d.l4s.drain(out, &d.occupancy)
	d.classic.drain(out, &d.occupancy)
	d.l4sLength = 0
}

func (d *dualPI2) report(now Time, stats *Stats) {
	d.updateUntil(now)
	stats.set(DropProbability, d.probability)
	stats.set(ClassicDelay, d.classic.age(now).Seconds())
	stats.set(L4SDelay, d.l4s.age(now).Seconds())
	stats.set(Credit, float64(d.credit))
	stats.set(LongestQueue, float64(d.longest))
	stats.set(MemoryUsed, float64(d.memory))
	stats.set(MemoryPeak, float64(d.peak))
	stats.set(MemoryLimit, float64(d.memoryLimit))
}
