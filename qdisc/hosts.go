package qdisc

import (
	"cmp"
	"math/bits"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// hostQueues is cake with another way of keeping flows. Linux's cake has all flows of a tin in one table
// of 1024 queues, and weights them by their hosts. A host with more flows than that shares the queues
// of others, and its many small ones push theirs out. Here each flow has a queue of its own, each tin
// is shared between hosts first, and the host that holds the most pays for an overflow.
//
// This file stores the packets, and hosts_turns.go picks the next.
type hostQueues struct {
	tinSet
	occupancy
	hostTins []hostTin

	flows   map[tinKey]*hostFlow
	servers hostServers
	shares  map[tinKey]*hostShare
	// latest is the flow of the latest arrival, which is often that of the next. It is nil or in flows.
	latest *hostFlow
	// idle has the flows that wait for no turn, the longest idle first, and spare those that can be used again.
	idle, spare chain[hostFlow]
	// ranks sorts the shares by the memory that they hold, each rank twice as much as the one before.
	ranks [32]chain[hostShare]
	caps  hostCaps

	// These serve the sharing between classes. mostHad is the most that any share has been
	// charged, and servedShare is the share of the latest dequeue's packet, or nil.
	accounts    hostAccounts
	mostHad     Bytes
	servedShare *hostShare
}

const (
	// idleFlowLife is how long an idle flow keeps its controller's state: many of COBALT's intervals.
	idleFlowLife = 2 * time.Second
	// mostIdleFlows and mostSpareFlows bound the memory of flows without packets, to about 400 kB.
	mostIdleFlows  = 2048
	mostSpareFlows = 256
	// leastRanked is more than one full-size packet is charged. A share that holds less is not ranked.
	leastRanked = 4 * units.KiB
)

// tinKey names a flow or a host within a tin.
type tinKey uint64

// unsureKey is set in the key of the one share for the flows whose host has not been looked up yet.
const unsureKey tinKey = 1 << 63

func keyIn(tin int, hash packet.Hash) tinKey { return tinKey(tin)<<32 | tinKey(hash) }

// hostFlow is the queue of one flow.
type hostFlow struct {
	lane
	cobalt
	key    tinKey
	share  *hostShare
	server *hostServer
	// place is on its share's new or old list, or else among the idle or the spare flows.
	place link[hostFlow]
	// turn is on its server's list while it is a bulk flow.
	turn     link[hostFlow]
	standing standing // free, sparse or bulk
	deficit  Bytes
	// memory is what its packets are charged.
	memory    Bytes
	idleSince Time
}

// hostShare is one host's part of one tin.
type hostShare struct {
	key tinKey
	tin *hostTin
	// new has the sparse flows, and old the bulk flows. known counts the idle ones too.
	new, old chain[hostFlow]
	known    int
	// servers has those that wait for a turn.
	servers chain[hostServer]
	// fattest is a guess at the flow that holds the most, or nil.
	fattest *hostFlow
	memory  Bytes

	turn, express, rank link[hostShare]
	deficit             Bytes
	// owed is the bytes of dropped downloads that are still to be paid for.
	owed Bytes
	hostCap
	classPart
}

func newHostQueues(s *cakeSettings, q *Queue) *hostQueues {
	c := &hostQueues{
		tinSet: newTinSet(s, q), hostTins: make([]hostTin, len(s.mode.tins)),
		flows: map[tinKey]*hostFlow{}, shares: map[tinKey]*hostShare{},
		servers: hostServers{byKey: map[serverKey]*hostServer{}},
	}
	for i := range c.hostTins {
		c.hostTins[i].tin = c.tins[i]
	}
	return c
}

func (c *hostQueues) enqueue(p *packet.Packet, now Time) Reason {
	c.forgetIdle(now)
	f := c.flowOf(c.classify(p), p.Frame)
	c.latest = f
	if c.q.eachByFrame {
		f.share.ceiling.follow(p.Frame.DeviceCap, c.q.env.MTU)
	}
	if p.Frame.Moved() && p.First() {
		c.gather(f, p.Frame.Hashes.Flow, now)
	}
	t := f.share.tin
	t.receive(p, now)
	c.put(f, p, now)
	if f.standing == free {
		c.activate(f, p)
	}

	if ack := c.filterACKs(t.tin, &f.lane, p); ack != nil {
		f.forget(ack, &c.occupancy)
		c.weigh(f, -memoryCost(ack.Len))
		c.discard(f.share, ack, RedundantACK)
	}
	c.peak = max(c.peak, c.memory)
	for c.memory > c.limit {
		c.evict(c.victim(f), now)
	}
	return accepted
}

// flowOf returns a frame's flow, in the share of the host that the frame names.
func (c *hostQueues) flowOf(tin int, frame *packet.Frame) *hostFlow {
	device := frame.Hashes.Device
	key, host := keyIn(tin, frame.Hashes.Flow), keyIn(tin, device)
	if frame.Inside.Unsure {
		device, host = 0, keyIn(tin, 0)|unsureKey
	}
	f := c.latest
	if f == nil || f.key != key {
		f = c.flows[key]
	}
	if f == nil {
		f = c.spare.first()
		if f == nil {
			f = new(hostFlow)
		}
		f.place.leave()
		*f = hostFlow{key: key}
		f.place.item, f.turn.item = f, f
		c.flows[key] = f
	} else if f.share.key == host {
		return f
	}

	// A flow whose host has just been found moves with its packets, and so stays in order.
	memory := f.memory
	if f.share != nil {
		c.weigh(f, -memory)
		c.unlist(f)
		c.leaveShare(f)
	}
	f.share = c.shareOf(tin, host, device)
	f.share.known++
	f.server = c.servers.join(f.share, frame, false)
	c.weigh(f, memory)
	return f
}

func (c *hostQueues) shareOf(tin int, key tinKey, host packet.Hash) *hostShare {
	s := c.shares[key]
	if s == nil {
		s = &hostShare{key: key, tin: &c.hostTins[tin]}
		s.turn.item, s.express.item, s.rank.item = s, s, s
		s.ofCalls = c.mode == callsMode
		c.q.ceilings.join(s, host)
		c.accounts.join(s)
		c.shares[key] = s
	}
	return s
}

func (c *hostQueues) leaveShare(f *hostFlow) {
	s := f.share
	if s.fattest == f {
		s.fattest = nil
	}
	c.servers.leave(f.server)
	s.known--
	if s.known == 0 {
		c.withdraw(s)
		c.q.ceilings.leave(s)
		c.accounts.leave(s)
		delete(c.shares, s.key)
	}
}

// forgetIdle deletes the flows that have been idle too long, or are too many. It does a bounded part of that work.
func (c *hostQueues) forgetIdle(now Time) {
	const mostAtOnce = 4
	for range mostAtOnce {
		f := c.idle.first()
		if f == nil || c.idle.length <= mostIdleFlows && now.Sub(f.idleSince) < idleFlowLife {
			return
		}
		if f.blue > 0 {
			f.share.tin.UnresponsiveFlows--
		}
		f.place.leave()
		c.leaveShare(f)
		delete(c.flows, f.key)
		c.latest = nil
		f.share, f.server = nil, nil
		if c.spare.length < mostSpareFlows {
			c.spare.push(&f.place)
		}
	}
}

// weigh notes that f holds so much more memory.
func (c *hostQueues) weigh(f *hostFlow, change Bytes) {
	s := f.share
	f.memory += change
	wasEmpty := s.memory == 0
	s.memory += change
	if isEmpty := s.memory == 0; isEmpty != wasEmpty {
		s.noteWaiting(cmp.Compare(change, 0))
	}
	if s.fattest == nil || f.memory >= s.fattest.memory {
		s.fattest = f
	}
	if s.memory >= leastRanked || s.rank.on != nil {
		c.rerank(s)
	}
}

func (c *hostQueues) rerank(s *hostShare) {
	if s.memory < leastRanked {
		s.rank.leave()
		return
	}
	rank := &c.ranks[min(bits.Len64(uint64(s.memory/leastRanked)), len(c.ranks)-1)]
	if s.rank.on != rank {
		rank.push(&s.rank)
	}
}

// put stores p in f.
func (c *hostQueues) put(f *hostFlow, p *packet.Packet, now Time) {
	if f.share.memory == 0 {
		f.share.wake(now)
	}
	before := c.memory
	f.push(p, &c.occupancy)
	c.weigh(f, c.memory-before)
}

// gather hands f the packets that its flow has left behind in another tin, or on the other side of being a call.
// The flow then stays in order without losing them.
func (c *hostQueues) gather(f *hostFlow, hash packet.Hash, now Time) {
	for _, from := range [...]*hostQueues{c.q.hosts, c.q.calls} {
		if from == nil {
			continue
		}
		for tin := range from.tins {
			earlier := from.flows[keyIn(tin, hash)]
			for earlier != nil && earlier != f && !earlier.empty() {
				p := from.take(earlier)
				earlier.share.tin.Queued.remove(p.Len)
				f.share.tin.Queued.add(p.Len)
				c.put(f, p, now)
			}
		}
	}
}

// take removes f's oldest packet.
func (c *hostQueues) take(f *hostFlow) *packet.Packet {
	before := c.memory
	p := f.pop(&c.occupancy)
	c.weigh(f, c.memory-before)
	return p
}

// victim returns a heavy flow of a host that holds at least half as much as any other.
// If no host holds more than a packet, that is the newcomer. The flow may be empty.
func (c *hostQueues) victim(newcomer *hostFlow) *hostFlow {
	for i := len(c.ranks) - 1; i >= 0; i-- {
		s := c.ranks[i].first()
		if s == nil {
			continue
		}
		heaviest := s.old.last()
		for _, f := range [...]*hostFlow{s.new.last(), s.fattest} {
			if heaviest == nil || f != nil && f.memory > heaviest.memory {
				heaviest = f
			}
		}
		return heaviest
	}
	if !newcomer.empty() {
		return newcomer
	}
	return c.anyListed()
}

func (c *hostQueues) evict(f *hostFlow, now Time) {
	if !f.empty() {
		t := f.share.tin
		f.overflowed(t.tin, now)
		t.Dropped++
		c.discard(f.share, c.take(f), Overmemory)
	}
	if f.empty() {
		c.retire(f, now)
	}
}

// discard drops a packet that has left its flow. In ingress mode its host then owes for it: see pay.
func (c *hostQueues) discard(s *hostShare, p *packet.Packet, reason Reason) {
	s.tin.Queued.remove(p.Len)
	if rate := c.q.env.Rate; c.ingress && !c.q.restoring && rate.Paced() {
		s.owed = min(s.owed+p.Wire, rate.BytesIn(longestDebt))
	}
	c.q.drop(p, reason)
}

func (c *hostQueues) drain(out *packet.List) {
	for f := c.anyListed(); f != nil; f = c.anyListed() {
		for !f.empty() {
			out.Push(c.take(f))
		}
		c.unlist(f)
	}
	for i := range c.tins {
		c.tins[i].Queued = Tally{}
	}
}

func (c *hostQueues) report(_ Time, stats *Stats) { c.reportTins(c.memory, stats) }
