// Package probe asks the servers of bulk traffic for round trips, when that traffic shows none itself.
//
// A probe is a whole frame with the addresses of the home's own uploads to that server.
// So it needs no socket, no privilege and no address of the box's own.
//
// The code is passive: it says which frames to send, and is shown what passes.
package probe

import (
	"cmp"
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
	// mostProbed is how many hosts take turns. With more, each would be heard too seldom to be known.
	mostProbed = 4
	// resetAfter is the longest that a handshake stays open. A server repeats its answer only after a second.
	resetAfter = 150 * time.Millisecond
	// checkEvery is how often the kind that is not in use is sent, so that one can be held against the other.
	checkEvery = 8
)

// Want says what is needed of the probes.
type Want struct {
	// Directions is set if the answers must tell the upload's queue from the download's.
	Directions bool
	// EchoFollows is set once echoes have been seen to meet the line's queue.
	EchoFollows bool
	// EchoSkips is set once they have been seen to miss it.
	EchoSkips bool
	// Calm is set if few probes will do.
	Calm bool
	// Upload is the least that the line's upload is thought to carry.
	Upload units.Rate
}

// Answer is a round trip to a host.
type Answer struct {
	Kind          Kind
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
	// number is its place among the target's probes of that kind.
	number   int
	left     units.Time
	answered bool
}

// Prober decides whom to probe, how and when. It is not safe for concurrent use.
type Prober struct {
	random    *rand.Rand
	signature Signature
	targets   map[packet.Addr]*target
	requests  [1 << 8]*request // by serial
	next      serial
	// fresh is the requests of the last call of Due.
	fresh []*request
	// opened is the targets with an open handshake.
	opened []*target

	sent window
	// freeAt is when the packets and bytes sent so far are paid for.
	freeAt units.Time
	// versionPaidAt is when a QUIC probe that was sent beside echoes is paid for. Until then the two share the budget.
	versionPaidAt units.Time
	sweepAt       units.Time
	// route is that of the latest probe.
	route *route
}

// New returns a prober that knows no host.
func New(random *rand.Rand) *Prober {
	return &Prober{random: random, signature: newSignature(random), targets: map[packet.Addr]*target{}}
}

// Signature returns what answers are known by.
func (p *Prober) Signature() Signature { return p.signature }

// LinkHeader returns the headers that the latest probe had before its IP header.
func (p *Prober) LinkHeader() []byte {
	if p.route == nil {
		return nil
	}
	return p.route.header
}

// Own reports whether a frame is a probe or an answer to one. It returns an answer only the first time that it comes.
func (p *Prober) Own(now units.Time, d packet.Direction, h *packet.Headers, frame []byte) (own bool, answer *Answer) {
	if d == packet.Upload {
		return p.signature.sent(h, frame), nil
	}
	kind, n, own := p.signature.answered(h, frame)
	r := p.requests[n]
	if !own || r == nil || r.answered || r.kind != kind || r.target.route.to != h.Key.Src || now <= r.left {
		return own, nil
	}
	r.answered = true
	r.target.kinds[kind].answer(r.number)
	answer = &Answer{Kind: kind, Host: h.Key.Src, Left: r.left, Arrived: now}
	if tcp := h.TCP(frame); tcp != nil {
		options := tcp.Options()
		answer.Stamp, answer.HasStamp = options.Value, options.HasTimestamp
		if tcp.Flags()&packet.RST != 0 && r.target.open == r {
			r.target.open = nil // the port is closed, so there is nothing to end
		}
	}
	return true, answer
}

