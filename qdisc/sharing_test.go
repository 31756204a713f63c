package qdisc

import (
	"fmt"
	"math"
	"net/netip"
	"testing"
	"time"

	"pgregory.net/rapid"

	"aqmd/packet"
	"aqmd/units"
)

// The rules by which a home shares a full line, over random homes.

const sharingTime = 2 * time.Second

var homeQdisc = Spec{}.WithHostQueues()

// home is a line with greedy and modest senders. Class number n has the ports from 100n+100.
type home struct {
	t       *rapid.T
	rate    Rate
	classes []Class
	sources []*source
}

func drawHome(t *rapid.T, classes int) *home {
	h := &home{t: t, rate: Rate(rapid.IntRange(4, 20).Draw(t, "Mbit/s")) * units.Mbit}
	for n := range classes {
		first := packet.Port(100*n + 100)
		h.classes = append(h.classes, Class{Name: fmt.Sprint(n), Match: Match{Ports: []PortRange{{first, first + 99}}}, Qdisc: homeQdisc})
	}
	return h
}

// inDefault stands for the number of the default class.
const inDefault = -1

func (h *home) drawClass() int { return rapid.IntRange(inDefault, len(h.classes)-1).Draw(h.t, "class") }

func classOf(s *source) int { return int(s.firstPort)/100 - 1 }

// add gives a host flows of its own in a class.
func (h *home) add(host, class int, rate Rate, size Bytes) *source {
	s := &source{host: byte(host), server: byte(len(h.sources)), firstPort: uint16(100*class + 100), flows: 1, size: size, rate: rate}
	h.sources = append(h.sources, s)
	return s
}

// addGreedy adds flows that would fill the line by themselves.
func (h *home) addGreedy(host, class int) *source {
	s := h.add(host, class, h.rate.Scale(1.05), Bytes(rapid.SampledFrom([]int{1500, 1500, 700}).Draw(h.t, "size")))
	s.flows = rapid.SampledFrom([]int{1, 2, 16}).Draw(h.t, "flows")
	return s
}

func (h *home) play(spec Spec) {
	for _, s := range h.sources {
		s.sent, s.lost, s.longest = 0, 0, 0
	}
	play(spec.WithClasses(h.classes), h.rate, sharingTime, h.sources...)
}

// part returns the part of the line that some sources have had.
func (h *home) part(counts func(*source) bool) (part float64) {
	for _, s := range h.sources {
		if counts(s) {
			part += s.throughput(sharingTime) / h.rate.Mbps()
		}
	}
	return part
}

func (h *home) ofHost(host byte) float64 {
	return h.part(func(s *source) bool { return s.host == host })
}

func (h *home) ofClass(class int) float64 {
	return h.part(func(s *source) bool { return classOf(s) == class })
}

func (h *home) expect(what string, got, want float64) {
	h.t.Helper()
	if math.Abs(got-want) > 0.01 {
		h.t.Fatalf("%s has %.3f of the line, want %.3f", what, got, want)
	}
}

func TestHostsShareEquallyWhicheverClassesTheyAreIn(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h := drawHome(t, rapid.IntRange(1, 3).Draw(t, "classes"))
		for i := range h.classes {
			h.classes[i].MaxPercent = Percent(rapid.SampledFrom([]int{0, 0, 5, 20, 60}).Draw(t, "cap"))
		}
		hosts := rapid.IntRange(2, 6).Draw(t, "hosts")
		h.addGreedy(0, inDefault)
		for host := 1; host < hosts; host++ {
			for range rapid.IntRange(1, 3).Draw(t, "programs") {
				h.addGreedy(host, h.drawClass())
			}
		}
		greedy := h.sources
		for host := range rapid.IntRange(0, 6).Draw(t, "modest hosts") {
			h.add(hosts+host, h.drawClass(), h.rate/Rate(rapid.IntRange(15, 100).Draw(t, "modesty")), 1000)
		}
		h.play(homeQdisc)

		h.expect("everyone", h.part(func(*source) bool { return true }), 1)
		share := h.ofHost(0)
		for _, s := range greedy {
			room := 1.0
			if class := classOf(s); class != inDefault && h.classes[class].MaxPercent > 0 {
				room = float64(h.classes[class].MaxPercent)/100 - h.ofClass(class)
			}
			if got := h.ofHost(s.host); room < -0.005 || got > 1.06*share || got < 0.94*share && room > 0.01 {
				t.Fatalf("host %d has %.3f of the line and host 0 has %.3f, with %.3f left below the cap of class %d", s.host, got, share, room, classOf(s))
			}
		}
	})
}

