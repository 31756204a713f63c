package autorate

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// Each of these homes has one kind of trouble. TestNoHarm mixes them.

func silent(id byte) *remote {
	host := honest(id)
	host.traffic, host.ignores = quic, everyProbe
	return host
}

func (w *world) picture(host *remote, d packet.Direction, rate units.Rate) *connection {
	return w.stream(host, d, rate.TimeFor(fullSize))
}

func expectLoss(t *testing.T, c *connection, most float64) {
	t.Helper()
	if share := float64(c.dropped) / float64(c.segments); share > most {
		t.Errorf("the shaper dropped %.1f%% of the stream", 100*share)
	}
}

func expectHome(t *testing.T, w *world, marks home, span time.Duration) {
	t.Helper()
	figures, met := marks.measure(w, span)
	t.Log(figures)
	if !met {
		t.Fail()
	}
}

func TestALongerRouteCostsAStreamOneTrial(t *testing.T) {
	w, host := newWorld(1, packet.Download, steady(mbit(100))), honest(1)
	host.farther = from10s(func(since time.Duration) time.Duration { return min(since/10, 30*ms) })
	stream := w.picture(host, packet.Download, mbit(15))
	w.run(13 * second)
	dropped := stream.dropped
	w.run(30 * second)
	expectLoss(t, stream, 0.01)
	if stream.dropped > dropped {
		t.Errorf("%d packets were dropped after the trial", stream.dropped-dropped)
	}
}

func TestALongerRouteForAcknowledgementsIsNoQueue(t *testing.T) {
	w, host := newWorld(1, packet.Upload, steady(mbit(10))), honest(1)
	host.farther = from10s(func(since time.Duration) time.Duration { return min(since/10, 40*ms) })
	w.picture(host, packet.Upload, mbit(3))
	w.run(2 * time.Minute)
	expectRates(t, w.sides[packet.Upload].rates, units.Gbit, units.Gbit)
}

func TestSlowServersDoNotCapAnotherHost(t *testing.T) {
	mute := func(id byte) *remote {
		host := silent(id)
		host.mute = true
		return host
	}
	// This one answers, but is probed only just after the home has sent to it.
	unacknowledged := func(id byte) *remote {
		host := mute(id)
		host.ignores = nil
		return host
	}
	for name, other := range map[string]func(byte) *remote{"linux": honest, "mute": mute, "unacknowledged": unacknowledged} {
		for _, servers := range []byte{1, 3} {
			bothDirections(t, fmt.Sprint(name, servers), func(t *testing.T, d packet.Direction) {
				t.Helper()
				w, throttled := newWorld(1, d, steady(mbit(30))), &narrow{rate: mbit(1.5)}
				for id := range servers {
					film := honest(id + 1)
					film.narrows[d] = throttled
					w.transfer(film, d)
				}
				w.run(6 * second)
				stream := w.picture(other(9), d, mbit(2.5))
				w.run(time.Minute)
				mostLost := 0.02
				if name == "unacknowledged" && servers > 1 {
					mostLost = 0.05 // to outvote several servers by probes takes up to three seconds
				}
				expectLoss(t, stream, mostLost)
			})
		}
	}
}

func TestServersBehindNAT64HaveTheirOwnFloors(t *testing.T) {
	for name, address := range map[string]addressing{"well-known": nat64, "provider's": providersNAT64} {
		bothDirections(t, name, func(t *testing.T, d packet.Direction) {
			t.Helper()
			w, near, far := newWorld(1, d, steady(mbit(8))), honest(1), honest(2)
			near.address, far.address = address(1), address(2)
			far.distance, far.traffic = 30*ms, windows
			w.stream(near, packet.Upload, 500*ms)
			w.run(2 * second)
			w.load(far, d)
			w.run(6 * second)
			expectHome(t, w, home{share: 0.85, median: 10 * ms, p90: 40 * ms, ways: []packet.Direction{d}}, 20*second)
		})
	}
}

// dipUntil is a line that carries low at first.
func dipUntil(end time.Duration, low, high units.Rate) func(time.Duration) units.Rate {
	return func(t time.Duration) units.Rate {
		if t < end {
			return low
		}
		return high
	}
}

