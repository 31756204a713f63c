package autorate

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"aqmd/internal/autorate/probe"
	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

var homeCount = flag.Uint64("homes", 300, "how many random homes the property of no harm is checked in")

// randomHome has troubles until calmFrom. Then either its traffic fits the line, or downloads or uploads go on filling it.
type randomHome struct {
	*world
	// dice decides the home, apart from what happens in it.
	dice       *rand.Rand
	direction  packet.Direction
	line       units.Rate
	addressing addressing
	// story says what was drawn.
	story []string

	streams []*connection
	// staysFull is set if transfers outlast the troubles.
	staysFull bool
}

const calmFrom = 14 * second

func pick[T comparable](dice *rand.Rand, choices ...T) T { return choices[dice.IntN(len(choices))] }

func (h *randomHome) chance(p float64) bool { return h.dice.Float64() < p }

func (h *randomHome) time(from, to time.Duration) time.Duration {
	return time.Duration(between(h.dice, float64(from), float64(to))).Round(ms)
}

func (h *randomHome) tell(line string) { h.story = append(h.story, line) }

func newRandomHome(seed uint64) *randomHome {
	h := &randomHome{dice: packettest.Random(seed)}
	h.direction = pick(h.dice, packet.Upload, packet.Download)
	h.line = mbit(math.Round(2 * math.Pow(20, h.dice.Float64())))
	h.addressing = []addressing{ipv4, ipv4, ipv6, nat64, providersNAT64}[h.dice.IntN(5)]
	h.tell(fmt.Sprintf("%s of %v, to hosts like %v", h.direction, h.line, h.addressing(1)))
	h.world = newWorld(seed, h.direction, h.drawCapacity())
	h.sides[h.direction].buffer = h.line.BytesIn(h.time(100*ms, 600*ms))
	if h.chance(0.5) {
		h.router = new(router)
		h.tell("a router answers")
	}
	h.staysFull = h.chance(0.3)
	if h.staysFull || h.chance(0.6) {
		h.addTransfers()
	}
	if h.chance(0.5) {
		h.addSlowServers()
	}
	if !h.staysFull {
		h.addStreams()
	}
	if h.chance(0.4) {
		h.changeRoutes()
	}
	return h
}

func (h *randomHome) drawCapacity() func(time.Duration) units.Rate {
	if h.chance(0.4) {
		return steady(h.line)
	}
	low, from, to := max(h.line.Scale(between(h.dice, 0.03, 0.5)), 500*units.Kbit), h.time(-4*second, 8*second), h.time(9*second, calmFrom)
	h.tell(fmt.Sprintf("a dip to %v from %v to %v", low, max(from, 0), to))
	return func(t time.Duration) units.Rate {
		if t >= from && t < to {
			return low
		}
		return h.line
	}
}

func (h *randomHome) newHost() *remote {
	host := honest(byte(len(h.hosts) + 1))
	host.address = h.addressing(host.id)
	host.traffic = pick(h.dice, linux, linux, windows, quic)
	host.distance = h.time(0, 20*ms)
	host.origin = h.dice.Uint32()
	h.hosts[host.address] = host
	return host
}

func (r *remote) String() string {
	return fmt.Sprintf("host %d (%s, %v away)", r.id, [...]string{"linux", "windows", "quic"}[r.traffic], 2*(oneWay+r.distance))
}

func (h *randomHome) addTransfers() {
	ends := h.time(5*second, calmFrom)
	for range 1 + h.dice.IntN(4) {
		host := h.newHost()
		h.tell(fmt.Sprint("transfers with ", host))
		h.transfer(host, h.direction)
		h.transfer(host, h.direction)
	}
	if h.staysFull {
		return
	}
	h.tell(fmt.Sprint("which end at ", ends))
	transfers := slices.Clone(h.flows)
	h.after(ends, func() {
		for _, c := range transfers {
			c.sender = nil
		}
	})
}

