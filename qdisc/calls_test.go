package qdisc

import (
	"testing"
	"time"

	"pgregory.net/rapid"

	"aqmd/packet"
	"aqmd/units"
)

func (h *home) addCall(host, class int, part float64) *source {
	s := h.add(host, class, h.rate.Scale(part), 1200)
	s.call = true
	return s
}

func (h *home) ofCalls() float64 { return h.part(func(s *source) bool { return s.call }) }

// drawBusyHome fills a line from up to four hosts, in classes of any priority.
func drawBusyHome(t *rapid.T) (*home, Spec) {
	h := drawHome(t, rapid.IntRange(0, 2).Draw(t, "classes"))
	for i := range h.classes {
		h.classes[i].Priority = Priority(rapid.IntRange(-1, 1).Draw(t, "priority"))
	}
	for host := range rapid.IntRange(1, 4).Draw(t, "busy hosts") {
		h.addGreedy(host, h.drawClass())
	}
	return h, drawHomeQdisc(h).WithCallsFirst()
}

func TestCallsWithinThreeQuartersOfAFullLineAreUntouched(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h, spec := drawBusyHome(t)
		count := rapid.IntRange(1, 3).Draw(t, "calls")
		var calls []*source
		for range count {
			host := rapid.IntRange(0, 4).Draw(t, "host")
			calls = append(calls, h.addCall(host, h.drawClass(), rapid.Float64Range(0.01, 0.7/float64(count)).Draw(t, "part")))
		}
		h.play(spec)
		for _, call := range calls {
			// It may wait for a packet that is on the line, and for those of the other calls.
			if call.lost > 0 || call.longest > h.rate.TimeFor(Bytes(count+1)*1500) {
				t.Fatalf("a call has lost %v, and waited %v", call.lost, call.longest)
			}
		}
	})
}

func TestFloodsDressedAsCallsStarveNeitherOthersNorTheirCalls(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h, spec := drawBusyHome(t)
		flooders := rapid.IntRange(1, 3).Draw(t, "flooders")
		for host := range flooders {
			for range rapid.IntRange(1, 2).Draw(t, "floods") {
				h.addCall(host, h.drawClass(), 1.5).flows = rapid.SampledFrom([]int{1, 20}).Draw(t, "flows")
			}
		}
		part := rapid.Float64Range(0.01, 0.15).Draw(t, "honest part")
		honest := h.addCall(9, h.drawClass(), part)
		h.play(spec)

		h.expect("all calls", h.ofCalls(), 0.75)
		h.expect("all else", h.part(func(s *source) bool { return !s.call }), 0.25)
		for host := range byte(flooders) {
			h.expect("a flooder", h.part(func(s *source) bool { return s.call && s.host == host }), (0.75-part)/float64(flooders))
		}
		if honest.lost > 0 || honest.longest > h.rate.TimeFor(8*1500) {
			t.Fatalf("the honest call has lost %v, and waited %v", honest.lost, honest.longest)
		}
	})
}

func TestCallsTakeWhatOthersLeave(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h := drawHome(t, rapid.IntRange(0, 1).Draw(t, "classes"))
		h.addCall(0, h.drawClass(), 1.5)
		light := h.add(1, h.drawClass(), h.rate/20, 200)
		h.play(drawHomeQdisc(h).WithCallsFirst())
		h.expect("the call", h.ofCalls(), 0.95)
		if light.lost > 0 || light.longest > h.rate.TimeFor(4*1500) {
			t.Fatalf("the light flow has lost %v, and waited %v", light.lost, light.longest)
		}
	})
}

func TestACapHoldsForCallsAndKeepsAQuarterForTheRest(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h := drawHome(t, 1)
		limit := rapid.SampledFrom([]*Percent{&h.classes[0].MaxPercent, &h.classes[0].MaxEachPercent}).Draw(t, "key")
		*limit = Percent(rapid.IntRange(10, 50).Draw(t, "cap"))
		allowed := float64(*limit) / 100
		h.addCall(0, 0, 1)
		want := allowed
		if rapid.Bool().Draw(t, "own download") {
			h.addGreedy(0, 0)
			want = allowed * 3 / 4
		}
		h.play(homeQdisc.WithCallsFirst())
		h.expect("the class", h.ofClass(0), allowed)
		h.expect("its call", h.ofCalls(), want)
	})
}

