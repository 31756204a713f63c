package pathdelay

import (
	"time"

	"aqmd/packet"
	"aqmd/units"
)

const (
	// maxPending is how many uploads of a flow await their echo.
	maxPending = 24
	// denseGap is the longest pause after which a download's echo of a bare
	// acknowledgement is believed. A sender that pauses has sat on it.
	denseGap = 5 * time.Millisecond
	// sameRoute is how far a flow's best round trip may lie above its host's.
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

type flow struct {
	host        *host
	began, used units.Time

	pending      [maxPending]upload
	first, count int
	// frontier is the first sequence number not known to have been sent before.
	frontier    packet.Serial
	lastRTT     time.Duration
	lastArrival units.Time

	clock     remoteClock
	roundTrip floor
	oneWay    [2]floor
}

func (f *flow) nth(n int) *upload { return &f.pending[(f.first+n)%maxPending] }

func (f *flow) forget(n int) { f.first, f.count = (f.first+n)%maxPending, f.count-n }

// left notes an upload. They are spaced so that the few that are kept span a round trip.
func (f *flow) left(now units.Time, tcp packet.TCPHeader, payload units.Bytes) {
	if f.used == 0 {
		f.began, f.frontier = now, tcp.Seq()
	}
	f.used, f.host.heard = now, now
	u := upload{now, tcp.Seq(), payload > 0 || tcp.Flags()&packet.SYN != 0}
	if u.acknowledged {
		if f.frontier.After(u.mark) {
			return // nothing tells the echo of a repeat from that of the first
		}
		f.frontier = u.mark + 1
	} else if options := tcp.Options(); options.HasTimestamp {
		u.mark = options.Value
	} else {
		return
	}

	if f.count > 0 {
		if previous := f.nth(f.count - 1); now.Sub(previous.left) < f.lastRTT/maxPending || previous.mark == u.mark {
			return
		}
	}
	if f.count == maxPending {
		if now.Sub(f.nth(0).left) < 2*f.lastRTT+3*time.Second {
			return
		}
		f.forget(1)
	}
	*f.nth(f.count) = u
	f.count++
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
		if u.acknowledged && received.After(u.mark) || !u.acknowledged && options.HasTimestamp && !u.mark.After(options.Echo) {
			f.forget(n + 1)
			return u, true
		}
	}
	return upload{}, false
}

// arrived measures by a download.
func (e *Estimator) arrived(f *flow, now units.Time, tcp packet.TCPHeader) {
	options, h := tcp.Options(), f.host
	u, echoed := f.echoed(tcp, &options)
	timed := echoed && now > u.left && (u.acknowledged || now.Sub(f.lastArrival) < denseGap)
	f.used, f.lastArrival, h.heard = now, now, now
	if !h.speaking {
		h.speaking, e.speaking = true, append(e.speaking, h)
	}

	var total, aboveHost time.Duration
	if timed {
		f.lastRTT = now.Sub(u.left)
		e.RTT.Observe(f.lastRTT)
		total, aboveHost = f.roundTrip.rise(f.lastRTT, now, &e.silence), h.best.rise(f.lastRTT, now, &e.silence)
	}
	var rises [2]time.Duration
	if options.HasTimestamp {
		if f.clock.advance(options.Value, now, u.left, echoed) {
			f.oneWay = [2]floor{}
		}
		answered := f.clock.remote()
		rises[packet.Download] = f.oneWay[packet.Download].rise(now.Sub(answered), now, &e.silence)
		if timed {
			rises[packet.Upload] = f.oneWay[packet.Upload].rise(answered.Sub(u.left), now, &e.silence)
		}
	}
	for d := range rises {
		// Neither way can hold more than both do: the rest is the remote clock's drift.
		if timed && rises[d] > total {
			f.oneWay[d].raise(rises[d] - total)
			rises[d] = total
		}
	}

	// A young flow whose best lies above its host's began in a queue, and would deny it.
	doubtful := now.Sub(f.began) < 2*newcomer && f.roundTrip.value-h.best.value > sameRoute
	switch {
	case !options.HasTimestamp || !f.clock.known:
		if timed {
			h.roundTrip.add(point{aboveHost, u.left, now})
		}
	case doubtful && now.Sub(h.trusted) < freshFor:
	default:
		if h.directed[packet.Download].add(point{rises[packet.Download], now, now}); timed {
			h.directed[packet.Upload].add(point{rises[packet.Upload], u.left, now})
		}
		if !doubtful {
			h.trusted = now
		}
	}
}

// remoteClock turns a remote end's timestamps into a time with an unknown origin.
type remoteClock struct {
	started, known bool
	// fine is set for microseconds. Until the tick is known it is taken to be a millisecond, as nearly all are.
	fine  bool
	last  packet.Serial
	ticks int64

	anchorTicks               int64
	anchorArrival, anchorLeft units.Time
}

func (c *remoteClock) remote() units.Time {
	if c.fine {
		return units.Time(c.ticks * int64(time.Microsecond))
	}
	return units.Time(c.ticks * int64(time.Millisecond))
}

// advance takes a timestamp and when it arrived, and if echoed when the upload
// that it answers left. It reports whether the tick has turned out to be another.
func (c *remoteClock) advance(stamp packet.Serial, arrival, left units.Time, echoed bool) (changed bool) {
	if c.started {
		c.ticks += int64(int32(stamp - c.last))
	}
	c.started, c.last = true, stamp
	if c.known || !echoed {
		return false
	}
	const shortestSpan, longestSpan = 60 * time.Millisecond, time.Second
	if c.anchorArrival == 0 || arrival.Sub(c.anchorArrival) > longestSpan {
		c.anchorTicks, c.anchorArrival, c.anchorLeft = c.ticks, arrival, left
		return false
	}
	// A queue that changes stretches one of our two spans, and the remote end's lies between them.
	short, long := left.Sub(c.anchorLeft), arrival.Sub(c.anchorArrival)
	if short, long = min(short, long), max(short, long); short < shortestSpan || long > 3*short {
		return false
	}
	for _, tick := range []time.Duration{time.Millisecond, time.Microsecond} {
		if span := time.Duration(c.ticks-c.anchorTicks) * tick; span > short-short/10 && span < long+long/10 {
			c.known, c.fine = true, tick == time.Microsecond
		}
	}
	return c.fine
}
