// Package qdisc holds the queue disciplines, with the words of Linux's tc.
//
// [Parse] turns words into a [Spec], and [New] turns that into a [Queue]. A
// queue is passive: it is handed the time and a random source, starts no
// goroutine and makes no system call, so the daemon, the simulator and the
// tests run the same code. It is not safe for concurrent use.
package qdisc

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

type (
	// Bytes is a size.
	Bytes = units.Bytes
	// Rate is a speed in bits per second.
	Rate = units.Rate
	// Time is an instant in nanoseconds on a monotonic clock, real or virtual.
	Time = units.Time
)

const (
	// Unlimited is the rate of a link that does not pace.
	Unlimited = units.Unlimited
	// Never is later than any other instant.
	Never = units.Never
)

// Line is what a discipline knows of the link that it feeds.
type Line struct {
	// Rate is the link's speed. 0 stands for the rate in the discipline's words, or else for Unlimited.
	Rate Rate
	// MTU is the longest packet, link header included. 0 stands for 1514 bytes, a full Ethernet frame.
	MTU Bytes
	// Batched says that packets which leave at nearly the same time are written together,
	// so that it pays to send several of one flow in a row.
	Batched bool
}

// Env connects a queue to its owner. The zero Env is usable.
type Env struct {
	Line
	// Random decides the drops that are left to chance. If it is nil, the queue seeds a source of its own.
	Random *rand.Rand
	// Dropped takes over each packet that the queue discards, usually to release it to its pool.
	// If it is nil, such packets are left to the garbage collector, and their pool counts them as held.
	Dropped func(*packet.Packet, Reason)
	// Charge, if set, is told the wire size of a discarded packet that has used the line all the same.
	Charge func(Bytes)
}

// discipline decides which packets to keep and in what order they leave. It
// counts nothing: its Queue does.
type discipline interface {
	// enqueue stores p and returns accepted, or says why not. Stored packets
	// that it discards, here or in dequeue, go to Queue.drop.
	enqueue(p *packet.Packet, now Time) Reason
	dequeue(now Time) *packet.Packet
	// drain moves every stored packet to out, each flow in its order.
	drain(out *packet.List)
	backlog() Tally
	// report adds the controller's state to stats.
	report(now Time, stats *Stats)
}

// rateFollower is a discipline with values that derive from the link's rate.
type rateFollower interface {
	rateChanged()
}

// holder is a discipline that may withhold packets from a free link.
type holder interface {
	readyAt() Time
}

// Queue runs one discipline at a time, and counts its packets. Make one with [New].
type Queue struct {
	env        Env
	spec       Spec
	discipline discipline
	counters   Counters
	events     [eventKinds]uint64
	// packetTime is how long the line takes for a full-size packet.
	packetTime time.Duration
	// restoring is set while packets move in from the discipline before. They
	// have passed an AQM once, and only a limit may refuse them.
	restoring bool

	control controlLane
	// takesControl says that control frames may skip the discipline. It is set for
	// a link without classes, and for the default class.
	takesControl bool
	// sharesLine is set for a class, whose real rate may be far below its Line's.
	sharesLine bool
	// yields is set for a class of low priority.
	yields bool
	// each is a class's cap for each host, or 0.
	each Rate
	// eachByFrame is set if each host's frames bring its cap.
	eachByFrame bool
	// ceilings holds the hosts to each, in the discipline and among the calls together. It is nil without that cap.
	ceilings *hostCeilings
	// multicast is used only where takesControl is set.
	multicast multicastLane

	// hosts is the discipline again if it is host queues, or else nil.
	hosts *hostQueues
	// calls is nil unless calls go first. With classes, each class has its own.
	calls      *hostQueues
	callsFirst preference
	// spareSets is how many more sets the flow tables may make. All classes share one.
	spareSets *int
	// charged counts the bytes of discarded packets that the link has paid for.
	charged Bytes
}

// New returns an empty queue. Zero values in spec and env take the defaults that [Spec] and [Env] describe.
func New(spec Spec, env Env, now Time) *Queue {
	env.Line = spec.Resolve(env.Line)
	if env.Random == nil {
		env.Random = rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
	}
	if env.Dropped == nil {
		env.Dropped = func(*packet.Packet, Reason) {}
	}
	q := &Queue{env: env}
	q.run(spec, now)
	return q
}