// addSlowServers takes at most three tenths of the line.
func (h *randomHome) addSlowServers() {
	for range pick(h.dice, 1, 1, 2, 3) {
		host, begins := h.newHost(), h.time(0, 10*second)
		held := &narrow{rate: h.line.Scale(between(h.dice, 0.04, 0.1)), polices: h.chance(0.25)}
		host.narrows[h.direction] = held
		h.tell(fmt.Sprintf("%v is held to %v from %v, by a policer: %v", host, held.rate, begins, held.polices))
		h.after(begins, func() { h.transfer(host, h.direction) })
	}
}

// addStreams takes at most half of the line.
func (h *randomHome) addStreams() {
	count := pick(h.dice, 1, 1, 2)
	for range count {
		host, begins := h.newHost(), h.time(0, calmFrom)
		rate := h.line.Scale(between(h.dice, 0.2, 0.5) / float64(count))
		if host.traffic == quic && h.chance(0.7) {
			host.mute, host.ignores = true, []probe.Kind{probe.Echo, probe.Handshake, probe.Version}
		}
		h.tell(fmt.Sprintf("a stream of %v from %v with %v, mute: %v", rate, begins, host, host.mute))
		h.after(begins, func() { h.streams = append(h.streams, h.stream(host, h.direction, rate.TimeFor(fullSize))) })
	}
}

// changeRoutes lengthens the way from some hosts, at once or gradually.
func (h *randomHome) changeRoutes() {
	begins, takes, adds := h.time(2*second, calmFrom-second), pick(h.dice, ms, h.time(ms, second)), h.time(8*ms, 80*ms)
	all := h.chance(0.5)
	for id := range byte(len(h.hosts)) {
		if host := h.hosts[h.addressing(id+1)]; all || h.chance(0.5) {
			host.farther = func(t time.Duration) time.Duration {
				return time.Duration(float64(adds) * min(max(float64(t-begins)/float64(takes), 0), 1))
			}
			h.tell(fmt.Sprintf("the way from host %d grows by %v within %v from %v", host.id, adds, takes, begins))
		}
	}
}

// lossySeconds returns in how many seconds of a span the shapers drop over a fiftieth of a stream.
func (h *randomHome) lossySeconds(span time.Duration) (count int) {
	for range span / second {
		var before []connection
		for _, c := range h.streams {
			before = append(before, *c)
		}
		h.run(second)
		for i, c := range h.streams {
			if c.dropped-before[i].dropped > int(c.segments-before[i].segments)/50 {
				count++
				break
			}
		}
	}
	return count
}

// heldSeconds returns in how many seconds of a span the shaper drops packets at a rate far below the line's.
func (h *randomHome) heldSeconds(span time.Duration) (count int) {
	for range span / second {
		dropped := h.dropped
		h.forget()
		h.run(second)
		if h.dropped > dropped && units.Percentile(h.sides[h.direction].rates, 0.5) < h.line.Scale(0.75) {
			count++
		}
	}
	return count
}

// Whatever went before, the rate does no lasting harm: what fits the line gets through, and what could fill it may.
func TestNoHarm(t *testing.T) {
	const (
		// A stream has this long after the troubles. TCP has longer, since the rate can only follow its growth.
		streamRecovery, tcpRecovery = 4 * second, 6 * second
		// To prove a delay harmless takes one cut, which touches this many seconds.
		oneTrial = 3
	)
	for seed := range *homeCount {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			h := newRandomHome(seed)
			var harmful int
			if h.staysFull {
				h.run(calmFrom + tcpRecovery)
				harmful = h.heldSeconds(12 * second)
			} else {
				h.run(calmFrom + streamRecovery)
				harmful = h.lossySeconds(20 * second)
			}
			if harmful > oneTrial {
				t.Errorf("the shaper does harm for %d seconds in this home:\n%s", harmful, strings.Join(h.story, "\n"))
			}
		})
	}
}