func TestTheRateIsBackWithinSecondsOfTheLine(t *testing.T) {
	bothDirections(t, "", func(t *testing.T, d packet.Direction) {
		t.Helper()
		// The line may come back at any point of the controller's cycle.
		for end := 12 * second; end < 17*second; end += 250 * ms {
			w := newWorld(1, d, dipUntil(end, mbit(1), mbit(50)))
			w.sides[d].buffer = 100_000
			w.load(honest(1), d)
			w.run(end + 5500*ms)
			expectRates(t, []units.Rate{w.tuner.Rate(d)}, mbit(10), mbit(100))
		}
	})
}

func TestAnOldCapacityGivesWayAtOnce(t *testing.T) {
	for _, idle := range []time.Duration{6 * second, 500 * ms} {
		testAnOldCapacity(t, idle)
	}
}

// testAnOldCapacity begins a stream once the line has recovered, some time after a transfer in a dip.
func testAnOldCapacity(t *testing.T, idle time.Duration) {
	t.Helper()
	bothDirections(t, idle.String(), func(t *testing.T, d packet.Direction) {
		t.Helper()
		w := newWorld(1, d, dipUntil(5*second+idle/2, mbit(0.6), mbit(10)))
		w.sides[d].buffer = 100_000
		w.load(honest(1), d)
		w.run(5 * second)
		w.stop()
		w.run(idle)
		host := silent(2)
		host.mute = true
		stream := w.picture(host, d, mbit(3))
		w.run(1500 * ms)
		expectRates(t, []units.Rate{w.tuner.Rate(d)}, mbit(3), units.Gbit)
		w.run(10 * second)
		expectLoss(t, stream, 0.02)
	})
}

func TestAStreamToABusyHostOutgrowsAnOldCapacity(t *testing.T) {
	for dip := 4 * second; dip < 10*second; dip += 700 * ms {
		t.Run(dip.String(), func(t *testing.T) {
			w := newWorld(1, packet.Upload, dipUntil(dip, mbit(0.6), mbit(10)))
			w.sides[packet.Upload].buffer = 100_000
			host := honest(1)
			w.load(host, packet.Upload)
			w.run(dip + 300*ms)
			w.picture(host, packet.Upload, mbit(3))
			w.run(second)
			expectRates(t, []units.Rate{w.tuner.Rate(packet.Upload)}, mbit(3), mbit(15))
		})
	}
}

// lossyHome has eight transfers with four hosts, on a port that is far faster than they.
func lossyHome(seed uint64, d packet.Direction) *world {
	w := newWorld(seed, d, steady(mbit(200)))
	for n := range byte(8) {
		host := honest(n%4 + 1)
		host.distance = time.Duration(n%4) * 3 * ms
		w.transfer(host, d)
	}
	return w
}

func TestAPolicerIsFoundAndLetGo(t *testing.T) {
	for _, policer := range []units.Rate{mbit(5), mbit(20)} {
		bothDirections(t, policer.Word(), func(t *testing.T, d packet.Direction) {
			t.Helper()
			w := lossyHome(1, d)
			s := w.sides[d]
			s.policer = policer
			w.run(12 * second)
			s.forget()
			lostBefore, sentBefore := s.lost, s.line.Packets
			w.run(40 * second)
			expectRates(t, []units.Rate{units.Percentile(s.rates, 0.05), units.Percentile(s.rates, 0.75)}, policer.Scale(0.8), policer)
			if lost := float64(s.lost-lostBefore) / float64(s.line.Packets-sentBefore); lost > 0.01 {
				t.Errorf("the policer drops %.2f%%", 100*lost)
			}
			s.policer = 0
			w.run(policedLasts + 8*second)
			expectRates(t, []units.Rate{w.tuner.Rate(d)}, 3*policer, units.Gbit)
		})
	}
}

func TestRandomLossDoesNotCutTheRate(t *testing.T) {
	for _, loss := range []float64{0.005, 0.02, 0.05} {
		bothDirections(t, fmt.Sprint(loss), func(t *testing.T, d packet.Direction) {
			t.Helper()
			for seed := range uint64(3) {
				w := lossyHome(seed, d)
				w.sides[d].randomLoss = loss
				w.run(3 * second)
				w.forget()
				w.run(40 * second)
				expectRates(t, w.sides[d].rates, mbit(180), units.Gbit)
			}
		})
	}
}

func TestARouterShowsTheQueueOfASilentServer(t *testing.T) {
	for name, address := range map[string]addressing{"IPv4": ipv4, "IPv6": ipv6} {
		bothDirections(t, name, func(t *testing.T, d packet.Direction) {
			t.Helper()
			w, vpn := newWorld(1, d, steady(mbit(20))), silent(1)
			w.router, vpn.address = new(router), address(1)
			w.load(vpn, d)
			w.run(10 * second)
			expectHome(t, w, home{share: 0.85, median: 30 * ms, p90: 120 * ms, ways: []packet.Direction{d}}, 40*second)
			expectManners(t, w)
		})
	}
}