func TestACapNeverGivesMore(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h := drawHome(t, 0)
		const cs1 = 8 << 2
		h.addGreedy(0, inDefault).class = packet.TrafficClass(rapid.SampledFrom([]int{0, 0, cs1}).Draw(t, "mark"))
		for host := range rapid.IntRange(1, 5).Draw(t, "others") {
			h.addGreedy(1+host, inDefault)
		}
		h.play(homeQdisc)
		before := h.ofHost(0)

		capped := Class{Name: "capped", Match: Match{Hosts: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/32")}}, Qdisc: homeQdisc}
		limit := rapid.SampledFrom([]*Percent{&capped.MaxPercent, &capped.MaxEachPercent}).Draw(t, "key")
		*limit = Percent(rapid.IntRange(5, 100).Draw(t, "cap"))
		h.classes = []Class{capped}
		h.play(homeQdisc)
		if after := h.ofHost(0); after > min(before, float64(*limit)/100)+0.01 || after < min(before, float64(*limit)/100)/6 {
			t.Fatalf("it had %.3f of the line, and has %.3f with a cap of %v%%", before, after, *limit)
		}
	})
}

func TestWithoutHostQueuesClassesShareEqually(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h := drawHome(t, 1)
		spec := mustParse(rapid.SampledFrom([]string{"cake", "fq_codel"}).Draw(t, "qdisc"))
		h.classes[0].Qdisc = spec
		h.addGreedy(0, 0)
		for host := range rapid.IntRange(1, 4).Draw(t, "others") {
			h.addGreedy(host, inDefault)
		}
		h.play(spec)
		h.expect("the class", h.ofClass(0), 0.5)
	})
}

func TestAPingDoesNotWaitForTheBulkOfAnotherClass(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h := drawHome(t, 1)
		for host := range rapid.IntRange(10, 40).Draw(t, "guests") {
			h.add(1+host, 0, h.rate/4, 1500)
		}
		h.add(0, inDefault, h.rate, 1500)
		ping := h.add(0, inDefault, 10*units.Kbit, 84)
		h.play(homeQdisc)
		if ping.lost > 0 || ping.longest > h.rate.TimeFor(3*1500) {
			t.Fatalf("it waits %v", ping.longest)
		}
	})
}

func drawHomeQdisc(h *home) Spec {
	spec := rapid.SampledFrom([]Spec{homeQdisc, homeQdisc, mustParse("cake"), mustParse("fq_codel"), mustParse("pfifo")}).Draw(h.t, "qdisc")
	for i := range h.classes {
		h.classes[i].Qdisc = spec
	}
	return spec
}

func TestHighClassesGoFirstAndLowOnesYield(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h := drawHome(t, 3)
		spec := drawHomeQdisc(h)
		present := map[Priority]bool{}
		for i := range h.classes {
			h.classes[i].Priority = Priority(rapid.IntRange(-1, 1).Draw(t, "priority"))
			present[h.classes[i].Priority] = true
			for range rapid.IntRange(1, 2).Draw(t, "hosts") {
				h.addGreedy(len(h.sources), i)
			}
		}
		h.play(spec)

		left := 1.0
		want := map[Priority]float64{}
		if present[High] && len(present) > 1 {
			want[High] = 7.0 / 8
		} else if present[High] {
			want[High] = 1
		}
		left -= want[High]
		if present[Normal] && present[Low] {
			want[Normal] = left * 15 / 16
		} else if present[Normal] {
			want[Normal] = left
		}
		want[Low] = left - want[Normal]
		for priority, part := range want {
			got := h.part(func(s *source) bool { return h.classes[classOf(s)].Priority == priority })
			h.expect(priority.String(), got, part)
			if present[priority] && got < part/2 {
				t.Fatalf("%v has only %.4f of the line", priority, got)
			}
		}
	})
}

