// Package pathdelay measures the queues beyond the shaper, from the traffic that passes it and from probes.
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
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// Bounds on memory, which come to about two megabytes.
const (
	// maxFlows is far more than a home has busy at once.
	maxFlows = 2048
	maxHosts = 1024
	// flowLife is how long a flow is remembered without a sample. It outlasts the pauses of a video.
	flowLife = 30 * time.Second
	// hostLife keeps a host's floor for its next connection.
	hostLife = 5 * time.Minute
	// crowdedLife replaces either in a full table, so that only what is busy stays.
	crowdedLife = 2 * time.Second
)

// Estimator turns samples of headers, and the answers to probes, into readings.
type Estimator struct {
	// RTT counts the round trips beyond the shaper.
	RTT units.Histogram
	// Queue counts the readings of each packet.Direction.
	Queue [2]units.Histogram
	// Lone says for each direction whether its latest reading came from one host alone.
	Lone [2]bool

	flows      map[packet.Key]*flow   // by the key of their uploads
	openings   map[packet.Key]opening // by the key of their uploads
	hosts      map[packet.Addr]*host
	reflectors map[packet.Addr]*reflector
	credit     [2]pingCredit
	answers    answers
	routers    routers
	proxy      proxyCheck
	// speaking lists the hosts that were heard lately.
	speaking []*host
	line     line
	sweepAt  units.Time
}

// New returns an estimator that has seen nothing.
func New() *Estimator {
	return &Estimator{flows: map[packet.Key]*flow{}, openings: map[packet.Key]opening{}, hosts: map[packet.Addr]*host{}, routers: routers{}}
}

// Observe takes the start of an upload as it left, or of a download as it arrived, which h describes.
// It reports whether that was traffic, and not a reflector's echo.
func (e *Estimator) Observe(now units.Time, d packet.Direction, h *packet.Headers, frame []byte) (traffic bool) {
	key := &h.Key
	if d == packet.Download {
		key = new(key.Reverse())
	}
	if echo, ok := h.Echo(frame); ok && e.reflectors[key.Dst] != nil {
		e.observeEcho(now, d, e.reflectors[key.Dst], echo)
		return false
	}
	// Echoes do not count here: the pause between two pings is no silence of the line.
	if d == packet.Download {
		e.line.silence.heard(now)
	}
	if tcp := h.TCP(frame); tcp != nil && tcp.Flags()&packet.RST == 0 {
		e.credit[d].tcp += h.PayloadLen()
		e.observeTCP(now, d, key, tcp, h.PayloadLen())
	} else {
		e.credit[d].unreadable += h.PayloadLen()
		e.observeQUIC(now, d, *key, h.UDPPayload(frame))
	}
	return true
}

func (e *Estimator) observeTCP(now units.Time, d packet.Direction, key *packet.Key, tcp packet.TCPHeader, payload units.Bytes) {
	f := e.flows[*key]
	if d == packet.Download {
		if f != nil {
			f.host.volume.Add(payload, now)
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
		e.flows[*key] = f
	}
	f.host.volume.Add(payload, now)
	f.left(now, tcp, payload)
}

func (e *Estimator) sweep(now units.Time) {
	if now < e.sweepAt {
		return
	}
	e.sweepAt = now.Add(time.Second)
	e.sweepOpenings(now)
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

// Rebase takes the present delays as the paths' own, after they have proved not to be a queue.
func (e *Estimator) Rebase() {
	for _, f := range e.flows {
		f.path.rebase()
	}
	for _, h := range e.hosts {
		h.measurements = measurements{}
	}
	for _, r := range e.reflectors {
		*r = reflector{}
	}
	e.answers.recent = nil
	e.routers.rebase()
}
