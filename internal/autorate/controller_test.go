package autorate

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"aqmd/internal/autorate/pathdelay"
	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

func between(random *rand.Rand, low, high float64) float64 { return low + (high-low)*random.Float64() }

func mbit(n float64) units.Rate { return units.Mbit.Scale(n) }

// traces makes capacities that change in each of the ways that real lines do.
var traces = map[string]func(*rand.Rand) func(time.Duration) units.Rate{
	"steps": func(r *rand.Rand) func(time.Duration) units.Rate {
		levels, period := []float64{between(r, 40, 80), between(r, 10, 20)}, between(r, 8, 10)
		return func(t time.Duration) units.Rate { return mbit(levels[int(t.Seconds()/period)%2]) }
	},
	"ramps": func(r *rand.Rand) func(time.Duration) units.Rate {
		low, high, period := between(r, 4, 10), between(r, 30, 60), between(r, 15, 25)
		return func(t time.Duration) units.Rate {
			return mbit(low + (high-low)*math.Abs(2*math.Mod(t.Seconds()/period, 1)-1))
		}
	},
	"fades": func(r *rand.Rand) func(time.Duration) units.Rate {
		mean, slow, quick := between(r, 15, 40), between(r, 5, 9), between(r, 1, 2)
		return func(t time.Duration) units.Rate {
			return mbit(mean * (1 + 0.4*math.Sin(2*math.Pi*t.Seconds()/slow) + 0.1*math.Sin(2*math.Pi*t.Seconds()/quick)))
		}
	},
	"satellite": func(r *rand.Rand) func(time.Duration) units.Rate {
		levels, gap := []float64{between(r, 20, 70), between(r, 20, 70), between(r, 20, 70)}, time.Duration(between(r, 30, 150))*ms
		return func(t time.Duration) units.Rate {
			if t > gap && t%(15*second) < gap {
				return 0 // the hand-over
			}
			return mbit(levels[t/(15*second)%3])
		}
	},
}

func bothDirections(t *testing.T, name string, test func(*testing.T, packet.Direction)) {
	t.Helper()
	for _, d := range packet.Directions {
		t.Run(name+"/"+d.String(), func(t *testing.T) {
			t.Parallel()
			test(t, d)
		})
	}
}

func TestMovingLines(t *testing.T) {
	for name, trace := range traces {
		for seed := range uint64(3) {
			bothDirections(t, fmt.Sprint(name, seed), func(t *testing.T, d packet.Direction) {
				t.Helper()
				w := newWorld(seed, d, trace(packettest.Random(seed)))
				w.load(honest(1), d)
				w.run(3 * second)
				s := w.sides[d]
				s.forget()
				w.run(33 * second)
				used, median, p90 := float64(s.delivered)/float64(s.offered), units.Percentile(s.delays, 0.5), units.Percentile(s.delays, 0.9)
				t.Logf("%.0f%% used; the modem's queue is %v at the median, %v at p90 and %v at p95",
					100*used, units.Delay(median), units.Delay(p90), units.Delay(units.Percentile(s.delays, 0.95)))
				if used < 0.8 || median > 10*ms || p90 > 50*ms {
					t.Fail()
				}
			})
		}
	}
}

func expectRates(t *testing.T, rates []units.Rate, low, high units.Rate) {
	t.Helper()
	if least, most := slices.Min(rates), slices.Max(rates); least < low || most > high {
		t.Errorf("the rate ran from %v to %v, beyond %v to %v", least, most, low, high)
	}
}

func TestColdStart(t *testing.T) {
	for _, line := range []units.Rate{units.Mbit, 5 * units.Mbit, 50 * units.Mbit, 200 * units.Mbit} {
		for _, tick := range []time.Duration{ms, time.Microsecond} {
			bothDirections(t, fmt.Sprint(line.Word(), "/", tick), func(t *testing.T, d packet.Direction) {
				t.Helper()
				w, host := newWorld(1, d, steady(line)), honest(1)
				host.tick = tick
				w.load(host, d)
				w.run(5 * second)
				w.sides[d].forget()
				w.run(2 * second)
				expectRates(t, []units.Rate{units.Percentile(w.sides[d].rates, 0.5)}, line.Scale(0.85), line.Scale(1.15))
				if other := w.tuner.controllers[1-d]; other.Rate() != other.limits.Start() {
					t.Errorf("the other direction went to %v", other.Rate())
				}
			})
		}
	}
}