// run starts a discipline in place of one that has been drained.
func (q *Queue) run(spec Spec, now Time) {
	spec = spec.orDefault()
	q.spec = spec
	q.takesControl = spec.classes == nil
	q.followLine()
	q.hosts, q.calls = nil, nil
	if !q.sharesLine {
		q.spareSets = new(mostSets)
	}
	if spec.classes != nil {
		q.discipline = newClassful(q, q.discipline, now)
		return
	}
	q.discipline = spec.settings.build(q, now)
	q.hosts, _ = q.discipline.(*hostQueues)
	if spec.callsFirst {
		q.calls = newCallQueues(q)
		q.callsFirst = newCallsPreference(q.env.Line)
	}
}

func (q *Queue) followLine() {
	q.packetTime = q.env.Rate.TimeFor(q.env.MTU)
	q.multicast.tune(q.env.Line)
}

// Enqueue takes over p, to store or to drop it.
func (q *Queue) Enqueue(p *packet.Packet, now Time) {
	p.Enqueued = now
	if reason := q.offer(p, now); reason != accepted {
		q.env.Dropped(p, reason)
	}
}

// Refuse drops p because its owner is out of buffers, without asking the discipline.
func (q *Queue) Refuse(p *packet.Packet) {
	q.counters.Received.add(p.Len)
	q.counters.Dropped[BeforeEnqueue][NoBuffer].add(p.Len)
	q.env.Dropped(p, NoBuffer)
}

// offer counts an arrival. A refused packet stays the caller's.
func (q *Queue) offer(p *packet.Packet, now Time) Reason {
	size := p.Len // an evicting discipline may release p at once
	q.counters.Received.add(size)
	var reason Reason
	if p.Frame.Control == packet.NotControl && !q.spec.multicastFirst && !p.Frame.Call {
		reason = q.discipline.enqueue(p, now) // what store would do, less a call
	} else {
		reason = q.store(p, now)
	}
	if reason == accepted {
		q.counters.Enqueued.add(size)
	} else {
		q.counters.Dropped[BeforeEnqueue][reason].add(size)
	}
	return reason
}

func (q *Queue) store(p *packet.Packet, now Time) Reason {
	if q.takesControl && q.control.allows(p, now) {
		q.control.store(p, q.env.Rate, now)
		return accepted
	}
	if q.takesControl && q.spec.multicastFirst && p.Frame.Multicast() {
		return q.multicast.store(p, now)
	}
	if q.isCall(p) {
		return q.calls.enqueue(p, now)
	}
	return q.discipline.enqueue(p, now)
}

// Dequeue returns the next packet to send, or nil. Call it whenever the link
// becomes free, even on an empty queue: that is how RED learns of idleness.
func (q *Queue) Dequeue(now Time) *packet.Packet { return q.dequeue(anyPacket, now) }

// kind says which of a queue's packets are asked for.
type kind uint8

const (
	anyPacket kind = iota
	onlyCalls
	exceptCalls
)

func (q *Queue) dequeue(asked kind, now Time) *packet.Packet {
	p := q.control.pop()
	for p == nil {
		if q.multicast.Packets == 0 && q.calls == nil {
			p = q.discipline.dequeue(now) // what take would do, less a call
		} else {
			p = q.take(asked, now)
		}
		if p == nil {
			return nil
		}
		if !p.Frame.Depart() {
			q.drop(p, Overtaken)
			p = nil
		}
	}
	q.counters.Dequeued.add(p.Len)
	q.counters.Sent.add(p.Len)
	q.counters.Sojourn.Observe(now.Sub(p.Enqueued))
	if p.Marked() {
		q.counters.Marked++
	}
	return p
}

// take serves multicast within its share, then the calls and the discipline, and last the rest of the multicast.
func (q *Queue) take(asked kind, now Time) (p *packet.Packet) {
	switch {
	case asked == onlyCalls:
		return q.calls.dequeue(now)
	case q.multicast.due(now):
		return q.multicast.serveFirst(now)
	case asked == exceptCalls || q.calls == nil:
		p = q.discipline.dequeue(now)
	default:
		p = q.dequeueCallsFirst(now)
	}
	if p != nil {
		return p
	}
	return q.multicast.pop()
}

// ReadyAt says when to ask again after Dequeue returned nil, if nothing arrives before.
func (q *Queue) ReadyAt() Time {
	if q.callsWait() {
		return min(q.calls.readyAt(), q.disciplineReadyAt())
	}
	return q.disciplineReadyAt()
}

func (q *Queue) disciplineReadyAt() Time {
	if h, ok := q.discipline.(holder); ok {
		return h.readyAt()
	}
	return Never
}