func TestASilentServerBesideAnotherIsStillShaped(t *testing.T) {
	bothDirections(t, "", func(t *testing.T, d packet.Direction) {
		t.Helper()
		w := newWorld(1, d, steady(mbit(20)))
		w.router = new(router)
		w.load(silent(1), d)
		w.load(honest(2), d)
		w.run(12 * second)
		expectHome(t, w, home{share: 0.85, median: 30 * ms, p90: 120 * ms, ways: []packet.Direction{d}}, 40*second)
	})
}

func TestABusyRouterCutsAnEmptyLineAtMostOnce(t *testing.T) {
	for name, busy := range map[string]func(*world) time.Duration{
		"now and then": func(w *world) time.Duration { return time.Duration(w.random.IntN(8)/7) * 100 * ms },
		"always":       func(w *world) time.Duration { return time.Duration(between(w.random, 0, 150)) * ms },
	} {
		bothDirections(t, name, func(t *testing.T, d packet.Direction) {
			t.Helper()
			w := newWorld(1, d, steady(mbit(50)))
			w.router = &router{busy: func() time.Duration { return busy(w) }}
			stream := w.picture(silent(1), d, mbit(5))
			const span, oneTrial = 15 * time.Minute, 6 * second
			w.run(span)
			expectLoss(t, stream, float64(oneTrial)/float64(span))
		})
	}
}

func TestAFloodThatFillsTheLineIsNotCutFurther(t *testing.T) {
	w := newWorld(1, packet.Download, steady(mbit(10)))
	w.sides[packet.Download].buffer = mbit(10).BytesIn(200 * ms)
	flood := w.picture(honest(1), packet.Download, mbit(15))
	w.run(10 * second)
	dropped := flood.dropped
	w.run(20 * second)
	if flood.dropped > dropped {
		t.Errorf("the shaper has dropped %d more of the packets that crossed the line", flood.dropped-dropped)
	}
}

func TestAHostWithALongerRouteGetsItsVoteBack(t *testing.T) {
	w, moved := newWorld(1, packet.Download, steady(mbit(20))), honest(2)
	moved.farther = from10s(func(since time.Duration) time.Duration { return min(since/10, 30*ms) })
	w.load(honest(1), packet.Download)
	others := slices.Clone(w.flows)
	w.load(moved, packet.Download)
	w.run(20 * second)
	for _, c := range others {
		c.sender = nil
	}
	expectHome(t, w, home{share: 0.8, median: 10 * ms, p90: 30 * ms}, 10*second)
}

func TestASlightlyLongerRouteDoesNotWearTheRateDown(t *testing.T) {
	for adds := 8 * ms; adds < 16*ms; adds += ms {
		bothDirections(t, adds.String(), func(t *testing.T, d packet.Direction) {
			t.Helper()
			w, host := newWorld(1, d, steady(mbit(18))), honest(1)
			host.traffic, host.distance = quic, 13*ms
			host.farther = from10s(func(since time.Duration) time.Duration { return min(since, adds) })
			w.load(host, d)
			w.run(18 * second)
			expectHome(t, w, home{share: 0.85, median: 15 * ms, p90: 40 * ms, ways: []packet.Direction{d}}, 5*second)
		})
	}
}

func TestServersWithPolicersOfTheirOwnDoNotCapAStream(t *testing.T) {
	// Beside a small stream they may pass for the line's policer, which is then tried.
	for rate, mostLost := range map[units.Rate]float64{mbit(1.5): 0.01, mbit(8): 0} {
		t.Run(rate.Word(), func(t *testing.T) {
			t.Parallel()
			w := newWorld(1, packet.Download, steady(mbit(50)))
			for id := range byte(4) {
				film := honest(id + 1)
				film.narrows[packet.Download] = &narrow{rate: mbit(1), polices: true}
				w.transfer(film, packet.Download)
			}
			stream := w.picture(honest(9), packet.Download, rate)
			w.run(10 * time.Minute)
			expectLoss(t, stream, mostLost)
		})
	}
}

