// Package probe asks the servers of bulk traffic for round trips, when that traffic shows none itself.
//
// A probe is a whole frame with the addresses of the home's own uploads to that server.
// So it needs no socket, no privilege and no address of the box's own.
//
// The code is passive: it says which frames to send, and is shown what passes.
package probe

import (
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// The manners. Resets count as packets too.
const (
	packetsPerSecond        = 30
	packetsPerSecondPerHost = 10
	// lineShare is the most of the upload that probes take.
	lineShare = 0.02
	// calmPerSecond is enough to notice a queue on a line that has long had none.
	calmPerSecond = 4
)

const (
	// maxTargets bounds memory. It is several times the hosts that a busy home talks to within targetLife.
	maxTargets = 512
	// targetLife lets a host's answers be remembered between the pieces of a video.
	targetLife = 10 * time.Minute
	// crowdedLife replaces it while the table is full.
	crowdedLife = 2 * time.Second
)

// Want says what is needed of the probes.
type Want struct {
	// Directions is set if the answers must tell the upload's queue from the download's.
	Directions bool
	// EchoFollows is set once echoes have been seen to meet the line's queue.
	EchoFollows bool
	// EchoSkips is set once they have been seen to miss it.
	EchoSkips bool
	// NoHandshakes is set if a proxy on this side of the line would answer them.
	NoHandshakes bool
	// Hops asks for the routers' answers even if hosts answer.
	Hops bool
	// First is a host that gets every other probe, or zero.
	First packet.Addr
	// Seldom, if not nil, reports whether a host's answers say so little that one a second will do.
	Seldom func(packet.Addr) bool
	// Calm is set if few probes will do.
	Calm bool
	// Upload is the least that the line's upload is thought to carry.
	Upload units.Rate
}

// Answer is a round trip to a host.
type Answer struct {
	Kind Kind
	// Host is who has answered, which for a Hop is a router.
	Host          packet.Addr
	Left, Arrived units.Time
	// Stamp is the host's TCP timestamp, if HasStamp is set.
	Stamp    packet.Serial
	HasStamp bool
}

// request is a probe that has been sent.
type request struct {
	target *target
	// route and signature are as they were when it left.
	route     route
	signature Signature
	kind      Kind
	serial    serial
	port      packet.Port
	// record counts the probes like it, and number is its place among them.
	record   *record
	number   int
	left     units.Time
	answered bool
}

// Prober decides whom to probe, how and when. It is not safe for concurrent use.
type Prober struct {
	random    *rand.Rand
	signature Signature
	usedPorts usedPorts
	// portIsHomes is set if the signature's port lies beside one that the home has used.
	portIsHomes bool

	targets  map[packet.Addr]*target
	hops     hops
	requests [1 << 8]*request // by serial
	next     serial
	// fresh is the requests of the last call of Due.
	fresh []*request
	// accepted is the handshakes that are owed a reset.
	accepted []*request

	sent window
	// freeAt is when the packets and bytes sent so far are paid for.
	freeAt units.Time
	// versionPaidAt is when a QUIC probe that was sent beside echoes is paid for. Until then the two share the budget.
	versionPaidAt units.Time
	sweepAt       units.Time
	// latest is the target of the latest probe.
	latest *target
}

// New returns a prober that knows no host.
func New(random *rand.Rand) *Prober {
	p := &Prober{random: random, targets: map[packet.Addr]*target{}}
	p.sign(randomPort(random))
	return p
}

// Signature returns what answers are known by.
func (p *Prober) Signature() Signature { return p.signature }

// LinkHeader returns the headers that the latest probe had before its IP header.
func (p *Prober) LinkHeader() []byte {
	if p.latest == nil {
		return nil
	}
	return p.latest.route.header
}

// Own reports whether a frame is a probe or an answer to one. It returns an answer only the first time that it comes.
func (p *Prober) Own(now units.Time, d packet.Direction, h *packet.Headers, frame []byte) (own bool, answer *Answer) {
	if d == packet.Upload {
		return p.signature.sent(h, frame), nil
	}
	kind, n, own := p.signature.answered(h, frame)
	r := p.requests[n]
	if !own || r == nil || r.answered || r.kind != kind || now <= r.left || kind != Hop && r.route.to != h.Key.Src {
		return own, nil
	}
	r.answered = true
	r.record.answer(r.number)
	answer = &Answer{Kind: kind, Host: h.Key.Src, Left: r.left, Arrived: now}
	if kind != Handshake {
		return true, answer
	}
	tcp := h.TCP(frame)
	if latest := p.answerHandshake(r, tcp); !latest || tcp == nil {
		return true, nil
	}
	r.target.roundTrip = now.Sub(r.left)
	options := tcp.Options()
	answer.Stamp, answer.HasStamp = options.Value, options.HasTimestamp
	return true, answer
}

// Note takes a sample of the home's own traffic.
func (p *Prober) Note(now units.Time, d packet.Direction, h *packet.Headers, frame []byte) {
	if d == packet.Upload {
		p.notePort(h.Key.SrcPort, now)
	}
	from, to, transport := outer(h, frame)
	if transport == nil || !isExchange(h, frame) {
		return
	}
	remote, inner, port := to, h.Key.Dst, h.Key.DstPort
	if d == packet.Download {
		remote, inner, port = from, h.Key.Src, h.Key.SrcPort
	}
	t := p.targets[remote]
	if t == nil && d == packet.Upload {
		t = p.addTarget(remote)
	}
	if t == nil {
		return
	}
	if d == packet.Upload {
		t.route = route{link: h.Link, header: append(t.route.header[:0], frame[:h.LinkLen()]...), from: from, to: to, dscp: h.DSCP(), hopLimit: usualHopLimit}
		t.homePort = h.Key.SrcPort
		t.noteUpload(port, now)
	} else if !t.isAnswered(port, now) {
		return // anyone can forge a download, and so choose whom to have probed
	}
	t.seen = now
	t.volume.Add(h.IPLen(), now)
	if h.IPLen() >= LargePacket {
		t.protocol, t.port = h.Key.Protocol, port
		if inner != remote {
			t.port, t.homePort = 0, 0 // the host is only the far end of a tunnel
		}
	}
}

// isExchange reports whether a packet is part of a conversation, and not an error, or what any stranger's SYN draws.
func isExchange(h *packet.Headers, frame []byte) bool {
	if tcp := h.TCP(frame); tcp != nil {
		const accepting = packet.SYN | packet.ACK
		return tcp.Flags()&packet.RST == 0 && tcp.Flags()&accepting != accepting
	}
	return h.Key.Protocol != packet.ICMP && h.Key.Protocol != packet.ICMPv6 && h.Control == packet.NotControl
}

func (p *Prober) addTarget(address packet.Addr) *target {
	if len(p.targets) >= maxTargets || !address.IP().IsGlobalUnicast() {
		return nil
	}
	t := new(target)
	p.targets[address] = t
	return t
}

// Due returns the frames to send now. With a nil want, those are only the resets that are owed.
// Call it every few tens of milliseconds.
func (p *Prober) Due(now units.Time, want *Want) (frames [][]byte) {
	p.sweep(now)
	p.fresh = p.fresh[:0]
	frames = p.dueResets(now)
	if want == nil || now < p.freeAt {
		return frames
	}
	t, kind := p.choose(now, want)
	if t == nil {
		return frames
	}
	frame := p.ask(t, kind, now)
	besideEchoes := kind == Version && !want.EchoSkips && !t.kinds[Echo].givenUp(now)
	p.pay(kind, besideEchoes, units.Bytes(len(frame)), now, want)
	return append(frames, frame)
}

// Sent says when the frames of the last call of Due really left.
func (p *Prober) Sent(at units.Time) {
	for _, r := range p.fresh {
		r.left = at
	}
}

func (p *Prober) count(t *target, now units.Time) {
	p.sent.add(now)
	t.sent.add(now)
}

func (p *Prober) ask(t *target, kind Kind, now units.Time) (frame []byte) {
	p.takeHomesPort(t, now)
	r := &request{target: t, route: t.route, signature: p.signature, kind: kind, serial: p.next, left: now}
	r.route.header = slices.Clone(t.route.header)
	if kind == Hop {
		r.route.hopLimit = p.hops.due(now)
		r.record = p.hops.of(r.route.hopLimit)
	} else {
		r.record = &t.kinds[kind]
	}
	r.number = r.record.ask(now)
	p.requests[r.serial] = r
	p.next++
	p.fresh = append(p.fresh, r)
	p.count(t, now)
	p.latest = t
	t.probed = now

	switch kind {
	case Handshake:
		r.port = t.handshakePort()
		t.handshake = r
		return p.signature.syn(&r.route, r.port, r.serial, packet.Serial(now.Sub(0).Milliseconds()))
	case Version:
		return p.signature.version(&r.route, t.port, r.serial)
	default:
		return p.signature.echo(&r.route, r.serial)
	}
}

// pay spreads the probes evenly within both limits: on packets, and on their share of the line.
func (p *Prober) pay(kind Kind, besideEchoes bool, size units.Bytes, now units.Time, want *Want) {
	const (
		// framing is what Ethernet adds on the wire, and about what other lines do.
		framing units.Bytes = 24
		// slack is the lateness that may be made up: one step of the caller.
		slack = 25 * time.Millisecond
	)
	packets, perSecond := packetsOf(kind), packetsPerSecond
	if want.Calm {
		perSecond = calmPerSecond
	}
	byCount := time.Duration(packets) * windowSpan / time.Duration(perSecond)
	bySize := want.Upload.Scale(lineShare).TimeFor(units.Bytes(packets) * (size + framing))
	switch {
	case besideEchoes:
		p.versionPaidAt = now.Add(2 * bySize)
		bySize = 0
	case now < p.versionPaidAt:
		bySize *= 2
	}
	p.freeAt = max(p.freeAt, now.Add(-slack)).Add(max(byCount, bySize))
}

func (p *Prober) sweep(now units.Time) {
	if now < p.sweepAt {
		return
	}
	p.sweepAt = now.Add(time.Second)
	life := targetLife
	if len(p.targets) >= maxTargets {
		life = crowdedLife
	}
	maps.DeleteFunc(p.targets, func(_ packet.Addr, t *target) bool { return now.Sub(t.seen) > life })
}
