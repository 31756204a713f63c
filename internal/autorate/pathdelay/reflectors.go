package pathdelay

import (
	"net/netip"
	"slices"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// SetReflectors names the hosts whose ICMP echoes count.
func (e *Estimator) SetReflectors(addresses []netip.Addr) {
	reflectors := map[packet.Addr]*reflector{}
	for _, address := range addresses {
		a := packet.AddrOf(address)
		reflectors[a] = e.reflectors[a]
		if reflectors[a] == nil {
			reflectors[a] = new(reflector)
		}
	}
	e.reflectors = reflectors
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
	request := &r.requests[int(echo.Seq)%len(r.requests)]
	reply := echo.Reply
	echo.Reply = false // so that it equals its request
	switch {
	case d == packet.Upload && !reply:
		request.echo, request.left = echo, now
	case d == packet.Download && reply && request.echo == echo && request.left != 0:
		rtt := now.Sub(request.left)
		e.RTT.Observe(rtt)
		r.roundTrip.add(point{rise: r.best.rise(rtt, now, routeDrift, &e.line), passed: request.left, at: now})
		request.left = 0
	}
}

// latestPing returns the lower median of the rises that the reflectors have just shown.
func (e *Estimator) latestPing(now units.Time) (rise time.Duration, known bool) {
	var rises []time.Duration
	for _, r := range e.reflectors {
		if r.roundTrip.fresh(now) {
			rises = append(rises, r.roundTrip.latest().rise)
		}
	}
	if len(rises) == 0 {
		return 0, false
	}
	slices.Sort(rises)
	return rises[(len(rises)-1)/2], true
}

// pingCredit decides, for one direction, between a lone TCP host that shows a queue and
// pings that do not. Either the queue is at that host's end, or the link lets pings skip it.
type pingCredit struct {
	// tcp and unreadable are the bytes in the recent samples.
	tcp, unreadable units.Bytes
	// shared counts the readings in which pings met TCP's queue.
	shared int
}

// age lets the older samples fade. It is called for each reading.
func (c *pingCredit) age() {
	const fading = 16 // readings, or about half a second
	c.tcp -= c.tcp / fading
	c.unreadable -= c.unreadable / fading
}

// overrules reports whether the pings are to be believed: they have met this line's queue
// before, or most of the traffic is not that host's and would suffer for its slowness.
func (c *pingCredit) overrules(traffic Reading, ping, otherWay time.Duration) bool {
	const convincing = 8 // readings, which span two rounds of pings
	switch {
	case traffic.Delay < noQueue:
	case ping-otherWay > traffic.Delay/2:
		if traffic.Delay > 2*noQueue {
			c.shared = min(c.shared+1, 4*convincing)
		}
	case ping > traffic.Delay/4:
	case traffic.Lone:
		return c.shared >= convincing || c.unreadable > c.tcp
	default:
		c.shared = max(c.shared-1, 0)
	}
	return false
}
