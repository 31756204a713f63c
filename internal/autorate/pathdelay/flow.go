package pathdelay

import (
	"time"

	"aqmd/packet"
	"aqmd/units"
)

const (
	// maxPending is how many uploads of a flow await their echo. That gives a round trip for every few milliseconds.
	maxPending = 24
	// pendingLife, beyond two round trips, is when an upload is taken for lost. It outlasts a first retransmission.
	pendingLife = 3 * time.Second
	// denseGap is the longest pause after which a download's echo of a bare
	// acknowledgement is taken as prompt. A sender that pauses has sat on it.
	denseGap = 5 * time.Millisecond
	// sameRoute is how far a flow's best round trip may lie above its host's. Parallel routes differ by less.
	sameRoute = 5 * time.Millisecond
)

// upload is a packet that awaits its echo.
type upload struct {
	left units.Time
	// mark is its sequence number if it has data or SYN, which are acknowledged.
	// A bare acknowledgement shows only in the echo of its timestamp, which mark then is.
	mark         packet.Serial
	acknowledged bool
}

// flow is one TCP connection.
type flow struct {
	host *host
	path path
	// began and used are the times of its first and latest samples.
	began, used units.Time

	// pending is a ring of count uploads, from first on.
	pending      [maxPending]upload
	first, count int
	// frontier is the first sequence number not known to have been sent before.
	frontier packet.Serial
	// lastStamp is the timestamp of the latest upload that had one.
	lastStamp   packet.Serial
	lastRTT     time.Duration
	lastArrival units.Time
}

func (f *flow) nth(n int) *upload { return &f.pending[(f.first+n)%maxPending] }

// forget drops the n oldest pending uploads.
func (f *flow) forget(n int) {
	f.first = (f.first + n) % maxPending
	f.count -= n
}

// left notes an upload. They are spaced so that the few that are kept span a round trip.
func (f *flow) left(now units.Time, tcp packet.TCPHeader, payload units.Bytes) {
	if f.used == 0 {
		f.began = now
		f.frontier = tcp.Seq()
	}
	f.used = now
	f.host.heard = now
	u, recognisable := f.identify(now, tcp, payload)
	if !recognisable || f.count > 0 && now.Sub(f.nth(f.count-1).left) < f.lastRTT/maxPending {
		return
	}
	if f.count == maxPending {
		if now.Sub(f.nth(0).left) < 2*f.lastRTT+pendingLife {
			return
		}
		f.forget(1)
	}
	*f.nth(f.count) = u
	f.count++
}

// identify returns what an upload's echo is known by, or false if that would fit an earlier upload too.
func (f *flow) identify(now units.Time, tcp packet.TCPHeader, payload units.Bytes) (upload, bool) {
	options := tcp.Options()
	newStamp := options.HasTimestamp && options.Value != f.lastStamp
	f.lastStamp = options.Value
	if payload == 0 && tcp.Flags()&packet.SYN == 0 {
		return upload{left: now, mark: options.Value}, newStamp
	}
	if f.frontier.After(tcp.Seq()) {
		return upload{}, false
	}
	f.frontier = tcp.Seq() + 1
	return upload{left: now, mark: tcp.Seq(), acknowledged: true}, true
}

// echoed returns the latest upload that a download shows to have been answered
// or passed by a later one, and forgets those up to it. Sampling can make it
// seem to have taken longer, but never less long.
func (f *flow) echoed(tcp packet.TCPHeader, options *packet.TCPOptions) (upload, bool) {
	if tcp.Flags()&packet.ACK == 0 {
		return upload{}, false
	}
	// Behind a loss the plain acknowledgement stands still, for a time that is no queue's.
	received := tcp.Ack()
	for _, block := range options.SACK() {
		if block.End.After(received) {
			received = block.End
		}
	}
	if received.After(f.frontier) {
		f.frontier = received
	}
	for n := f.count - 1; n >= 0; n-- {
		u := *f.nth(n)
		isEchoed := options.HasTimestamp && !u.mark.After(options.Echo)
		if u.acknowledged {
			isEchoed = received.After(u.mark)
		}
		if isEchoed {
			f.forget(n + 1)
			return u, true
		}
	}
	return upload{}, false
}

// replyOf returns what a download says of the flow's path.
func (f *flow) replyOf(now units.Time, tcp packet.TCPHeader) reply {
	options := tcp.Options()
	r := reply{arrived: now, stamp: options.Value, hasStamp: options.HasTimestamp}
	if u, echoed := f.echoed(tcp, &options); echoed && now > u.left {
		r.left = u.left
		r.prompt = u.acknowledged || now.Sub(f.lastArrival) < denseGap
		if !r.prompt {
			r.waited = now.Sub(f.lastArrival)
		}
	}
	f.used, f.lastArrival = now, now
	return r
}

// arrived measures by a download.
func (e *Estimator) arrived(f *flow, now units.Time, tcp packet.TCPHeader) {
	h := f.host
	e.hear(h, now)
	r := f.replyOf(now, tcp)
	met := f.path.measure(r, &e.line)
	var aboveHost time.Duration
	if r.prompt {
		f.lastRTT = now.Sub(r.left)
		e.RTT.Observe(f.lastRTT)
		aboveHost = h.best.rise(f.lastRTT, now, routeDrift, &e.line)
		e.proxy.noteTCP(h, f.lastRTT, false, now)
	}
	if e.proxy.answersFor(h, now) {
		return
	}
	if (met.directed || r.prompt) && h.volume.Bulk(now) {
		h.shownAt = now
	}
	if !met.directed {
		if r.prompt {
			h.roundTrip.add(point{rise: aboveHost, passed: r.left, at: now})
			h.noteRoundTrip(aboveHost, r.left, now, &e.line)
		}
		return
	}

	up, down := max(met.total-met.download, 0), met.download
	// A flow whose best lies above its host's began in a queue, and would deny it.
	hidden := f.path.roundTrip.value - h.best.value - sameRoute
	switch {
	case hidden <= 0:
		h.trusted, h.trustedDownload = now, down
	case now.Sub(f.began) < 2*newcomer && now.Sub(h.trusted) < freshFor:
		return
	case hidden > smallQueue && now.Sub(h.trusted) < lately:
		hiddenDown := min(hidden, max(h.trustedDownload-down, 0))
		up += hidden - hiddenDown
		down += hiddenDown
	}
	h.directed[packet.Download].add(point{rise: down, passed: now, at: now})
	h.standings[packet.Download].add(down, down, f.path.roundTrip.value, now)
	if r.prompt {
		h.directed[packet.Upload].add(point{rise: up, passed: r.left, at: now})
		h.standings[packet.Upload].add(up, up, f.path.roundTrip.value, r.left)
	}
}
