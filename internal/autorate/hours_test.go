package autorate

import (
	"math"
	"slices"
	"testing"
	"time"

	"aqmd/internal/autorate/probe"
	"aqmd/packet"
	"aqmd/units"
)

const day = 24 * time.Hour

// badClocks changes a host's timestamps in each of the ways that real ones go wrong.
var badClocks = map[string]func(*remote){
	"slow": func(r *remote) { r.clock = skewed(-300) },
	"fast": func(r *remote) { r.clock = skewed(300) },
	"frozen": func(r *remote) {
		r.clock = func(time.Duration) time.Duration { return 0 }
	},
	"freezing": func(r *remote) {
		r.clock = func(t time.Duration) time.Duration { return min(t, 20*second) }
	},
	// Every 50 s it steps by half a second, twice back and once forward.
	"stepping": func(r *remote) {
		r.clock = func(t time.Duration) time.Duration {
			return t - [...]time.Duration{0, 500 * ms, second}[t/(50*second)%3]
		}
	},
	// A clock of microseconds wraps every 72 minutes, and this one first after half a minute.
	"wrapping": func(r *remote) {
		r.tick = time.Microsecond
		r.origin = math.MaxUint32 - 30e6
	},
}

func TestABadClockDoesNotCutAnEmptyLine(t *testing.T) {
	for name, spoil := range badClocks {
		bothDirections(t, name, func(t *testing.T, d packet.Direction) {
			t.Helper()
			w, host := newWorld(1, d, steady(mbit(100))), honest(1)
			spoil(host)
			w.stream(host, d, 4*ms)
			w.run(4 * time.Minute)
			for _, s := range w.sides {
				expectRates(t, []units.Rate{units.Percentile(s.rates, 0.02), s.rates[len(s.rates)-1]}, mbit(90), units.Gbit)
			}
			if w.dropped > 0 {
				t.Errorf("%d packets were dropped", w.dropped)
			}
		})
	}
}

func TestABadClockDoesNotSpoilAFullLine(t *testing.T) {
	for name, spoil := range badClocks {
		bothDirections(t, name, func(t *testing.T, d packet.Direction) {
			t.Helper()
			w, host := newWorld(1, d, steady(mbit(5))), honest(1)
			spoil(host)
			w.load(host, d)
			w.run(10 * second)
			marks := home{share: 0.85, median: 10 * ms, p90: 40 * ms, ways: []packet.Direction{d}}
			if figures, met := marks.measure(w, 3*time.Minute); !met {
				t.Error(figures)
			}
		})
	}
}

// A trickle keeps one connection to each host open all day, and the line is filled over them every few hours.
func TestAWholeDayWithBadClocks(t *testing.T) {
	const hours, restStep = 4 * time.Hour, 250 * ms
	for name, spoil := range badClocks {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w, host := newWorld(1, packet.Download, steady(mbit(20))), honest(1)
			spoil(host)
			c := w.stream(host, packet.Download, second)
			for w.elapsed() < day {
				w.step = restStep
				w.run(hours)
				w.step = Step
				c.burst()
				w.run(5 * second)
				figures, met := home{share: 0.85, median: 10 * ms, p90: 40 * ms}.measure(w, 10*second)
				if !met {
					t.Errorf("after %v: %s", w.elapsed(), figures)
				}
				c.sender = nil
			}
		})
	}
}

func TestAStandingQueueIsNotForgotten(t *testing.T) {
	bothDirections(t, "", func(t *testing.T, d packet.Direction) {
		t.Helper()
		w := newWorld(1, d, steady(mbit(2)))
		w.sides[d].buffer = mbit(2).BytesIn(100 * ms)
		w.fixRates(mbit(10))
		w.stream(honest(1), d, 4*ms)
		read := func() time.Duration {
			before := w.tuner.Path.Queue[d]
			w.run(10 * second)
			queue := w.tuner.Path.Queue[d].Since(&before)
			return queue.Mean()
		}
		early := read()
		w.run(time.Hour)
		if late := read(); early < 70*ms || late < early*9/10 {
			t.Errorf("a queue of 100 ms reads as %v at first, and as %v after an hour", early, late)
		}
	})
}

func TestAnHourOfStreamingLeavesTheLineWhole(t *testing.T) {
	for name, kind := range map[string]traffic{"linux": linux, "quic": quic} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w, host := newWorld(1, packet.Download, steady(mbit(100))), honest(1)
			host.traffic, host.clock = kind, skewed(-300)
			stream := w.stream(host, packet.Download, mbit(5).TimeFor(fullSize))
			w.run(time.Hour)
			if w.dropped > 0 || w.sides[packet.Download].lost > 0 || stream.received < 1_499_000 {
				t.Errorf("%d packets arrived, %d were dropped and %d lost", stream.received, w.dropped, w.sides[packet.Download].lost)
			}
			w.stop()
			w.load(host, packet.Download)
			w.run(4 * second)
			if figures, met := (home{share: 0.9, median: 10 * ms, p90: 30 * ms}).measure(w, second); !met {
				t.Errorf("the fifth second of a download: %s", figures)
			}
		})
	}
}

func TestProbesEndWithTheTraffic(t *testing.T) {
	w := home{traffic: windows}.build(1, true)
	w.run(5 * second)
	w.stop()
	w.run(2 * second)
	sent := len(w.probes)
	w.run(time.Minute)
	if sent == 0 || len(w.probes) > sent {
		t.Errorf("%d packets were sent under load, and %d at rest", sent, len(w.probes)-sent)
	}
}

func TestUnansweredProbesAreGivenUp(t *testing.T) {
	w := home{traffic: quic, servers: 1, ignores: everyProbe}.build(1, true)
	w.run(time.Minute)
	late := slices.IndexFunc(w.probes, func(p sentProbe) bool { return p.at.Sub(start) > 5*second })
	if blind := w.tuner.State(packet.Download).Blind; len(w.probes) == 0 || late >= 0 || blind != Unanswered {
		t.Errorf("%d packets were sent, number %d after 5 s, and the blindness is %q", len(w.probes), late, blind.Explanation())
	}
}

func TestTheFewProbesOfACalmLineAreNoBlindness(t *testing.T) {
	w := newWorld(1, packet.Upload, steady(mbit(10)))
	// A handshake takes two packets, so half as many are sent as of other probes.
	host := honest(1)
	host.traffic, host.ignores = quic, []probe.Kind{probe.Echo, probe.Version}
	w.picture(host, packet.Upload, mbit(1.5))
	w.run(20 * second)
	for range 100 {
		w.run(100 * ms)
		if state := w.tuner.State(packet.Upload); state.Blind != Sighted || !state.Evidence {
			t.Fatalf("after %v and %d probes, the evidence is %v and the blindness %q", w.elapsed(), len(w.probes), state.Evidence, state.Blind.Explanation())
		}
	}
}
