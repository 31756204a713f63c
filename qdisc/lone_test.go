package qdisc

import (
	"testing"
	"time"

	"pgregory.net/rapid"

	"aqmd/packet"
	"aqmd/units"
)

func TestWhichQueuesPassALonePacket(t *testing.T) {
	for words, want := range map[string]bool{
		"cake": true, "cake nat dual-dsthost ingress ack-filter": true, "fq_codel": true, "codel": true,
		"cake wash": false, "cake memlimit 1kb": false, "fq_codel memory_limit 1kb": false, "pie": false, "ared": false, "dualpi2": false,
	} {
		if got := newRig(words, tenMbit).PassesLone(); got != want {
			t.Errorf("%s: %v", words, got)
		}
	}
	for name, c := range map[string]struct {
		class Class
		want  bool
	}{
		"a guarantee":      {Class{Name: "a", Min: units.Mbit}, true},
		"a cap":            {Class{Name: "a", Max: units.Mbit}, false},
		"max_each":         {Class{Name: "a", MaxEach: units.Mbit}, false},
		"a cap in percent": {Class{Name: "a", MaxPercent: 50}, false},
		"pie":              {Class{Name: "a", Qdisc: mustParse("pie")}, false},
	} {
		if got := newRigOf(Spec{}.WithClasses([]Class{c.class}), tenMbit).PassesLone(); got != c.want {
			t.Errorf("a class with %s: %v", name, got)
		}
	}
}

// The overload leaves each controller in the midst of dropping or marking.
func TestALonePacketPassesAfterAnyOverload(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		words := rapid.SampledFrom([]string{
			"cake memlimit 256kb", "cake ingress ack-filter-aggressive memlimit 256kb", "cake datacentre",
			"fq_codel limit 50 ce_threshold 1us", "codel ecn target 1us", "codel limit 1",
		}).Draw(t, "words")
		spec := mustParse(words)
		if rapid.Bool().Draw(t, "host queues") {
			spec = spec.WithHostQueues()
		}
		if rapid.Bool().Draw(t, "classes") {
			spec = spec.WithClasses([]Class{{Name: "a", Min: units.Mbit, Qdisc: spec, Match: Match{DSCPs: []packet.DSCP{0}}}})
		}
		r := newRigOf(drawCallsFirst(t, spec), tenMbit)
		if !r.PassesLone() {
			t.Fatal("it does not claim to")
		}
		f := flow{host: 1, class: packet.TrafficClass(rapid.SampledFrom([]int{0, 2, 46<<2 | 1}).Draw(t, "class"))}
		for range rapid.IntRange(0, 600).Draw(t, "overload") {
			r.fill(f, 3, 1500)
			r.next()
			r.wait(ms)
		}
		for r.Backlog().Packets > 0 {
			r.next()
		}
		for range 200 {
			lone := r.packet(f, Bytes(rapid.IntRange(60, 9000).Draw(t, "size")))
			lone.Frame.Call = rapid.Bool().Draw(t, "call")
			r.Enqueue(lone, r.now)
			if got := r.next(); got != lone || got.TrafficClass() != f.class {
				t.Fatalf("it came out as %+v", got)
			}
			r.wait(time.Duration(rapid.IntRange(0, 3000).Draw(t, "gap")) * time.Microsecond)
		}
	})
}
