package qdisc

import (
	"cmp"
	"time"

	"aqmd/packet"
)

// Hosts take turns in a tin, servers within a host's turn and flows within a server's, each by deficit round robin.
// A sparse flow need not wait for its host's turn: the host may overdraw a little to send it.

const (
	// overdraft is how much more than its next grant a host may spend on sparse flows.
	overdraft = 3 * fullTinQuantum
	// A host with a crowd of flows, or a tin with a crowd of hosts, is slow to get round. Nearly all flows
	// then look sparse, so only one that starts with a packet of at most smallPacket counts as such.
	crowd       = 256
	smallPacket = 512
	// mostListed is how many flows or hosts a tin may have waiting before it drops the empty ones at once.
	// Otherwise a flood could leave them behind faster than their turns come.
	mostListed = 1024
	// unsureDivisor gives the flows of unknown hosts an eighth of a host's share.
	unsureDivisor = 8
	// longestDebt bounds what a host's drops leave to be paid, in the link's time. The link's own bucket has the same bound.
	longestDebt = time.Second
)

// hostTin is a tin that is shared between hosts.
type hostTin struct {
	*tin
	// turns has the shares that may send, and express those of them with a sparse flow that has not been tried.
	turns, express chain[hostShare]
	// lastServed is the flow that sent the tin's latest packet.
	lastServed *hostFlow
	// lastFrame is that packet's. It is only compared, since it may be back in the pool.
	lastFrame *packet.Frame
}

// grant returns what a host may send in a round.
func (t *hostTin) grant() Bytes {
	if t.roundBytes == 0 {
		return fullTinQuantum
	}
	return max(fullTinQuantum, Bytes(uint32(t.roundBytes)/uint32(max(t.turns.length, 1))))
}

// grant returns what a bulk flow may send in a round.
func (f *hostFlow) grant() Bytes {
	t := f.share.tin
	if t.roundBytes == 0 {
		return t.Quantum
	}
	return max(t.Quantum, Bytes(uint32(f.share.serverGrant())/uint32(f.server.bulk.length)))
}

// refill returns what the share gets in a round. Flows of an unknown host are new, or too many
// to be looked up. They get little, or a host with a crowd of them would have a second share.
func (s *hostShare) refill() Bytes {
	if s.key&unsureKey != 0 {
		return s.tin.grant() / unsureDivisor
	}
	return s.tin.grant()
}

func (s *hostShare) listed() int { return s.new.length + s.old.length }

func (t *hostTin) crammed() bool {
	return t.flows[sparse]+t.flows[bulk] >= mostListed || t.turns.length >= mostListed
}

func (f *hostFlow) stand(to standing, on *chain[hostFlow]) {
	counts := &f.share.tin.flows
	counts[f.standing]--
	counts[to]++
	f.standing = to
	on.push(&f.place)
	if to == bulk {
		f.server.bulk.push(&f.turn)
		f.share.lineServer(f.server)
	} else {
		f.turn.leave()
	}
}

// activate lists a flow that has been idle, and has just got p.
func (c *hostQueues) activate(f *hostFlow, p *packet.Packet) {
	s := f.share
	t := s.tin
	f.deficit = t.Quantum
	isLarge := p.Len > smallPacket
	if isLarge {
		c.servers.regroup(f, p)
	}
	if isLarge && (s.listed() >= crowd || t.turns.length >= crowd || f.exceedsServersTurn()) {
		f.stand(bulk, &s.old)
	} else {
		f.stand(sparse, &s.new)
	}
	if s.parked() {
		return
	}
	if s.turn.on == nil {
		s.deficit = t.grant()
	}
	s.line()
}

// line has a share wait for its turns.
func (s *hostShare) line() {
	t := s.tin
	if s.turn.on == nil {
		t.turns.push(&s.turn)
		t.contenders = t.turns.length
	}
	if s.new.length > 0 && s.express.on == nil {
		t.express.push(&s.express)
	}
}

// withdraw has a share wait for nothing.
func (c *hostQueues) withdraw(s *hostShare) {
	s.turn.leave()
	s.express.leave()
	s.tin.contenders = s.tin.turns.length
	c.caps.unpark(s)
}

// unlist makes a flow idle. Its host stays in line until its turn, or it could come back for a new grant at once.
func (c *hostQueues) unlist(f *hostFlow) {
	s := f.share
	f.stand(free, &c.idle)
	if s.listed() == 0 && (s.parked() || s.tin.crammed()) {
		c.withdraw(s)
	}
}

// retire handles a flow that has nothing to send.
func (c *hostQueues) retire(f *hostFlow, now Time) {
	f.emptied(f.share.tin.tin, now)
	c.unlist(f)
	f.idleSince = now
}

// anyListed returns a flow that waits for a turn, or nil if none does.
func (c *hostQueues) anyListed() *hostFlow {
	for i := range c.hostTins {
		for s := c.hostTins[i].turns.first(); s != nil; s = c.hostTins[i].turns.first() {
			if s.listed() > 0 {
				return cmp.Or(s.old.first(), s.new.first())
			}
			c.withdraw(s)
		}
	}
	if s := c.caps.firstParked(); s != nil {
		return cmp.Or(s.old.first(), s.new.first())
	}
	return nil
}

func (c *hostQueues) dequeue(now Time) *packet.Packet {
	c.servedShare = nil
	if c.Packets == 0 {
		return nil
	}
	for s := c.caps.firstParked(); s != nil && s.parkedUntil <= now; s = c.caps.firstParked() {
		c.caps.unpark(s)
		s.line()
	}
	for c.anyTinActive() {
		f := c.pick(&c.hostTins[c.chooseTin(now)], now)
		if f == nil {
			continue
		}
		if p := c.serve(f, now); p != nil {
			return p
		}
	}
	return nil
}

