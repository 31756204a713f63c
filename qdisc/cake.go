package qdisc

import (
	"time"

	"aqmd/packet"
)

// cake is Linux's Common Applications Kept Enhanced, less its shaper and its
// framing: the link does both, for every discipline.
type cake struct {
	tinSet
	flowStore[cakeFlow]
	// tables has the flows of each tin.
	tables []tinFlows
}

// tinFlows is a tin with Linux's table of flows.
type tinFlows struct {
	tin
	table         flowTable[cakeFlow]
	new, decaying bucketList[cakeFlow]
	// These are large, and nil until the tin's first packet.
	old                   *rounds
	sources, destinations *hostTable
	// bulkSources and bulkDestinations count the hosts that have bulk flows.
	bulkSources, bulkDestinations int
	// lastServed is the flow that sent the tin's latest packet.
	lastServed *cakeBucket
}

const (
	// flowsPerTin is the number of queues that Linux gives each tin.
	flowsPerTin = 1024
	// deficitShift gives deficits 12 fractional bits, so that a quantum divides evenly between a host's flows.
	deficitShift = 12
	// plainRounds is the most bulk flows that a host can have and still be served in exactly
	// Linux's order. With more, its flows skip the rounds in which they could not send.
	plainRounds = 8
)

// standing is where a flow is in its life.
type standing uint8

const (
	free     standing = iota
	sparse            // new, and served first
	waiting           // was sparse, used up its deficit, and has no packet
	bulk              // has a standing queue
	decaying          // empty, while its controller calms down
	standings
)

type cakeFlow struct {
	cobalt
	source, destination         packet.Hash
	sourceSlot, destinationSlot hostSlot // held only while bulk
	standing                    standing
}

type cakeBucket = bucket[cakeFlow]

func (s *cakeSettings) build(q *Queue, _ Time) discipline {
	if q.spec.hostQueues || q.each > 0 {
		return newHostQueues(s, q)
	}
	c := &cake{
		tinSet:    newTinSet(s, q),
		flowStore: flowStore[cakeFlow]{spareSets: q.spareSets},
		tables:    make([]tinFlows, len(s.mode.tins)),
	}
	for i := range c.tables {
		// The tin moves in beside its flows, which saves following a pointer at each step.
		c.tables[i].tin = *c.tins[i]
		c.tins[i] = &c.tables[i].tin
		c.tables[i].table = flowTable[cakeFlow]{slots: flowsPerTin, number: uint8(i)}
	}
	return c
}

func (c *cake) enqueue(p *packet.Packet, now Time) Reason {
	t := &c.tables[c.classify(p)]
	if t.old == nil {
		t.old, t.sources, t.destinations = new(rounds), new(hostTable), new(hostTable)
	}
	hashes := &p.Frame.Hashes
	source, destination := hashes.Src, hashes.Dst
	if c.nat {
		source, destination = hashes.SrcBeforeNAT, hashes.DstBeforeNAT
	}
	if !c.isolation.source {
		source = 0
	}
	if !c.isolation.destination {
		destination = 0
	}
	key := hashes.Flow
	if !c.isolation.flows {
		key = source ^ destination
		source, destination = 0, 0
	}
	b, claim := t.table.find(key, p, &c.flowStore)

	t.receive(p, now)
	c.touch(b)
	b.push(p, &c.occupancy)
	if claim == shared {
		c.q.events[hashCollision]++
	} else if source != b.state.source || destination != b.state.destination {
		t.setHosts(&b.state, source, destination)
	}
	if b.state.standing != bulk {
		t.activate(b)
	}

	if ack := c.filterACKs(&t.tin, &b.lane, p); ack != nil {
		b.forget(ack, &c.occupancy)
		c.discard(&t.tin, ack, RedundantACK, now)
	}
	c.peak = max(c.peak, c.memory)
	for c.memory > c.limit {
		victim := c.heaviest()
		t := c.tins[victim.table]
		victim.state.overflowed(t, now)
		t.Dropped++
		c.discard(t, c.pop(victim), Overmemory, now)
	}
	return accepted
}

// discard drops a packet that has left its bucket.
func (c *cake) discard(t *tin, p *packet.Packet, reason Reason, now Time) {
	t.Queued.remove(p.Len)
	if c.ingress && !c.q.restoring {
		t.charge(p.Wire, now)
		c.q.charge(p.Wire)
	}
	c.q.drop(p, reason)
}

func (t *tinFlows) activate(b *cakeBucket) {
	switch b.state.standing {
	case free, decaying:
		if b.state.standing == decaying {
			t.decaying.remove(b)
		}
		b.setBusy(true)
		t.setStanding(b, sparse)
		t.findHosts(&b.state)
		b.deficit = t.grant(t.Quantum, b.state.sourceSlot, b.state.destinationSlot)
		t.new.push(b)
	case waiting:
		t.setStanding(b, bulk)
	default:
	}
}

// setStanding keeps the counts of flows, the tin's and the hosts', in step with b's standing.
func (t *tinFlows) setStanding(b *cakeBucket, to standing) {
	from := b.state.standing
	b.state.standing = to
	t.flows[from]--
	t.flows[to]++
	t.contenders = t.flows[sparse] + t.flows[waiting] + t.flows[bulk]
	if to == bulk {
		t.joinHosts(&b.state)
	} else if from == bulk {
		t.countAtHosts(&b.state, -1)
	}
}

