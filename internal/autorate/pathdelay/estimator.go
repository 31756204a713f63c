// Package pathdelay measures the queues beyond the shaper, from the traffic that passes it.
//
// An upload and the download that acknowledges it give a round trip. Its rise
// above the path's own minimum is queueing. The remote end's TCP timestamp says
// when it answered, which splits that rise between the two directions. A queue
// counts as the line's only if the remote hosts agree on it.
//
// The code is passive, and its memory is bounded.
package pathdelay

import (
	"maps"
	"slices"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

const (
	maxFlows, maxHosts = 2048, 1024
	// A flow is forgotten after flowLife without a sample, and in a full table after crowdedLife. Hosts last longer.
	flowLife, hostLife, crowdedLife = 30 * time.Second, 5 * time.Minute, 2 * time.Second
)

// Estimator turns samples of headers into readings.
type Estimator struct {
	// RTT counts the round trips beyond the shaper. Queue counts the readings, by packet.Direction.
	RTT   units.Histogram
	Queue [2]units.Histogram
	// Lone is that of the latest readings.
	Lone [2]bool

	flows      map[packet.Key]*flow // by the key of their uploads
	hosts      map[packet.Addr]*host
	reflectors map[packet.Addr]*reflector
	credit     [2]pingCredit
	// speaking lists the hosts that were heard lately.
	speaking []*host
	silence  silence
	sweepAt  units.Time
}

// New returns an estimator that has seen nothing.
func New() *Estimator {
	return &Estimator{flows: map[packet.Key]*flow{}, hosts: map[packet.Addr]*host{}}
}

// Observe takes the start of an upload as it left, or of a download as it arrived.
// It reports whether that was traffic, and not a reflector's echo.
func (e *Estimator) Observe(now units.Time, d packet.Direction, link packet.Link, frame []byte) (traffic bool) {
	var h packet.Headers
	h.Parse(link, frame)
	key := h.Key
	if d == packet.Download {
		key = key.Reverse()
	}
	if echo, ok := h.Echo(frame); ok && e.reflectors[key.Dst] != nil {
		e.observeEcho(now, d, e.reflectors[key.Dst], echo)
		return false
	}
	// Echoes do not count here: the pause between two pings is no silence of the line.
	if d == packet.Download {
		e.silence.heard(now)
	}
	if tcp := h.TCP(frame); tcp != nil && tcp.Flags()&packet.RST == 0 {
		e.credit[d].tcp += h.PayloadLen()
		e.observeTCP(now, d, key, tcp, h.PayloadLen())
	} else {
		e.credit[d].unreadable += h.PayloadLen()
	}
	return true
}

func (e *Estimator) observeTCP(now units.Time, d packet.Direction, key packet.Key, tcp packet.TCPHeader, payload units.Bytes) {
	f := e.flows[key]
	if d == packet.Download {
		if f != nil {
			e.arrived(f, now, tcp)
		}
		return
	}
	// Only an upload makes a flow, so strangers cannot fill the table on their own.
	if f == nil && len(e.flows) >= maxFlows {
		return
	}
	if f == nil || tcp.Flags()&packet.SYN != 0 {
		h := e.hostOf(key.Dst, now)
		if h == nil {
			return
		}
		f = &flow{host: h}
		e.flows[key] = f
	}
	f.left(now, tcp, payload)
}

func (e *Estimator) hostOf(address packet.Addr, now units.Time) *host {
	if !address.Is4() {
		clear(address[8:]) // one machine can use a whole /64
	}
	h := e.hosts[address]
	if h == nil && len(e.hosts) < maxHosts {
		h = &host{since: now}
		e.hosts[address] = h
	}
	if h != nil {
		h.heard = now
	}
	return h
}

func (e *Estimator) sweep(now units.Time) {
	if now < e.sweepAt {
		return
	}
	e.sweepAt = now.Add(time.Second)
	life := func(usual time.Duration, full bool) units.Time {
		if full {
			return now.Add(-crowdedLife)
		}
		return now.Add(-usual)
	}
	oldestHost := life(hostLife, len(e.hosts) == maxHosts)
	oldestFlow := max(life(flowLife, len(e.flows) == maxFlows), oldestHost)
	maps.DeleteFunc(e.flows, func(_ packet.Key, f *flow) bool { return f.used < oldestFlow })
	maps.DeleteFunc(e.hosts, func(_ packet.Addr, h *host) bool { return h.heard < oldestHost })
}

// Reading is the queue beyond the shaper in one direction.
type Reading struct {
	// Known is unset if too little has been heard lately.
	Known bool
	// Delay is the least since the last reading, so a burst or a delayed acknowledgement does not raise it.
	Delay time.Duration
	// Passed is when the packet that met that delay passed the WAN.
	Passed units.Time
	// Lone is set if one host alone was heard, so the queue may be at its end.
	Lone bool
}

// Read returns the readings, by packet.Direction, and starts the next ones.
func (e *Estimator) Read(now units.Time) (readings [2]Reading) {
	e.sweep(now)
	e.speaking = slices.DeleteFunc(e.speaking, func(h *host) bool {
		h.speaking = now.Sub(h.heard) < lately
		return !h.speaking
	})
	ping, pinged := e.latestPing(now)
	var directed [2]Reading
	for _, d := range packet.Directions {
		var b ballot
		for _, h := range e.speaking {
			b.add(&h.directed[d], 0, h.since, now)
		}
		directed[d] = b.count()
	}
	for _, d := range packet.Directions {
		// A bare round trip has both queues in it, so the other one is taken out where it is known.
		other := directed[1-d].Delay
		traffic, pings := ballot{}, ballot{slack: pingSlack}
		for _, h := range e.speaking {
			if h.directed[d].fresh(now) || h.directed[d].latest().at >= h.roundTrip.latest().at {
				traffic.add(&h.directed[d], 0, h.since, now)
			} else {
				traffic.add(&h.roundTrip, other, h.since, now)
			}
		}
		for _, r := range e.reflectors {
			pings.add(&r.roundTrip, other, 0, now)
		}
		e.credit[d].age()
		if readings[d] = traffic.count(); !readings[d].Known || pinged && e.credit[d].overrules(readings[d], ping, other) {
			readings[d] = pings.count()
		}
		if readings[d].Known {
			e.Queue[d].Observe(readings[d].Delay)
			e.Lone[d] = readings[d].Lone
		}
	}
	for _, h := range e.speaking {
		h.directed[0].windowOpen, h.directed[1].windowOpen, h.roundTrip.windowOpen = false, false, false
	}
	for _, r := range e.reflectors {
		r.roundTrip.windowOpen = false
	}
	return readings
}

// Rebase takes the present delays as the paths' own, after they have proved not to be a queue.
func (e *Estimator) Rebase() {
	for _, f := range e.flows {
		f.roundTrip, f.oneWay = floor{}, [2]floor{}
	}
	for _, h := range e.hosts {
		*h = host{since: h.since, heard: h.heard, speaking: h.speaking}
	}
	for _, r := range e.reflectors {
		*r = reflector{}
	}
}
