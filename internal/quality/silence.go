package quality

import (
	"maps"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

const (
	// deadAfter is longer than a radio stalls in a hand-over.
	deadAfter = 3 * time.Second
	// tryGap is the least time between two packets that count as separate tries, or as separate answers.
	tryGap = 200 * time.Millisecond
	// longestTrip is how long an answer may be under way.
	longestTrip = time.Second
	// leastTries of one host show that its answer is missed.
	leastTries = 2
	// A line is dead once leastKnown hosts that have answered before are silent, or leastAny hosts of any kind.
	// Programs often call on a server or two that are gone.
	leastKnown = 2
	leastAny   = 3
	// A host that has sent leastAnswers, each within talkGap of the one before, is expected to answer datagrams.
	leastAnswers = 3
	talkGap      = 2 * time.Second
	// A host whose large packets have come for steadyFor is not expected to stop just when all others do.
	steadyFor               = 2 * time.Second
	largePacket units.Bytes = 1000
	// peerLife is how long a host is remembered.
	peerLife = 5 * time.Minute
	// triesLife is how long a host's tries count. An outage ends so long after the home has given up.
	triesLife = time.Minute
	// talkLife is how long after its last answer a host's datagrams still expect one, unless the line is already dead.
	talkLife  = 10 * time.Second
	mostPeers = 512
)

// peer is a remote host.
type peer struct {
	// answered is when it last did, or 0. answers counts its latest run.
	answered units.Time
	answers  int
	// tries counts those since anything came back, from firstTry to lastTry.
	tries                       int
	firstTry, priorTry, lastTry units.Time
	// asks is set if the latest try was one that its protocol answers in any case.
	asks bool
	// Its large packets have come without a pause of tryGap from largeFrom to largeTo.
	largeFrom, largeTo units.Time
}

func (p *peer) noteLarge(now units.Time) {
	if now.Sub(p.largeTo) > tryGap {
		p.largeFrom = now
	}
	p.largeTo = now
}

// wasCutOff reports whether its download stopped as the line fell silent. The home then waits for it, and makes no tries.
func (p *peer) wasCutOff(heard units.Time) bool {
	return p.largeTo.Sub(p.largeFrom) >= steadyFor && heard.Sub(p.largeTo) < tryGap
}

// triesLife returns how long its tries count. A host that has never answered may well be gone itself.
func (p *peer) triesLife() time.Duration {
	if p.answered == 0 {
		return talkLife
	}
	return triesLife
}

// lastFailure returns the latest try that has surely gone unanswered.
func (p *peer) lastFailure(now units.Time) units.Time {
	if now.Sub(p.lastTry) < longestTrip {
		return p.priorTry
	}
	return p.lastTry
}

// Silence notices that the home keeps sending to several hosts, and nothing comes back. The zero Silence is ready to use.
type Silence struct {
	peers map[packet.Addr]*peer
	// heard is when a download last crossed the line.
	heard units.Time
	// since is when the present outage began, or 0. ended is when the latest one did.
	since, ended units.Time
	sweepAt      units.Time
}

// Observe takes the start of an upload as it left, or of a download as it arrived, which h describes.
func (s *Silence) Observe(now units.Time, d packet.Direction, h *packet.Headers, frame []byte) {
	if h.Version == 0 || h.Control != packet.NotControl || h.Multicast() {
		return
	}
	if d == packet.Download {
		s.noteDownload(now, h, frame)
	} else if now.Sub(s.heard) > tryGap {
		s.noteUpload(now, h, frame)
	}
}

func (s *Silence) noteDownload(now units.Time, h *packet.Headers, frame []byte) {
	if _, isEcho := h.Echo(frame); !isEcho && (h.Key.Protocol == packet.ICMP || h.Key.Protocol == packet.ICMPv6) {
		return // the modem, or the provider's first router, may well report that nothing is reachable
	}
	p := s.peerOf(h.Key.Src)
	if p != nil && now.Sub(p.answered) > talkGap {
		p.answers = 0
	}
	if p != nil && now.Sub(p.answered) > tryGap {
		p.answered = now
		p.answers++
	}
	if p != nil && h.IPLen() >= largePacket {
		p.noteLarge(now)
	}
	// A hop limit that systems start from shows a neighbour, such as a modem that answers for the DNS.
	// Its packets say nothing of the line, unless it is the very host that is missed.
	const dnsPort = 53
	hops := h.HopLimit(frame)
	isNeighbour := hops == 64 || hops == 128 || hops == 255
	if isNeighbour && (h.Key.SrcPort == dnsPort || s.since != 0 && (p == nil || p.tries < leastTries)) {
		if p != nil {
			p.tries = 0
		}
		return
	}
	if s.heard < s.since {
		s.noteEnd(now, p)
	}
	s.heard = now
}

// noteEnd goes by the last try that failed, since TCP waits ever longer between its tries, and may find the line back only much later.
// Datagrams count only if their host is the one that answers: another may have hung up meanwhile.
func (s *Silence) noteEnd(now units.Time, answering *peer) {
	s.ended = s.since
	for _, p := range s.peers {
		if p.asks || p == answering {
			s.ended = max(s.ended, p.lastFailure(now))
		}
	}
}

// Ended returns when the line was last known to be dead, once an outage is over.
func (s *Silence) Ended() units.Time { return s.ended }

func (s *Silence) noteUpload(now units.Time, h *packet.Headers, frame []byte) {
	p := s.peers[h.Key.Dst]
	asks := asksForAnswer(h, frame)
	if !asks && (h.Key.Protocol == packet.TCP || p == nil || !s.talks(p, now)) {
		return
	}
	p = s.peerOf(h.Key.Dst)
	if p == nil || now.Sub(p.lastTry) < tryGap {
		return
	}
	if p.tries == 0 || p.lastTry < s.heard || now.Sub(p.lastTry) > triesLife {
		p.tries, p.firstTry = 0, now
	}
	p.tries++
	p.priorTry, p.lastTry, p.asks = p.lastTry, now, asks
}

// talks reports whether a host has been in a conversation, and not just at the end of a one-way stream.
func (s *Silence) talks(p *peer, now units.Time) bool {
	if s.since != 0 {
		now = s.since
	}
	return p.answers >= leastAnswers && now.Sub(p.answered) < talkLife
}

// asksForAnswer reports whether an upload's protocol answers it in any case.
func asksForAnswer(h *packet.Headers, frame []byte) bool {
	const dnsPort, httpsPort, longHeader = 53, 443, 0x80
	if tcp := h.TCP(frame); tcp != nil {
		return h.PayloadLen() > 0 || tcp.Flags()&(packet.SYN|packet.ACK) == packet.SYN
	}
	if echo, isEcho := h.Echo(frame); isEcho {
		return !echo.Reply
	}
	payload := h.UDPPayload(frame)
	opensQUIC := h.Key.DstPort == httpsPort && len(payload) > 0 && payload[0]&longHeader != 0
	return h.Key.DstPort == dnsPort || opensQUIC
}

// peerOf returns nil if there is no room.
func (s *Silence) peerOf(address packet.Addr) *peer {
	p := s.peers[address]
	if p == nil && len(s.peers) < mostPeers {
		if s.peers == nil {
			s.peers = map[packet.Addr]*peer{}
		}
		p = new(peer)
		s.peers[address] = p
	}
	return p
}

// Since returns when the line fell silent, or 0 while it is not dead. Call it once a second, with the time up to which Observe has been called.
func (s *Silence) Since(now units.Time) units.Time {
	s.sweep(now)
	if s.heard > s.since {
		s.since = 0
	}
	if now.Sub(s.heard) < deadAfter {
		return 0
	}
	known, all, cutOff, first := 0, 0, 0, now
	for _, p := range s.peers {
		if p.tries < leastTries || p.lastTry < s.heard || now.Sub(p.lastTry) > p.triesLife() {
			if p.wasCutOff(s.heard) {
				cutOff++
			}
			continue
		}
		all++
		if p.answered != 0 {
			known++
		}
		first = min(first, p.firstTry)
	}
	switch {
	case all == 0 && s.since != 0:
		s.noteEnd(now, nil)
		s.since = 0
	case s.since == 0 && now.Sub(first) >= deadAfter && (known > 0 && known+cutOff >= leastKnown || all >= leastAny):
		s.since = first
	}
	return s.since
}

// sweep makes room in a full table for the hosts that are busy.
func (s *Silence) sweep(now units.Time) {
	life := peerLife
	if len(s.peers) == mostPeers {
		life = talkGap
	} else if now < s.sweepAt {
		return
	}
	s.sweepAt = now.Add(time.Minute)
	maps.DeleteFunc(s.peers, func(_ packet.Addr, p *peer) bool { return now.Sub(max(p.answered, p.lastTry)) > life })
}
