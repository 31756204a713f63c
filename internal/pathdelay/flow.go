package pathdelay

import (
	"time"

	"aqmd/internal/units"
	"aqmd/packet"
)

const (
	// maxPending is how many uploads of a flow await their echo.
	maxPending = 24
	// denseGap is the longest pause after which a download's echo of a bare
	// acknowledgement is believed. A sender that pauses has sat on it.
	denseGap = 5 * time.Millisecond
	// sameRoute is how far a flow's best round trip may lie above its host's. Beyond that it began in a queue.
	sameRoute = 5 * time.Millisecond
)

// upload is a packet that awaits its echo.
type upload struct {
	left       units.Time
	seq, stamp packet.Serial
	// acknowledged is set if it has data or SYN. A bare acknowledgement shows only in an echoed timestamp.
	acknowledged, stamped bool
}

type flow struct {
	host *host
	used units.Time

	pending      [maxPending]upload
	first, count int
	highestSeq   packet.Serial
	lastRTT      time.Duration
	lastArrival  units.Time

	clock     remoteClock
	roundTrip floor
	oneWay    [2]floor
}

// left notes an upload. They are spaced so that the few that are kept span a round trip.
func (f *flow) left(now units.Time, tcp packet.TCPHeader, payload units.Bytes) {
	options := tcp.Options()
	u := upload{now, tcp.Seq(), options.Value, payload > 0 || tcp.Flags()&packet.SYN != 0, options.HasTimestamp}
	repeat := f.used != 0 && !u.seq.After(f.highestSeq)
	if f.used, f.host.heard = now, now; !repeat && (u.acknowledged || f.count == 0 && f.lastRTT == 0) {
		f.highestSeq = u.seq
	}
	if !u.stamped && (repeat || !u.acknowledged) {
		return // nothing would tell its echo from another's
	}
	if f.count > 0 {
		previous := &f.pending[(f.first+f.count-1)%maxPending]
		if now.Sub(previous.left) < f.lastRTT/maxPending || !u.acknowledged && u.stamp == previous.stamp {
			return
		}
	}
	if f.count == maxPending {
		if now.Sub(f.pending[f.first].left) < 2*f.lastRTT+3*time.Second {
			return
		}
		f.first, f.count = (f.first+1)%maxPending, f.count-1
	}
	f.pending[(f.first+f.count)%maxPending] = u
	f.count++
}

// echoed removes the uploads that a download shows to have arrived, and returns
// the latest. Sampling can make it seem to have taken longer, but never less long.
func (f *flow) echoed(tcp packet.TCPHeader, options *packet.TCPOptions) (latest upload, ok bool) {
	for ; f.count > 0 && tcp.Flags()&packet.ACK != 0; f.first, f.count = (f.first+1)%maxPending, f.count-1 {
		u := f.pending[f.first]
		if u.acknowledged && !tcp.Ack().After(u.seq) || u.stamped && options.HasTimestamp && u.stamp.After(options.Echo) {
			break
		}
		latest, ok = u, u.acknowledged || options.HasTimestamp
	}
	return latest, ok
}

// arrived measures by a download.
func (e *Estimator) arrived(f *flow, now units.Time, tcp packet.TCPHeader) {
	options, h := tcp.Options(), f.host
	u, timed := f.echoed(tcp, &options)
	timed = timed && now > u.left && (u.acknowledged || now.Sub(f.lastArrival) < denseGap)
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
		if f.clock.advance(options.Value, now, u.left, timed) {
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

	switch {
	case options.HasTimestamp && f.clock.known && f.roundTrip.value-h.best.value <= sameRoute:
		h.directed[packet.Download].add(point{rises[packet.Download], now, now})
		if timed {
			h.directed[packet.Upload].add(point{rises[packet.Upload], u.left, now})
		}
	case timed:
		h.roundTrip.add(point{aboveHost, u.left, now})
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

// advance takes a timestamp and when it arrived, and if timed when the upload
// that it answers left. It reports whether the tick has turned out to be another.
func (c *remoteClock) advance(stamp packet.Serial, arrival, left units.Time, timed bool) (changed bool) {
	if c.started {
		c.ticks += int64(int32(stamp - c.last))
	}
	c.started, c.last = true, stamp
	if c.known || !timed {
		return false
	}
	const shortestSpan, longestSpan = 60 * time.Millisecond, 2 * time.Second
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

// reflector is a host that aqmd pings.
type reflector struct {
	requests [32]struct {
		echo packet.Echo
		left units.Time
	}
	best      floor
	roundTrip track
}

func (e *Estimator) observeEcho(now units.Time, d packet.Direction, r *reflector, echo packet.Echo) {
	request, reply := &r.requests[int(echo.Seq)%len(r.requests)], echo.Reply
	echo.Reply = false
	switch {
	case d == packet.Upload && !reply:
		request.echo, request.left = echo, now
	case d == packet.Download && reply && request.echo == echo && request.left != 0:
		rtt := now.Sub(request.left)
		e.RTT.Observe(rtt)
		r.roundTrip.add(point{r.best.rise(rtt, now, &e.silence), request.left, now})
		request.left = 0
	}
}