// Note takes a sample of the home's own traffic.
func (p *Prober) Note(now units.Time, d packet.Direction, h *packet.Headers, frame []byte) {
	if d == packet.Upload && h.Key.SrcPort == p.signature.Port {
		p.signature = newSignature(p.random) // a connection of the home has that port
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
		t.route = route{link: h.Link, header: append(t.route.header[:0], frame[:h.LinkLen()]...), from: from, to: to, dscp: h.DSCP()}
		t.noteUpload(port, now)
	} else if !t.isAnswered(port, now) {
		return // anyone can forge a download, and so choose whom to have probed
	}
	t.seen = now
	t.volume.Add(h.IPLen(), now)
	if h.IPLen() >= LargePacket && t.open == nil {
		t.protocol, t.port = h.Key.Protocol, port
		if inner != remote {
			t.port = 0 // the host is only the far end of a tunnel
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

// BulkHosts returns how many hosts the home is exchanging bulk traffic with.
func (p *Prober) BulkHosts(now units.Time) int { return len(p.bulkTargets(now)) }

// bulkTargets returns the busiest first.
func (p *Prober) bulkTargets(now units.Time) (bulk []*target) {
	for _, t := range p.targets {
		if t.volume.Bulk(now) && t.volume.lasted() >= shortestBulk {
			bulk = append(bulk, t)
		}
	}
	slices.SortFunc(bulk, func(a, b *target) int {
		return cmp.Or(cmp.Compare(b.volume.recent(now), a.volume.recent(now)), slices.Compare(a.route.to[:], b.route.to[:]))
	})
	return bulk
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

func (p *Prober) dueResets(now units.Time) (frames [][]byte) {
	p.opened = slices.DeleteFunc(p.opened, func(t *target) bool {
		r := t.open
		if r == nil {
			return true
		}
		due := r.answered || now.Sub(r.left) >= resetAfter
		if !due || !p.sent.room(1, packetsPerSecond, now) || !t.sent.room(1, packetsPerSecondPerHost, now) {
			return false
		}
		frames = append(frames, r.signature.reset(&r.route, r.port, r.serial))
		p.count(t, now)
		t.open = nil
		return true
	})
	return frames
}

func (p *Prober) count(t *target, now units.Time) {
	p.sent.add(now)
	t.sent.add(now)
}

// packetsOf returns how many packets a probe takes.
func packetsOf(kind Kind) int {
	if kind == Handshake {
		return 2
	}
	return 1
}

// choose returns the bulk host that has waited longest and may be probed now, or nil.
func (p *Prober) choose(now units.Time, want *Want) (chosen *target, kind Kind) {
	candidates := 0
	for _, t := range p.bulkTargets(now) {
		itsKind, useful := t.nextKind(now, want, now >= p.versionPaidAt)
		if !useful {
			continue
		}
		candidates++
		if candidates > mostProbed {
			break
		}
		packets := packetsOf(itsKind)
		spaced := now.Sub(t.probed) >= time.Duration(packets)*time.Second/packetsPerSecondPerHost
		allowed := t.sent.room(packets, packetsPerSecondPerHost, now) && p.sent.room(packets+len(p.opened), packetsPerSecond, now)
		if spaced && allowed && t.open == nil && (chosen == nil || t.probed < chosen.probed) {
			chosen, kind = t, itsKind
		}
	}
	return chosen, kind
}

// nextKind returns the best kind that the host may be sent, if there is one.
func (t *target) nextKind(now units.Time, want *Want, versionIsDue bool) (Kind, bool) {
	order := []Kind{Handshake, Echo, Version}
	if want.EchoSkips {
		order = []Kind{Handshake, Version, Echo}
	}
	if want.EchoFollows && !want.Directions {
		order = []Kind{Echo, Handshake, Version}
	}
	order = slices.DeleteFunc(order, func(kind Kind) bool {
		t.kinds[kind].refresh(now)
		return !t.can(kind) || t.kinds[kind].givenUp(now)
	})
	if len(order) == 0 {
		return 0, false
	}
	// Echoes are held against another kind now and then, to learn whether they meet the queue.
	main, other := order[0], Echo
	if main == Echo && len(order) > 1 {
		other = order[1]
	}
	every := checkEvery
	if !want.EchoFollows && !want.EchoSkips {
		every = 2
	}
	asked := t.kinds[Echo].count + t.kinds[Handshake].count + t.kinds[Version].count
	checkIsDue := asked%every == every-1 && !want.Directions && (other != Version || versionIsDue)
	if checkIsDue && slices.Contains(order, other) && !t.kinds[other].waiting() {
		return other, true
	}
	return main, !t.kinds[main].waiting()
}

func (p *Prober) ask(t *target, kind Kind, now units.Time) (frame []byte) {
	r := &request{target: t, kind: kind, serial: p.next, port: t.port, number: t.kinds[kind].ask(now), left: now}
	r.route, r.signature = t.route, p.signature
	r.route.header = slices.Clone(t.route.header)
	p.requests[r.serial] = r
	p.next++
	p.fresh = append(p.fresh, r)
	p.count(t, now)
	p.route = &t.route
	t.probed = now

	switch kind {
	case Handshake:
		t.open = r
		p.opened = append(p.opened, t)
		return p.signature.syn(&t.route, t.port, r.serial, packet.Serial(now.Sub(0).Milliseconds()))
	case Version:
		return p.signature.version(&t.route, t.port, r.serial)
	default:
		return p.signature.echo(&t.route, r.serial)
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
