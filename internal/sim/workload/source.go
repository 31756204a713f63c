package workload

import (
	"math/rand/v2"
	"time"

	"aqmd/internal/sim/tcpmodel"
	"aqmd/packet"
	"aqmd/units"
)

// udpHeaders is the length of IPv4 and UDP.
const udpHeaders units.Bytes = 28

// Packet is what a source sends. The kinds that are not TCP use a segment's number, time and ECN too.
type Packet struct {
	tcpmodel.Segment
	// Size is the IP length.
	Size units.Bytes
}

// Source is both ends of one flow.
type Source interface {
	// NextAt returns when Run has work. Receive can change that.
	NextAt() units.Time
	Run(now units.Time)
	// Receive takes a packet that has crossed the link, and returns the payload that is new. It sends nothing.
	Receive(p Packet, now units.Time) units.Bytes
}

// Env connects a source to the simulation.
type Env struct {
	LinkRate units.Rate
	Random   *rand.Rand
	Send     func(Packet)
	// Completed is told how long each transfer took, with its handshake.
	Completed func(time.Duration)
}

// NewSource returns one of the group's flows, which begins at the given time.
func (g *Group) NewSource(start units.Time, env Env) Source {
	switch {
	case g.Kind.TCP():
		t := &transfers{group: g, env: env}
		t.connect(start)
		return t
	case g.Kind == Call:
		return newCall(g, start, env)
	default:
		return &stream{group: g, env: env, pace: units.PaceOf(g.RateOn(env.LinkRate)), start: start, due: start}
	}
}

// transfers is a TCP connection without an end, or finite ones in a row.
type transfers struct {
	*tcpmodel.Connection
	group *Group
	env   Env
	// opened is the end of the current one's handshake.
	opened units.Time
}

func (t *transfers) connect(opened units.Time) {
	g := t.group
	options := tcpmodel.Options{
		Algorithm: tcpmodel.Algorithm(g.Kind), ECN: g.ECN, RTT: g.RTT, InitialWindow: g.InitialWindow,
		Segments: int((g.Transfer + tcpmodel.Payload - 1) / tcpmodel.Payload),
	}
	t.opened = opened
	t.Connection = tcpmodel.Open(options, opened, t.env.Random, func(s tcpmodel.Segment) {
		t.env.Send(Packet{Segment: s, Size: LargestPacket})
	})
}

func (t *transfers) Run(now units.Time) {
	t.Connection.Run(now)
	if t.Done() {
		t.env.Completed(now.Sub(t.opened) + t.group.RTT)
		t.connect(now.Add(t.group.Pause + t.group.RTT))
	}
}

func (t *transfers) Receive(p Packet, now units.Time) units.Bytes {
	if p.SentAt < t.opened || !t.Connection.Receive(p.Segment, now) {
		return 0 // a repeat of what has come already, perhaps in an earlier connection
	}
	return tcpmodel.Payload
}

// stream sends at a fixed rate.
type stream struct {
	group *Group
	env   Env
	pace  units.Pace
	// due is the next packet's turn in an even stream.
	start, due units.Time
}

func (s *stream) NextAt() units.Time {
	if s.group.Every == 0 {
		return s.due
	}
	return s.start.Add(s.due.Sub(s.start).Truncate(s.group.Every))
}

func (s *stream) Run(units.Time) {
	p := Packet{Size: s.group.Size}
	if s.group.ECN {
		p.ECN = packet.ECT0
	}
	s.env.Send(p)
	s.due = s.due.Add(s.pace.Cost(p.Size))
}

func (s *stream) Receive(p Packet, _ units.Time) units.Bytes { return p.Size - udpHeaders }
