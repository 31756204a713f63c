package probe

import (
	"slices"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// A handshake is reset only once it has been answered. A NAT on the way
// would take an earlier reset for the end, and drop an answer that a queue has delayed.

const (
	httpPort, httpsPort packet.Port = 80, 443

	// firstPatience is how long a host's first answer may take. Later ones may take
	// patientTrips of its round trips, or leastPatience. Each missing answer doubles that, up to mostPatience.
	firstPatience = time.Second
	patientTrips  = 3
	leastPatience = 400 * time.Millisecond
	mostPatience  = 4 * time.Second
)

// handshakePort returns a web server's port. Other services, such as SSH, lock out an address that connects often.
func (t *target) handshakePort() packet.Port {
	if t.port == httpPort {
		return httpPort
	}
	return httpsPort
}

// inHandshake reports whether the latest SYN still awaits its answer or its reset.
// Another from the same port would make the host or a NAT forget it.
func (t *target) inHandshake(now units.Time) bool {
	r := t.handshake
	if r == nil || r.answered {
		return r != nil
	}
	patience := firstPatience
	if t.roundTrip != 0 {
		patience = max(patientTrips*t.roundTrip, leastPatience)
	}
	missed := max(t.kinds[Handshake].unanswered-1, 0)
	return now.Sub(r.left) < min(patience<<missed, mostPatience)
}

// answerHandshake takes the answer to a SYN, and reports whether that was the host's latest.
// The answer to an earlier one is a repeat, whose delay is no queue's.
func (p *Prober) answerHandshake(r *request, tcp packet.TCPHeader) (latest bool) {
	latest = r.target.handshake == r
	if tcp != nil && tcp.Flags()&packet.RST != 0 {
		r.closeHandshake() // the port is closed, so there is nothing to end
	} else {
		p.accepted = append(p.accepted, r)
	}
	return latest
}

func (r *request) closeHandshake() {
	if r.target.handshake == r {
		r.target.handshake = nil
	}
}

func (p *Prober) dueResets(now units.Time) (frames [][]byte) {
	p.accepted = slices.DeleteFunc(p.accepted, func(r *request) bool {
		if !p.sent.room(1, packetsPerSecond, now) || !r.target.sent.room(1, packetsPerSecondPerHost, now) {
			return false
		}
		frames = append(frames, r.signature.reset(&r.route, r.port, r.serial))
		p.count(r.target, now)
		r.closeHandshake()
		return true
	})
	return frames
}