func TestAMinimumHoldsAgainstAFloodDressedAsACall(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h := drawHome(t, 1)
		h.classes[0].MinPercent = Percent(rapid.IntRange(10, 80).Draw(t, "min"))
		left := 1 - float64(h.classes[0].MinPercent)/100
		h.addGreedy(0, 0)
		h.addCall(1, inDefault, 1.5)
		h.addGreedy(2, inDefault)
		h.play(homeQdisc.WithCallsFirst())
		h.expect("the flood", h.ofCalls(), left*3/4)
		h.expect("the class", h.ofClass(0), 1-left+left/8)
	})
}

// A download's drops have used the line, so they count against the flood that caused them.
func TestADownloadsFloodLeavesOthersAQuarterOfTheLine(t *testing.T) {
	const length = 3 * time.Second
	spec := mustParse("cake ingress").WithHostQueues().WithCallsFirst()
	for _, classes := range [][]Class{nil, {hostClass(9, 0, 0)}} {
		flood := &source{host: 1, flows: 1, size: 1200, rate: 30 * units.Mbit, call: true}
		other := &source{host: 2, flows: 1, size: 1500, rate: 2450 * units.Kbit}
		play(spec.WithClasses(classes), 10*units.Mbit, length, flood, other)
		near(t, "the other host's Mbit/s", other.throughput(length), 2.45, 0.03)
	}
}

func TestAFlowThatChangesQueuesKeepsItsPacketsAndItsOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		spec := homeQdisc.WithCallsFirst()
		if rapid.Bool().Draw(t, "classes") {
			spec = spec.WithClasses([]Class{hostClass(9, 0, 0)})
		}
		r := newRigOf(spec, tenMbit)
		r.fill(flow{host: 2}, 50, 1500)
		var session packet.Session
		var arrived, left uint64
		depart := func(p *packet.Packet) {
			if p.Frame.Tag != 0 {
				left++
				if p.Frame.Tag != left {
					t.Fatalf("packet %d left in place of %d", p.Frame.Tag, left)
				}
			}
			r.pool.Release(p)
		}
		for range rapid.IntRange(2, 6).Draw(t, "phases") {
			session.Move()
			isCall := rapid.Bool().Draw(t, "call")
			mark := packet.TrafficClass(rapid.SampledFrom([]int{0, 8, 46}).Draw(t, "DSCP") << 2)
			for range rapid.IntRange(1, 20).Draw(t, "arrivals") {
				p := r.packet(flow{host: 1, class: mark}, 1200)
				arrived++
				p.Frame.Tag, p.Frame.Call = arrived, isCall
				p.Frame.Join(&session)
				r.Enqueue(p, r.now)
			}
			for range rapid.IntRange(0, 8).Draw(t, "departures") {
				depart(r.next())
			}
		}
		for p := r.next(); p != nil; p = r.next() {
			depart(p)
		}
		if stats := r.Stats(r.now); left != arrived || stats.Check() != nil {
			t.Fatalf("%d of %d packets left; %v", left, arrived, stats.Check())
		}
	})
}

func TestAPictureLeavesInOnePieceOnASlowLine(t *testing.T) {
	const picture = 10 // packets
	line := tenMbit
	line.Rate = units.Mbit
	r := newRigOf(homeQdisc.WithCallsFirst(), line)
	r.fill(flow{host: 2}, 50, 1500)
	for range picture {
		p := r.packet(flow{host: 1}, 1200)
		p.Frame.Call = true
		r.Enqueue(p, r.now)
	}
	for n := range picture {
		if !r.next().Frame.Call {
			t.Fatalf("another packet left after %d of the picture's", n)
		}
	}
}
