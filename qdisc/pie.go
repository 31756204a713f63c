package qdisc

import "aqmd/packet"

type pieSettings struct {
	pieParams
	limit Packets
	// activeStates keeps PIE off until the queue is a third full (RFC 8033, section 5.3).
	activeStates bool
}

func newPIESettings() settings {
	return &pieSettings{pieParams: defaultPIEParams(), limit: 1000} // Linux's default limit
}

func (s *pieSettings) vocabulary(spec *Spec) []word {
	return append(s.words(spec),
		nonZero("limit", "1000", &s.limit, packetCount),
		choice("active_states", &s.activeStates, true),
		choice("no_active_states", &s.activeStates, false),
	)
}

func (s *pieSettings) describe(_ Line, out *phrase) {
	out.count("limit", int64(s.limit))
	s.describeControl(out)
	out.flag(s.activeStates, "active_states")
}

func (s *pieSettings) capacity(line Line) Bytes { return s.limit.memory(line) }
func (s *pieSettings) events() []Event          { return []Event{ecnMark} }

func (s *pieSettings) build(q *Queue, now Time) discipline {
	p := &pie{settings: s, control: pieControl{pieParams: s.pieParams, q: q}, active: !s.activeStates}
	p.state = p.control.newState(now)
	return p
}

type pie struct {
	single
	settings *pieSettings
	control  pieControl
	state    pieState
	active   bool
	longest  Packets
	// congested is set once an active period has seen delay, so that it cannot end before it began.
	congested bool
}

func (p *pie) updateUntil(now Time) {
	if !p.active || p.state.updateAt > now {
		return
	}
	p.control.updateUntil(&p.state, p.Bytes, now)
	calm := p.control.calm(&p.state)
	if p.settings.activeStates && calm && (p.congested || p.Packets == 0) {
		p.active = false
	}
	p.congested = p.congested || !calm
}

func (p *pie) enqueue(arrival *packet.Packet, now Time) Reason {
	p.updateUntil(now)
	if !p.active && 3*p.Packets >= p.settings.limit {
		p.active = true
		p.congested = false
		p.state = p.control.newState(now)
	}
	switch {
	case p.Packets >= p.settings.limit:
		p.state.accumulated = 0
		return Overlimit
	case p.active && !p.control.admits(&p.state, arrival, p.Bytes):
		return Early
	}
	p.longest = max(p.longest, p.Packets)
	p.push(arrival)
	return accepted
}

func (p *pie) dequeue(now Time) *packet.Packet {
	p.updateUntil(now)
	next := p.pop()
	if next != nil {
		p.control.departed(&p.state, next, p.Bytes, now)
	}
	return next
}

func (p *pie) report(now Time, stats *Stats) {
	p.updateUntil(now)
	stats.set(DropProbability, p.state.probability)
	stats.set(DelayEstimate, p.state.delay.Seconds())
	stats.set(BurstAllowance, p.state.allowance.Seconds())
	stats.set(LongestQueue, float64(p.longest))
	if p.control.estimator {
		stats.set(DrainRate, p.state.drainRate)
	}
}