func TestAnUploadWithoutTimestamps(t *testing.T) {
	w, host := newWorld(1, packet.Upload, steady(10*units.Mbit)), honest(1)
	host.traffic = windows
	w.load(host, packet.Upload)
	w.run(5 * second)
	expectRates(t, []units.Rate{w.tuner.Rate(packet.Upload)}, mbit(8.5), mbit(11.5))
}

// from10s returns a delay that is d from the tenth second on.
func from10s(d func(since time.Duration) time.Duration) func(time.Duration) time.Duration {
	return func(t time.Duration) time.Duration {
		if t < 10*second {
			return 0
		}
		return d(t - 10*second)
	}
}

func TestBloatInOneDirectionLeavesTheOtherAlone(t *testing.T) {
	bothDirections(t, "", func(t *testing.T, d packet.Direction) {
		t.Helper()
		w := newWorld(1, d, func(t time.Duration) units.Rate { return mbit([]float64{60, 12}[t/(8*second)%2]) })
		w.load(honest(1), packet.Upload)
		w.load(honest(1), packet.Download)
		w.run(7 * second)
		other := w.sides[1-d]
		other.forget()
		w.run(5 * second)
		expectRates(t, []units.Rate{units.Percentile(other.rates, 0.05), units.Percentile(other.rates, 0.95)}, mbit(18), mbit(22))
	})
}

func TestWhatMustNotCutTheRate(t *testing.T) {
	growing := from10s(func(since time.Duration) time.Duration { return min(since/5, 400*ms) })
	for name, arrange := range map[string]func(*world, packet.Direction){
		"one bad path beside a bulk transfer": func(w *world, d packet.Direction) {
			bad := honest(2)
			bad.farther = growing
			w.load(honest(1), d)
			w.stream(bad, d, 5*ms)
		},
		"a bad path beside a quiet one": func(w *world, d packet.Direction) {
			bad := honest(1)
			bad.farther = growing
			w.load(bad, d)
			w.stream(honest(2), d, 500*ms)
		},
		"a route change": func(w *world, d packet.Direction) {
			host := honest(1)
			host.farther = from10s(func(time.Duration) time.Duration { return 40 * ms })
			w.load(host, d)
		},
		"delayed acknowledgements": func(w *world, d packet.Direction) {
			lazy := honest(2)
			lazy.ackDelay = func() time.Duration { return time.Duration(w.random.IntN(2)) * 40 * ms }
			w.load(honest(1), d)
			w.stream(lazy, d, 50*ms)
		},
		"a line that falls idle but for a light stream": func(w *world, d packet.Direction) {
			w.load(honest(1), d)
			w.stream(honest(1), d, 20*ms)
			w.after(10*second, func() {
				for _, c := range w.flows {
					c.sender = nil
				}
			})
		},
	} {
		bothDirections(t, name, func(t *testing.T, d packet.Direction) {
			t.Helper()
			w := newWorld(1, d, steady(30*units.Mbit))
			arrange(w, d)
			w.run(9 * second)
			w.sides[d].forget()
			w.run(10 * second)
			// Probing makes short queues of its own, so each cut must be no deeper than a real one explains.
			s := w.sides[d]
			for i, rate := range s.rates {
				queue := slices.Max(s.delays[max(i-int(longSpan/Step), 0) : i+1])
				if explained := 30 * min(1-float64(queue)/float64(drainScale), lightCut); rate < mbit(0.97*explained) {
					t.Fatalf("the rate fell to %v after a queue of %v", rate, queue)
				}
			}
			expectRates(t, []units.Rate{units.Percentile(s.rates, 0.1)}, mbit(27), units.Gbit)
		})
	}
}

func TestForgedTimestampsCannotPinTheRate(t *testing.T) {
	for _, lie := range []time.Duration{-5, 5} {
		bothDirections(t, fmt.Sprint(int(lie)), func(t *testing.T, d packet.Direction) {
			t.Helper()
			w, liar := newWorld(1, d, steady(30*units.Mbit)), honest(1)
			forgery := from10s(func(since time.Duration) time.Duration { return since / lie })
			liar.clock = func(t time.Duration) time.Duration { return t - forgery(t) }
			w.load(liar, d)
			w.stream(honest(2), d, 100*ms)
			w.run(10 * second)
			w.sides[d].forget()
			w.run(10 * second)
			expectRates(t, []units.Rate{units.Percentile(w.sides[d].rates, 0.1)}, mbit(27), units.Gbit)
		})
	}
}