// When aqmd starts, or misses the handshakes, the first round trips may have met a queue.
func TestAQueueFromBeforeTheFirstProbeIsDrained(t *testing.T) {
	for seed := range uint64(4) {
		bothDirections(t, fmt.Sprint(seed), func(t *testing.T, d packet.Direction) {
			t.Helper()
			w := newWorld(seed, d, steady(mbit(8)))
			w.fixRates(units.Gbit)
			for id := range byte(4) {
				host := honest(id + 1)
				host.traffic = quic
				w.transfer(host, d)
			}
			w.run(300 * ms)
			w.startTuner()
			w.run(9 * second)
			expectHome(t, w, home{share: 0.85, median: 8 * ms, p90: 50 * ms, ways: []packet.Direction{d}}, 5*second)
		})
	}
}

// Only the four busiest hosts take turns in being probed. A stream that got no probes of its own would
// lose over half, and one that got them only while it lost packets would lose a tenth, to one cut after another.
func TestASmallStreamIsHeardAmongManySlowServers(t *testing.T) {
	for seed := range uint64(4) {
		bothDirections(t, fmt.Sprint(seed), func(t *testing.T, d packet.Direction) {
			t.Helper()
			expectLoss(t, streamAmongSlowServers(seed, d), 0.07)
		})
	}
}

// These servers' volumes often tie, so a choice that followed the order of a map would show.
func TestASeedGivesTheSameRatesEveryTime(t *testing.T) {
	const d = packet.Download
	first := streamAmongSlowServers(1, d)
	for range 3 {
		if again := streamAmongSlowServers(1, d); !slices.Equal(again.sides[d].rates, first.sides[d].rates) {
			t.Fatal("two runs of one home have different rates")
		}
	}
}

// streamAmongSlowServers runs a stream for 30 s beside eight films that share one queue beyond the line.
func streamAmongSlowServers(seed uint64, d packet.Direction) *connection {
	w, throttled := newWorld(seed, d, steady(mbit(50))), &narrow{rate: mbit(8)}
	for id := range byte(8) {
		film := honest(id + 1)
		film.narrows[d], film.traffic = throttled, quic
		w.transfer(film, d)
	}
	host := honest(9)
	host.traffic = quic
	w.run(6 * second)
	stream := w.picture(host, d, mbit(1.4))
	w.run(30 * second)
	return stream
}

func TestACutLeavesRoomForACall(t *testing.T) {
	const d = packet.Upload
	w := newWorld(1, d, steady(mbit(5)))
	w.picture(honest(1), d, mbit(2.5)).isCall = true
	w.run(5 * second)
	w.load(honest(2), d)
	w.load(honest(3), d)
	w.forget()
	w.run(5 * second)
	if longest := slices.Max(w.sides[d].delays); longest > 250*ms {
		t.Errorf("the modem queued for %v", longest)
	}
	// The first measurement of the capacity can be far too low, for a few steps.
	expectRates(t, []units.Rate{units.Percentile(slices.Clone(w.sides[d].rates), 0.03)}, mbit(2.5/0.75), mbit(5))
	// A second queue, as the call climbs back, would have it climb slowly from then on.
	const firstQueueEnds = 2 * second
	expectRates(t, w.sides[d].rates[firstQueueEnds/Step:], mbit(4), mbit(5.6))
	expectHome(t, w, home{share: 0.85, median: 15 * ms, p90: 40 * ms, ways: []packet.Direction{d}}, 10*second)
}

func TestACallHoldsAFastUploadBackOnlyForAMoment(t *testing.T) {
	const d = packet.Upload
	w := newWorld(1, d, steady(mbit(100)))
	w.video(honest(1), d, mbit(2.5), mbit(100)).isCall = true
	w.run(5 * second)
	expectRates(t, w.sides[d].rates, units.Gbit, units.Gbit)
	w.load(honest(2), d)
	w.run(3 * second)
	expectHome(t, w, home{share: 0.8, median: 10 * ms, p90: 30 * ms, ways: []packet.Direction{d}}, 3*second)
}

func TestNeitherAVoiceNorANewCallHoldsOtherTrafficBack(t *testing.T) {
	const d = packet.Upload
	for rate, age := range map[units.Rate]time.Duration{mbit(0.2): 10 * second, mbit(2.5): second} {
		w := newWorld(1, d, steady(mbit(500)))
		w.picture(honest(1), d, rate).isCall = true
		w.run(age)
		w.picture(honest(2), d, mbit(20))
		w.run(second)
		expectRates(t, w.sides[d].rates, units.Gbit, units.Gbit)
	}
}