func (c *hostQueues) anyTinActive() bool {
	for i := range c.tins {
		if c.tins[i].active() {
			return true
		}
	}
	return false
}

func (c *hostQueues) readyAt() Time {
	if s := c.caps.firstParked(); s != nil && c.Packets > 0 {
		return s.parkedUntil
	}
	return Never
}

// pick returns the tin's flow to serve, or nil if it turns out to have none.
func (c *hostQueues) pick(t *hostTin, now Time) *hostFlow {
	for t.active() {
		if f := c.step(t, now); f != nil {
			return f
		}
	}
	return nil
}

// step returns the flow to serve, or else does one piece of the upkeep that comes first.
func (c *hostQueues) step(t *hostTin, now Time) *hostFlow {
	if s := t.express.first(); s != nil {
		f := c.tryExpress(s, now)
		if f != nil {
			t.express.push(&s.express)
		}
		return f
	}
	if f := t.lastServed; t.roundBytes != 0 && now == t.sentAt && f != nil && f.mayFinishBatch(t, now) {
		return f
	}
	s := t.turns.first()
	switch {
	case s.deficit <= 0:
		s.deficit += s.refill()
		t.turns.push(&s.turn)
	case s.listed() == 0:
		c.withdraw(s)
	case s.capped(now):
		c.withdraw(s)
		c.caps.park(s)
	case s.new.length > 0:
		return c.try(s.new.first(), now)
	default:
		return c.try(s.nextBulkFlow(), now)
	}
	return nil
}

// tryExpress returns the share's sparse flow if that may go ahead of the host's turn, or else does one piece of upkeep.
func (c *hostQueues) tryExpress(s *hostShare, now Time) *hostFlow {
	t := s.tin
	if s.new.length == 0 || s.deficit+t.grant()+overdraft <= 0 || s.capped(now) {
		s.express.leave()
		return nil
	}
	return c.try(s.new.first(), now)
}

// try returns f, the first of its list, if it can send. Otherwise it moves f on.
func (c *hostQueues) try(f *hostFlow, now Time) *hostFlow {
	switch s := f.share; {
	case f.deficit <= 0:
		if !f.empty() {
			c.servers.regroup(f, f.packets.Head())
		}
		f.stand(bulk, &s.old)
		f.deficit += f.grant()
	case f.empty():
		c.retire(f, now)
	default:
		return f
	}
	return nil
}

// mayFinishBatch lets a bulk flow, its server and its host borrow their next grants for the packets that
// leave at the same instant as its last, so that they can be written as one. The flow may borrow
// more to finish a frame, but its server and its host may not, or their sparse flows would wait for that debt.
func (f *hostFlow) mayFinishBatch(t *hostTin, now Time) bool {
	s := f.share
	if f.standing != bulk || f.empty() || s.turn.on != &t.turns || s.capped(now) {
		return false
	}
	// The grants take six divisions, and most packets borrow nothing.
	return (f.deficit > 0 || f.packets.Head().Frame == t.lastFrame || f.deficit+f.grant() > 0) &&
		(f.server.deficit > 0 || f.server.deficit+s.serverGrant() > 0) &&
		(s.deficit > 0 || s.deficit+t.grant() > 0)
}

// serve returns f's next packet, or nil if COBALT has dropped it.
func (c *hostQueues) serve(f *hostFlow, now Time) *packet.Packet {
	s := f.share
	t := s.tin
	p := c.take(f)
	verdict := c.judge(t.tin, &f.cobalt, p, c.round(f), now)
	if verdict != accepted && !f.empty() { // a flow's last packet always goes
		if c.ingress {
			f.deficit -= p.Wire
			f.chargeServer(p.Wire)
		}
		t.Dropped++
		c.discard(s, p, verdict)
		return nil
	}
	f.deficit -= p.Wire
	f.chargeServer(p.Wire)
	cost := p.Wire + c.pay(s, p.Wire, now)
	s.deficit -= cost
	t.deficit -= cost
	s.spend(p.Wire, now)
	t.send(p, now)
	t.lastServed = f
	t.lastFrame = p.Frame
	c.servedShare = s
	if f.empty() && (s.listed() >= crowd || t.crammed()) {
		c.retire(f, now)
	}
	return p
}

// round returns how long f waits for its next turn as a bulk flow.
func (c *hostQueues) round(f *hostFlow) time.Duration {
	s := f.share
	t := s.tin
	hostRound := t.mtuTime * time.Duration(t.turns.length)
	if c.q.each > 0 {
		// The tin's time for a packet is that at the cap.
		hostRound = max(t.mtuTime, c.q.packetTime*time.Duration(t.turns.length))
		// A cap that frames bring is not the tin's. Two packets' time at it leaves a flow the same least queue.
		hostRound = max(hostRound, 2*s.ceiling.packetTime)
	}
	return hostRound * time.Duration(s.servers.length*f.server.bulk.length)
}

// pay charges the link for a part of what a host owes, as it sends a packet, and returns that part.
// A dropped download has used the line, but only its own host should lose by that. At no more than
// half a packet for each one sent, a flood keeps two thirds of its share, as in Linux's ingress mode.
func (c *hostQueues) pay(s *hostShare, sent Bytes, now Time) Bytes {
	if s.owed == 0 || s.memory == 0 {
		s.owed = 0
		return 0
	}
	paid := min(s.owed, sent/2)
	s.owed -= paid
	s.tin.charge(paid, now)
	c.q.charge(paid)
	return paid
}