// setHosts moves a flow to other hosts, as when connection tracking has revealed its address before NAT.
func (t *tinFlows) setHosts(f *cakeFlow, source, destination packet.Hash) {
	f.source, f.destination = source, destination
	if f.standing == bulk {
		t.countAtHosts(f, -1)
		t.joinHosts(f)
	}
}

func (t *tinFlows) findHosts(f *cakeFlow) {
	f.sourceSlot, f.destinationSlot = t.sources.find(f.source), t.destinations.find(f.destination)
}

func (t *tinFlows) joinHosts(f *cakeFlow) {
	t.findHosts(f)
	t.countAtHosts(f, +1)
}

func (t *tinFlows) countAtHosts(f *cakeFlow, change int) {
	t.bulkSources += t.sources.count(f.sourceSlot, change)
	t.bulkDestinations += t.destinations.count(f.destinationSlot, change)
}

// grant returns a flow's share of quantum, which its busier host divides between its bulk flows.
func (t *tinFlows) grant(quantum Bytes, source, destination hostSlot) Bytes {
	load := max(t.sources[source].bulk, t.destinations[destination].bulk, 1)
	return Bytes(uint32(quantum<<deficitShift) / uint32(load))
}

// roundQuantum returns what each host may send in a round.
func (t *tinFlows) roundQuantum() Bytes {
	if t.roundBytes == 0 {
		return t.Quantum
	}
	return max(t.Quantum, Bytes(uint32(t.roundBytes)/uint32(max(min(t.bulkSources, t.bulkDestinations), 1))))
}

// pick returns the next flow with credit, and refills the others on its way.
func (t *tinFlows) pick(now Time) *cakeBucket {
	for {
		var b *cakeBucket
		switch {
		case t.new.head != nil:
			b = t.new.head
		case t.old.length > 0:
			b = t.old.head()
		default:
			return t.decaying.head
		}
		if b.deficit > 0 || t.mayFinishBatch(b, now) {
			return b
		}
		switch {
		case b.state.standing != sparse:
			t.old.removeHead(b)
		case b.empty():
			t.new.remove(b)
			t.setStanding(b, waiting)
		default:
			t.new.remove(b)
			t.setStanding(b, bulk)
		}
		t.refill(b)
	}
}

// mayFinishBatch lets a bulk flow borrow its next grant for the packets that leave at the
// same instant as its last, so that they can be written as one.
func (t *tinFlows) mayFinishBatch(b *cakeBucket, now Time) bool {
	if t.roundBytes == 0 || b != t.lastServed || now != t.sentAt || b.state.standing != bulk || b.empty() {
		return false
	}
	return b.deficit+t.grant(t.roundQuantum(), b.state.sourceSlot, b.state.destinationSlot) > 0
}

func (t *tinFlows) refill(b *cakeBucket) {
	f := &b.state
	grant := t.grant(t.roundQuantum(), f.sourceSlot, f.destinationSlot)
	ahead := Bytes(1)
	if grant*plainRounds < t.Quantum<<deficitShift {
		ahead = min(-b.deficit/grant+1, roundsAhead-1)
	}
	b.deficit += ahead * grant
	t.old.push(b, uint(ahead))
}

// unlist takes b, the head of its list, off it.
func (t *tinFlows) unlist(b *cakeBucket) {
	switch b.state.standing {
	case sparse:
		t.new.remove(b)
	case decaying:
		t.decaying.remove(b)
	default:
		t.old.removeHead(b)
	}
}

// retire handles a flow whose turn came with nothing to send.
func (t *tinFlows) retire(b *cakeBucket, now Time) {
	t.unlist(b)
	if b.state.emptied(&t.tin, now) {
		t.setStanding(b, free)
		b.setBusy(false)
		return
	}
	t.setStanding(b, decaying)
	t.decaying.push(b)
}

func (c *cake) dequeue(now Time) *packet.Packet {
	if c.Packets == 0 {
		return nil
	}
	t := &c.tables[c.chooseTin(now)]
	// Each call gives one decaying flow a turn, or under load none would ever calm down.
	if b := t.decaying.head; b != nil {
		t.retire(b, now)
	}
	for {
		b := t.pick(now)
		if b.empty() {
			t.retire(b, now)
			t = &c.tables[c.chooseTin(now)]
		} else if p := c.serve(t, b, now); p != nil {
			return p
		}
	}
}

// serve returns b's next packet that COBALT lets through, or nil to have the flow picked afresh.
func (c *cake) serve(t *tinFlows, b *cakeBucket, now Time) *packet.Packet {
	for {
		c.touch(b)
		p := b.pop(&c.occupancy)
		verdict := c.judge(&t.tin, &b.state.cobalt, p, t.mtuTime*time.Duration(t.flows[bulk]), now)
		send := verdict == accepted || b.empty() // a flow's last packet always goes
		if send || c.ingress {
			b.deficit -= p.Wire << deficitShift
			t.deficit -= p.Wire
		}
		if send {
			t.send(p, now)
			t.lastServed = b
			return p
		}
		t.Dropped++
		c.discard(&t.tin, p, verdict, now)
		if c.ingress {
			return nil
		}
	}
}

func (c *cake) drain(out *packet.List) {
	c.flowStore.drain(out)
	for i := range c.tins {
		c.tins[i].Queued = Tally{}
	}
}

func (c *cake) report(_ Time, stats *Stats) {
	for i := range c.tables {
		t := &c.tables[i]
		t.WayIndirect = t.table.indirect
		t.WayMisses = t.table.missed
		t.WayCollisions = t.table.collided
	}
	c.reportTins(c.memory, stats)
}
