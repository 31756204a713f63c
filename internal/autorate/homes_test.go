package autorate

import (
	"cmp"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"aqmd/internal/autorate/probe"
	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

// home is a line, its traffic, and the marks that the automatic rate must meet there.
type home struct {
	name string
	// share is the least of the capacity in each loaded direction. median and p90 bound a call's added delay.
	share       float64
	median, p90 time.Duration

	// down and up are 30 and 8 Mbit/s if nil.
	down, up func(time.Duration) units.Rate
	// slots are indexed by packet.Direction.
	slots   [2]time.Duration
	buffer  units.Bytes
	ways    []packet.Direction // only the download if nil
	traffic traffic
	// servers is 4 if 0.
	servers       int
	ignores       []probe.Kind
	icmpSkips     bool
	slowHostFirst bool
	// spoil changes the timestamps in the answers to probes.
	spoil func(*world, uint32) uint32
}

var (
	bothWays   = packet.Directions[:]
	everyProbe = []probe.Kind{probe.Echo, probe.Handshake, probe.Version}
)

// cellular is a capacity that wanders by a factor of about two within a second.
func cellular(seed uint64, mean units.Rate) func(time.Duration) units.Rate {
	const step, steps, memory, spread = 50 * ms, 2000, 0.95, 0.45
	random := packettest.Random(seed)
	levels := make([]units.Rate, steps)
	wander := 0.0
	for i := range levels {
		wander = memory*wander + spread*math.Sqrt(1-memory*memory)*random.NormFloat64()
		levels[i] = mean.Scale(math.Exp(wander))
	}
	return func(t time.Duration) units.Rate { return levels[t/step%steps] }
}

// synCookie puts a connection's options in the low bits, as Linux does, and never runs ahead of the clock.
func synCookie(_ *world, stamp uint32) uint32 {
	const bits, options = 1<<6 - 1, 0x17
	return (stamp-options)&^bits | options
}

func randomOrigin(w *world, stamp uint32) uint32 { return stamp + w.random.Uint32() }

var homes = []home{
	{name: "steady", share: 0.9, median: 5 * ms, p90: 15 * ms},
	{name: "windows", share: 0.9, median: 5 * ms, p90: 20 * ms, traffic: windows},
	{name: "windows, one server", share: 0.88, median: 10 * ms, p90: 30 * ms, traffic: windows, servers: 1},
	{name: "windows, fast", share: 0.88, median: 5 * ms, p90: 20 * ms, traffic: windows, down: steady(mbit(100))},
	{name: "windows, slow", share: 0.88, median: 12 * ms, p90: 35 * ms, traffic: windows, down: steady(mbit(6)), up: steady(mbit(1))},
	{name: "quic", share: 0.9, median: 5 * ms, p90: 20 * ms, traffic: quic},
	{name: "quic upload", share: 0.88, median: 12 * ms, p90: 30 * ms, traffic: quic, ways: []packet.Direction{packet.Upload}},
	{name: "quic, no ping", share: 0.88, median: 10 * ms, p90: 30 * ms, traffic: quic, ignores: []probe.Kind{probe.Echo}},
	{name: "quic, only quic", share: 0.8, median: 20 * ms, p90: 70 * ms, traffic: quic, ignores: []probe.Kind{probe.Echo, probe.Handshake}},
	{name: "quic, only ping", share: 0.88, median: 8 * ms, p90: 25 * ms, traffic: quic, ignores: []probe.Kind{probe.Handshake, probe.Version}},
	{name: "quic after a slow host", share: 0.85, median: 15 * ms, p90: 35 * ms, traffic: quic, slowHostFirst: true},
	{name: "cable, both ways, windows", share: 0.8, median: 20 * ms, p90: 35 * ms, traffic: windows, ways: bothWays, slots: [2]time.Duration{4 * ms, 2 * ms}},
	{name: "both ways, quic", share: 0.8, median: 15 * ms, p90: 35 * ms, traffic: quic, ways: bothWays},
	{name: "both ways, syn cookies", share: 0.8, median: 15 * ms, p90: 35 * ms, traffic: quic, ways: bothWays, spoil: synCookie},
	{name: "both ways, random ports", share: 0.8, median: 15 * ms, p90: 35 * ms, traffic: quic, ways: bothWays, spoil: randomOrigin},
	{name: "both ways, only ping", share: 0.75, median: 20 * ms, p90: 50 * ms, traffic: quic, ways: bothWays, ignores: []probe.Kind{probe.Handshake, probe.Version}},
	{name: "adsl, both ways", share: 0.8, median: 35 * ms, p90: 70 * ms, down: steady(mbit(4)), up: steady(mbit(0.7)), buffer: 100_000, ways: bothWays},
	{name: "cellular", share: 0.72, median: 15 * ms, p90: 120 * ms, down: cellular(1, mbit(10))},
	{name: "cellular, windows", share: 0.7, median: 20 * ms, p90: 150 * ms, down: cellular(1, mbit(10)), traffic: windows},
	{name: "satellite, windows", share: 0.75, median: 30 * ms, p90: 60 * ms, down: traces["satellite"](packettest.Random(1)), traffic: windows,
		slots: [2]time.Duration{6 * ms, 2 * ms}, icmpSkips: true},
}

func (h home) build(seed uint64, probes bool) *world {
	w := newWorld(seed, packet.Download, steady(mbit(30)))
	w.sides[packet.Upload].capacity = steady(mbit(8))
	for d, capacity := range [2]func(time.Duration) units.Rate{packet.Upload: h.up, packet.Download: h.down} {
		s := w.sides[d]
		s.slot = h.slots[d]
		if capacity != nil {
			s.capacity = capacity
		}
		if h.buffer != 0 {
			s.buffer = h.buffer
		}
	}
	w.icmpSkips = h.icmpSkips
	w.tuner.Probes = probes
	if h.slowHostFirst {
		slow := honest(99)
		slow.narrows[packet.Download] = &narrow{rate: mbit(3)}
		w.transfer(slow, packet.Download)
		w.run(8 * second)
		w.stop()
	}
	for id := range byte(cmp.Or(h.servers, 4)) {
		host := honest(id + 1)
		host.traffic, host.ignores = h.traffic, h.ignores
		host.spoil = h.spoil
		host.distance = time.Duration(id) * 3 * ms
		for _, d := range h.loaded() {
			w.transfer(host, d)
		}
	}
	return w
}

func (h home) loaded() []packet.Direction {
	if h.ways == nil {
		return []packet.Direction{packet.Download}
	}
	return h.ways
}

// measure returns the figures of half a minute, and whether they meet the marks.
func (h home) measure(w *world, span time.Duration) (figures string, met bool) {
	w.forget()
	w.run(span)
	median, p90 := units.Percentile(w.calls, 0.5), units.Percentile(w.calls, 0.9)
	met = median <= h.median && p90 <= h.p90
	var shares []string
	for _, d := range h.loaded() {
		shares = append(shares, fmt.Sprintf("%.0f%%", 100*w.sides[d].used()))
		met = met && w.sides[d].used() >= h.share
	}
	return fmt.Sprintf("%s +%d/%d ms", strings.Join(shares, "/"), median.Milliseconds(), p90.Milliseconds()), met
}

func TestHomes(t *testing.T) {
	for _, h := range homes {
		t.Run(h.name, func(t *testing.T) {
			t.Parallel()
			var all []string
			for seed := range uint64(3) {
				w := h.build(seed, true)
				w.run(6 * second)
				figures, met := h.measure(w, 30*second)
				all = append(all, figures)
				if !met {
					t.Fail()
				}
				expectManners(t, w)
			}
			t.Log(strings.Join(all, "; "))
		})
	}
}

func expectManners(t *testing.T, w *world) {
	t.Helper()
	var total units.Bytes
	for i, first := range w.probes {
		total += first.size
		all, same := 0, 0
		for _, p := range w.probes[i:] {
			if p.at.Sub(first.at) > second {
				break
			}
			all++
			if p.host == first.host {
				same++
			}
		}
		if all > 30 || same > 10 {
			t.Fatalf("within a second, %d packets went to all hosts and %d to one", all, same)
		}
	}
	if share := float64(total) / float64(w.sides[packet.Upload].capacity(0).BytesIn(w.elapsed())); share > 0.02 {
		t.Errorf("probes took %.1f%% of the upload", 100*share)
	}
}

func TestWithoutProbesAHomeIsServedOrToldSo(t *testing.T) {
	for _, h := range homes {
		t.Run(h.name, func(t *testing.T) {
			t.Parallel()
			w := h.build(1, false)
			w.run(6 * second)
			blind := w.tuner.State(h.loaded()[0]).Blind == ProbesOff
			if blind != (h.traffic != linux) || len(w.probes) > 0 {
				t.Errorf("blind is %v, after %d probes", blind, len(w.probes))
			}
		})
	}
}