func TestALonePathsOwnDelayCannotPinTheRate(t *testing.T) {
	w, host := newWorld(1, packet.Download, steady(30*units.Mbit)), honest(1)
	host.farther = from10s(func(since time.Duration) time.Duration { return min(since/10, 30*ms) })
	w.load(host, packet.Download)
	w.run(14 * second)
	expectRates(t, []units.Rate{w.tuner.Rate(packet.Download)}, mbit(27), mbit(45))
}

func TestASecondOfSilenceIsNotBloat(t *testing.T) {
	for name, trickle := range map[string]units.Rate{"silent": 0, "trickling": 200 * units.Kbit} {
		bothDirections(t, name, func(t *testing.T, d packet.Direction) {
			t.Helper()
			w := newWorld(1, d, func(t time.Duration) units.Rate {
				if t/second == 8 {
					return trickle
				}
				return 40 * units.Mbit
			})
			w.load(honest(1), d)
			w.run(11 * second)
			expectRates(t, []units.Rate{w.tuner.Rate(d)}, mbit(36), mbit(60))
		})
	}
}

func TestAWobbleOnALightStreamIsNoQueue(t *testing.T) {
	bothDirections(t, "", func(t *testing.T, d packet.Direction) {
		t.Helper()
		w, host := newWorld(1, d, steady(30*units.Mbit)), honest(1)
		host.farther = func(t time.Duration) time.Duration { return time.Duration(5e6 * (1 + math.Sin(3*t.Seconds()))) }
		w.stream(host, d, 4*ms)
		w.run(10 * second)
		expectRates(t, w.sides[d].rates, units.Gbit, units.Gbit)
	})
}

// Each picture queues for a moment, but the line is idle before the next, so what it delivers is not its capacity.
func TestTheBurstsOfAVideoCallAreNoQueue(t *testing.T) {
	for _, line := range []units.Rate{mbit(4), mbit(5), mbit(8)} {
		for _, speed := range []units.Rate{mbit(7), mbit(25), mbit(100)} {
			bothDirections(t, line.Word()+"/"+speed.Word(), func(t *testing.T, d packet.Direction) {
				t.Helper()
				for seed := range uint64(5) {
					w, host := newWorld(seed, d, steady(line)), honest(1)
					host.traffic = quic
					w.video(host, d, mbit(2.7), speed)
					w.run(60 * second)
					expectRates(t, w.sides[d].rates, line.Scale(0.8), units.Gbit)
				}
			})
		}
	}
}

// A cap in percent follows the rate, so its drops must not raise that.
func TestTheDropsOfACappedClassDoNotRaiseTheRate(t *testing.T) {
	c := New(packet.Download, anyRate)
	c.learn(mbit(40))
	c.rate = mbit(38)
	var o Observation
	for step := range 400 {
		o.Now = start.Add(time.Duration(step) * Step)
		o.Line.Bytes += mbit(10).BytesIn(Step)
		o.Offered = o.Line
		o.Signals++
		o.Queue = pathdelay.Reading{Known: true, Passed: o.Now}
		c.Update(o)
	}
	expectRates(t, []units.Rate{c.Rate()}, mbit(38), mbit(38))
}

func TestWithoutEvidenceTheRateIsHeld(t *testing.T) {
	w, host := newWorld(1, packet.Download, steady(5*units.Mbit)), honest(1)
	host.traffic = windows
	w.tuner.Probes = false
	w.stream(host, packet.Download, ms)
	w.run(5 * second)
	if c := w.tuner.controllers[packet.Download]; c.Rate() != c.limits.Start() || w.tuner.State(packet.Download).Evidence {
		t.Errorf("the rate is %v, and the state %+v", c.Rate(), c.State())
	}
}

func TestTheRangeHolds(t *testing.T) {
	w := newWorld(1, packet.Upload, func(t time.Duration) units.Rate { return mbit([]float64{3, 50}[t/(4*second)%2]) })
	s := w.sides[packet.Upload]
	w.tuner.SetRange(packet.Upload, &Range{mbit(10), mbit(20)})
	w.load(honest(1), packet.Upload)
	w.run(8 * second)
	if slices.Min(s.rates) != mbit(10) || w.tuner.Rate(packet.Upload) != mbit(20) {
		t.Errorf("the rate fell to %v and ended at %v", slices.Min(s.rates), w.tuner.Rate(packet.Upload))
	}
}