// drop discards a packet that the discipline had stored.
func (q *Queue) drop(p *packet.Packet, reason Reason) {
	q.counters.Dequeued.add(p.Len)
	q.counters.Dropped[AfterDequeue][reason].add(p.Len)
	q.env.Dropped(p, reason)
}

func (q *Queue) charge(size Bytes) {
	q.charged += size
	if q.env.Charge != nil {
		q.env.Charge(size)
	}
}

// Unsend counts as dropped a packet from Dequeue that the device refused. Call
// it before the next Stats, so that no reader sees Sent go back.
func (q *Queue) Unsend(p *packet.Packet) {
	q.counters.Sent.remove(p.Len)
	q.counters.Dropped[AfterDequeue][WriteFailed].add(p.Len)
	q.env.Dropped(p, WriteFailed)
}

// SetRate tells the discipline that the link's rate has changed. A rate of 0 means what it does in a [Line].
func (q *Queue) SetRate(r Rate) {
	q.env.Rate = r
	q.env.Line = q.spec.Resolve(q.env.Line)
	q.followLine()
	if q.ceilings != nil {
		q.ceilings.setRate(q.each)
	}
	if q.calls != nil {
		q.calls.rateChanged()
		q.callsFirst.setBurst(callsBurstOn(q.env.Line), q.env.Line)
	}
	if f, ok := q.discipline.(rateFollower); ok {
		f.rateChanged()
	}
}

// Replace changes the discipline. The counters go on, and the stored packets
// move over in their order of arrival, as far as the new limits allow.
func (q *Queue) Replace(spec Spec, line Line, now Time) {
	stored := q.takeAll()
	q.env.Line = spec.Resolve(line)
	q.run(spec, now)
	for _, p := range stored {
		q.restore(p, now)
	}
	q.settleClasses()
}

func (q *Queue) restore(p *packet.Packet, now Time) {
	q.restoring = true
	if reason := q.store(p, now); reason != accepted {
		q.drop(p, reason)
	}
	q.restoring = false
}

func (q *Queue) settleClasses() {
	if c, ok := q.discipline.(*classful); ok {
		c.settle()
	}
}

// Flush empties the queue past its AQM, and returns the packets, counted as sent, oldest first.
func (q *Queue) Flush() (packets packet.List) {
	for _, p := range q.takeAll() {
		q.counters.Dequeued.add(p.Len)
		q.counters.Sent.add(p.Len)
		packets.Push(p)
	}
	q.settleClasses()
	return packets
}

// DropAll empties the queue, because later packets have gone around it. It returns how many it has dropped.
func (q *Queue) DropAll() (dropped Packets) {
	var stored packet.List
	q.drain(&stored)
	for p := stored.Pop(); p != nil; p = stored.Pop() {
		q.drop(p, Overtaken)
		dropped++
	}
	q.settleClasses()
	return dropped
}

func (q *Queue) drain(out *packet.List) {
	q.control.drain(out)
	q.multicast.drain(out)
	q.discipline.drain(out)
	if q.calls != nil {
		q.calls.drain(out)
	}
}

func (q *Queue) takeAll() []*packet.Packet {
	stored := make([]*packet.Packet, 0, q.Backlog().Packets)
	var list packet.List
	q.drain(&list)
	for p := list.Pop(); p != nil; p = list.Pop() {
		stored = append(stored, p)
	}
	slices.SortStableFunc(stored, func(a, b *packet.Packet) int { return cmp.Compare(a.Enqueued, b.Enqueued) })
	return stored
}

// Counters returns the queue's live counters, which go on changing. It is cheaper than Stats.
func (q *Queue) Counters() *Counters { return &q.counters }

// Backlog returns what is stored.
func (q *Queue) Backlog() Tally {
	backlog := q.discipline.backlog().Plus(q.control.Tally).Plus(q.multicast.Tally)
	if q.calls != nil {
		return backlog.Plus(q.calls.Tally)
	}
	return backlog
}

// Stats returns a copy of the counters and of the discipline's state.
func (q *Queue) Stats(now Time) Stats {
	stats := Stats{Counters: q.counters, Queued: q.Backlog(), Name: q.spec.name}
	q.discipline.report(now, &stats)
	if q.spec.classes != nil {
		return stats
	}
	if q.calls != nil {
		stats.Tins = append(stats.Tins, q.calls.tins[0].snapshot())
	}
	for _, e := range q.spec.settings.events() {
		stats.Events = append(stats.Events, EventCount{Event: e, Count: q.events[e]})
	}
	return stats
}
