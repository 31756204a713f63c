package probe

import (
	"slices"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

const (
	// LargePacket is above any acknowledgement or voice packet.
	LargePacket units.Bytes = 500
	// A host is bulk while about bulkBytes of large packets have passed in each bulkSpan. That is
	// 130 kbit/s, a fifth of the slowest upload that is worth sharing.
	bulkBytes = 8000
	bulkSpan  = 500 * time.Millisecond

	// shortestBulk tells bulk traffic from one large answer.
	shortestBulk = 100 * time.Millisecond

	// firstTries is how many probes of a kind a host gets before it has answered one.
	firstTries = 3
	// mostUnanswered is how many more it gets in a row afterwards. They span a queue of over a second.
	mostUnanswered = 12
	// giveUpAfter outlasts the longest queues of a cellular line.
	giveUpAfter = 5 * time.Second
	// A kind is given up too if a host ignores most of it, as one that limits its ICMP does.
	mostLoss = 0.6
	// lossWeight has that share cover about eight probes.
	lossWeight = 1.0 / 8
	// retryAfter is when a kind that was given up gets its first tries again.
	retryAfter = 5 * time.Minute
)

// target is a remote host that the home has sent to.
type target struct {
	route  route
	volume Volume
	// protocol and port are those of its bulk traffic, at its end.
	protocol packet.Protocol
	port     packet.Port
	// homePort is the source port of the latest upload to it.
	homePort packet.Port
	// seen is when anything last passed to or from it.
	seen units.Time

	// sentTo is the ports at its end that the home has sent to last.
	sentTo [4]portUse

	kinds [HostKinds]record
	sent  window
	// probed is when it was last sent a probe.
	probed units.Time
	// handshake is the latest one, until it has been refused or reset. roundTrip is how long the last answer to one took.
	handshake *request
	roundTrip time.Duration
}

type portUse struct {
	port packet.Port
	at   units.Time
}

func (t *target) noteUpload(port packet.Port, now units.Time) {
	replaced := &t.sentTo[0]
	for i := range t.sentTo {
		use := &t.sentTo[i]
		if use.port == port {
			replaced = use
			break
		}
		if use.at < replaced.at {
			replaced = use
		}
	}
	*replaced = portUse{port: port, at: now}
}

// isAnswered reports whether the home keeps sending to a port, as it does to acknowledge a download.
func (t *target) isAnswered(port packet.Port, now units.Time) bool {
	return slices.ContainsFunc(t.sentTo[:], func(use portUse) bool { return use.port == port && now.Sub(use.at) < bulkSpan })
}

// can reports whether a kind of probe makes sense for the host's traffic.
func (t *target) can(kind Kind) bool {
	switch kind {
	case Handshake:
		return t.port != 0
	case Version:
		return t.port != 0 && t.protocol == packet.UDP
	default:
		return true
	}
}

// record is how a host has answered one kind of probe.
type record struct {
	answers bool
	// unanswered counts the probes since the latest one that was answered. The last of them left at asked.
	unanswered int
	asked      units.Time
	// count numbers the probes, and lastAnswered is the number of the latest one that was answered.
	count, lastAnswered int
	// loss is a moving average of the share that went unanswered.
	loss float64
}

// waiting reports whether no more probes may go before an answer comes.
func (r *record) waiting() bool {
	if r.answers {
		return r.unanswered >= mostUnanswered || r.loss > mostLoss
	}
	return r.unanswered >= firstTries
}

// givenUp reports whether the kind has proved useless.
func (r *record) givenUp(now units.Time) bool {
	return r.loss > mostLoss || r.waiting() && (!r.answers || now.Sub(r.asked) > giveUpAfter)
}

// refresh starts anew on a kind that stopped being answered. The line may only have been down,
// so a host that has answered before gets its first tries sooner.
func (r *record) refresh(now units.Time) {
	quiet := now.Sub(r.asked)
	if r.waiting() && (quiet > retryAfter || r.answers && r.loss <= mostLoss && quiet > giveUpAfter) {
		*r = record{count: r.count, lastAnswered: r.count}
	}
}

func (r *record) ask(now units.Time) (number int) {
	r.count++
	r.unanswered++
	r.asked = now
	return r.count
}

func (r *record) answer(number int) {
	for range number - r.lastAnswered - 1 {
		r.loss += (1 - r.loss) * lossWeight
	}
	r.loss -= r.loss * lossWeight
	r.lastAnswered = max(r.lastAnswered, number)
	r.unanswered = r.count - r.lastAnswered
	r.answers = true
}

// window holds the times of the packets that were sent within the last second.
type window []units.Time

// windowSpan is a little over a second, so that a limit holds by a capture's clock too.
const windowSpan = 1050 * time.Millisecond

// room reports whether n more packets would keep within a limit for each second.
func (w *window) room(n, limit int, now units.Time) bool {
	for len(*w) > 0 && now.Sub((*w)[0]) > windowSpan {
		*w = (*w)[1:]
	}
	return len(*w)+n <= limit
}

func (w *window) add(now units.Time) { *w = append(*w, now) }
