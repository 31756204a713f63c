package qdisc

import "aqmd/packet"

// The link goes first to control frames, then to the minimums, then to multicast within its share.
// What those leave goes to the bands. Within a band, the class whose hosts have had the least goes next.

// band is traffic of one priority. A class is in one with its calls, and in another with the rest.
type band uint8

const (
	callsBand band = iota
	highBand
	normalBand
	lowBand
	// spareBand has the classes whose minimums have shrunk. They get more only if no other class can send.
	spareBand
	bands
	// noBand is for a packet that goes before all bands, and counts against no share.
	noBand = bands
)

const (
	// highRatio leaves the other classes an eighth beside the high ones.
	highRatio = 7
	// normalRatio leaves low classes a sixteenth, which is what cake leaves its bulk tin.
	normalRatio = 15
)

func (p Priority) band() band {
	switch {
	case p < Normal:
		return lowBand
	case p > Normal:
		return highBand
	}
	return normalBand
}

// kind returns which of a class's packets a turn in the band is for.
func (b band) kind() kind {
	switch b {
	case callsBand:
		return onlyCalls
	case spareBand, noBand:
		return anyPacket
	default:
		return exceptCalls
	}
}

// callsReadyAt returns when the caps next let the class send one of its calls.
func (k *class) callsReadyAt() Time {
	if !k.queue.callsWait() {
		return Never
	}
	return max(k.ceiling.readyAt(k.othersActive), k.callsHeldUntil)
}

// othersReadyAt does the same for its other packets.
func (k *class) othersReadyAt() Time {
	if !k.othersActive {
		return Never
	}
	return max(k.ceiling.readyAt(false), k.othersHeldUntil)
}

func (c *classful) readyAt() Time {
	ready := Never
	for _, k := range c.active {
		ready = min(ready, k.callsReadyAt(), k.othersReadyAt())
	}
	return ready
}

// choose returns the class to serve, or nil, and in which band. guaranteed is set if that is to meet its minimum.
func (c *classful) choose(now Time) (chosen *class, in band, guaranteed bool) {
	if k := c.fallback(); k.queue.control.Packets > 0 {
		return k, noBand, false
	}
	var next [bands]*class
	for _, k := range c.active {
		calls, others := k.callsReadyAt() <= now, k.othersReadyAt() <= now
		switch {
		case !calls && !others:
		case k.limits.Min > 0 && k.floor.clock <= now:
			if chosen == nil || k.floor.clock < chosen.floor.clock {
				chosen = k
			}
		case k.limits.Min > 0 && c.wanted > c.mostGuaranteed:
			c.contend(&next, k, spareBand, now)
		default:
			if calls {
				c.contend(&next, k, callsBand, now)
			}
			if others {
				c.contend(&next, k, k.Priority.band(), now)
			}
		}
	}
	if chosen != nil {
		return chosen, noBand, true
	}
	if k := c.fallback(); k.queue.multicast.due(now) {
		return k, noBand, false
	}
	in = c.chooseBand(&next)
	return next[in], in, false
}

// contend makes k the next class of a band, unless another has had less.
func (c *classful) contend(next *[bands]*class, k *class, in band, now Time) {
	if rival := next[in]; rival == nil || c.standing(k, in, now) < c.standing(rival, in, now) {
		next[in] = k
	}
}

// had returns what a class counts as having had in a band. One that has been idle has saved up nothing,
// but one that has waited while another overdrew keeps its claim.
func (c *classful) had(k *class, in band) Bytes {
	if c.q.spec.hostQueues || in == callsBand {
		return max(k.served[in], c.served[in]-overdraft)
	}
	return max(k.served[in], c.served[in])
}

// standing orders the classes of a band, the lowest first. A sparse flow need not wait for
// all the hosts of another class, so for one the class may overdraw, as its host may.
func (c *classful) standing(k *class, in band, now Time) Bytes {
	had := c.had(k, in)
	if hosts := k.hostsIn(in); hosts != nil && hosts.sparseFlowWaits(now) {
		return had - overdraft
	}
	return had
}

// hostsIn returns the queues by whose hosts the class shares a band, or nil if it counts as one host.
func (k *class) hostsIn(in band) *hostQueues {
	hosts := k.queue.hosts
	if in == callsBand {
		hosts = k.queue.calls
	}
	if in == spareBand || hosts == nil || hosts.accounts == nil {
		return nil
	}
	return hosts
}

// chooseBand returns the first band that has a class and credit, or else the last that has a class.
func (c *classful) chooseBand(next *[bands]*class) band {
	last := spareBand
	for in := callsBand; in <= lowBand; in++ {
		if next[in] == nil {
			continue
		}
		if in == lowBand || c.preferences[in].prefers() {
			return in
		}
		last = in
	}
	return last
}

func (c *classful) dequeue(now Time) *packet.Packet {
	for {
		k, in, guaranteed := c.choose(now)
		if k == nil {
			return nil
		}
		charged := k.queue.charged
		p := k.queue.dequeue(in.kind(), now)
		if p != nil {
			k.ceiling.charge(p.Wire, k.queue.isCall(p) && k.othersActive, now)
			if guaranteed {
				k.floor.charge(p.Wire, now)
			} else if in != noBand {
				c.chargeBand(k, in, p, withDrops(p.Wire, k.queue.charged-charged))
			}
		} else {
			k.noteNothingSent(in.kind(), now)
		}
		if !k.othersActive && !k.queue.callsWait() {
			c.deactivate(k)
		}
		if p != nil {
			return p
		}
	}
}

// noteNothingSent handles a class whose packets of one kind have gone, or are all held by their hosts' caps.
func (k *class) noteNothingSent(asked kind, now Time) {
	if asked != exceptCalls && k.queue.callsWait() {
		k.callsHeldUntil = max(k.queue.calls.readyAt(), now+1)
	}
	if asked != onlyCalls {
		k.othersActive = k.queue.othersWait()
		k.othersHeldUntil = max(k.queue.disciplineReadyAt(), now+1)
	}
}

// chargeBand counts a packet against its class's share of a band, and against the band's share of the link.
func (c *classful) chargeBand(k *class, in band, p *packet.Packet, cost Bytes) {
	step := p.Wire
	if hosts := k.hostsIn(in); hosts != nil && hosts.servedShare != nil {
		step = hosts.chargeHost(cost)
	}
	start := c.had(k, in)
	c.served[in] = max(c.served[in], start)
	k.served[in] = start + step

	for before := range min(in, lowBand) {
		c.preferences[before].chargeRest(cost)
	}
	if in < lowBand {
		c.preferences[in].chargePreferred(cost)
	}
}