func TestALowClassTakesAllThatIsIdle(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h := drawHome(t, 1)
		h.classes[0].Priority = Low
		used := rapid.Float64Range(0.01, 0.9).Draw(t, "used")
		h.addGreedy(0, 0)
		film := h.add(1, inDefault, h.rate.Scale(used), 1500)
		h.play(drawHomeQdisc(h))
		h.expect("the low class", h.ofClass(0), 1-used)
		if film.lost > 0 {
			t.Fatalf("the other host has lost %v", film.lost)
		}
	})
}

func TestMinimumsBeyondTheRateShrinkTogetherAndLeaveATenth(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h := drawHome(t, 3)
		wanted := 0.0
		busy := rapid.IntRange(1, 3).Draw(t, "busy classes")
		for i := range h.classes {
			part := rapid.Float64Range(0.2, 2).Draw(t, "min")
			h.classes[i].Min = h.rate.Scale(part)
			if i < busy {
				wanted += part
				h.addGreedy(i, i)
			}
		}
		h.addGreedy(9, inDefault)
		h.play(drawHomeQdisc(h))
		for i := range busy {
			part := h.classes[i].Min.Mbps() / h.rate.Mbps()
			if wanted > 0.901 {
				h.expect("a class", h.ofClass(i), part*0.9/wanted)
			} else if wanted < 0.899 {
				h.expect("a class", h.ofClass(i), part+(1-wanted)/float64(busy+1))
			}
		}
	})
}

func TestShrunkenMinimumsStillFillTheLine(t *testing.T) {
	r := newRigOf(homeQdisc.WithClasses([]Class{hostClass(1, 15, 0)}), tenMbit)
	near(t, "its Mbit/s alone", r.share(flow{host: 1})[0], 10, 0.05)
}

func TestPercentagesFollowTheRate(t *testing.T) {
	classes := []Class{hostClass(1, 0, 0), hostClass(2, 0, 0), hostClass(3, 0, 0)}
	classes[0].MaxPercent = 10
	classes[1].MaxEachPercent = 5
	classes[2].MinPercent = 20
	r := newRigOf(homeQdisc.WithClasses(classes), Line{Rate: Unlimited, MTU: 1500})
	for _, rate := range []Rate{10 * units.Mbit, 20 * units.Mbit, 4 * units.Mbit} {
		r.SetRate(rate)
		// The rig's link goes on at 10 Mbit/s, so what the minimum leaves of that is shared.
		got := r.share(flow{host: 1}, flow{host: 2}, flow{host: 3}, flow{host: 4})
		near(t, "the capped class's Mbit/s", got[0], min(rate.Mbps()*0.1, (10-0.25*rate.Mbps())/3), 0.05)
		near(t, "the capped host's Mbit/s", got[1], rate.Mbps()*0.05, 0.05)
		near(t, "what the minimum adds", got[2]-got[3], rate.Mbps()*0.2, 0.05)
		if stats := r.Stats(r.now).Classes; stats[0].Max != rate/10 || stats[1].MaxEach != rate/20 || stats[2].Min != rate/5 {
			t.Errorf("at %v the rates in force are %v, %v and %v", rate, stats[0].Max, stats[1].MaxEach, stats[2].Min)
		}
		r.Flush()
	}
}

// At a sixteenth of a slow line a packet takes longer than the usual target, and CoDel would drop from the shortest queue.
func TestALowClassToleratesTheWaitOfItsTrickle(t *testing.T) {
	low := hostClass(1, 0, 0)
	low.Priority, low.Qdisc = Low, homeQdisc
	r := newRigOf(homeQdisc.WithClasses([]Class{low}), tenMbit)
	near(t, "its Mbit/s", r.share(flow{host: 1}, flow{host: 2})[0], 10.0/16, 0.02)
	if stats := r.Stats(r.now).Classes[0]; stats.AllDropped().Packets > 0 {
		t.Errorf("a queue of three packets lost %d", stats.AllDropped().Packets)
	}
}
