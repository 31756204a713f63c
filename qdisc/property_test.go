package qdisc

import (
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"aqmd/packet"
	"aqmd/units"
)

// drawSpec makes settings from a discipline's own vocabulary, so that a new
// discipline or word is covered without a line here.
func drawSpec(t *rapid.T, name string) Spec {
	var vocabulary []word
	for _, kind := range kinds {
		if kind.name == name {
			vocabulary = kind.defaults().vocabulary(new(Spec))
		}
	}
	words := name
	if name == "tbf" {
		words += " burst 10k limit 30k" // it alone has no defaults
	}
	for range rapid.IntRange(0, 8).Draw(t, "words") {
		w := rapid.SampledFrom(vocabulary).Draw(t, "word")
		longer := words + " " + w.name
		if w.example != "" {
			longer += " " + rapid.SampledFrom([]string{w.example, w.example, "1", "7", "20", "9000", "30000"}).Draw(t, "value")
		}
		if _, err := Parse(longer); err == nil {
			words = longer
		}
	}
	t.Log(words)
	return mustParse(words)
}

func drawAnySpec(t *rapid.T) Spec {
	spec := drawSpec(t, rapid.SampledFrom(append(Names(), "cake", "cake", "cake")).Draw(t, "discipline"))
	if rapid.Bool().Draw(t, "host queues") {
		return spec.WithHostQueues()
	}
	return spec
}

func drawCallsFirst(t *rapid.T, spec Spec) Spec {
	if rapid.Bool().Draw(t, "calls first") {
		return spec.WithCallsFirst()
	}
	return spec
}

// drawClasses sorts flows by their ports, under names that recur from one draw to the next.
func drawClasses(t *rapid.T) (classes []Class) {
	for _, name := range []string{"a", "b", "c"}[:rapid.SampledFrom([]int{0, 0, 1, 3}).Draw(t, "classes")] {
		first := packet.Port(rapid.IntRange(1, 30).Draw(t, "port"))
		rates := rapid.SampledFrom([]Rate{0, units.Mbit, 5 * units.Mbit})
		percents := rapid.SampledFrom([]Percent{0, 0, 30, 100})
		classes = append(classes, Class{
			Name: name, Match: Match{Ports: []PortRange{{first, first + 10}}},
			Min: rates.Draw(t, "min"), Max: rates.Draw(t, "max"), MaxEach: rates.Draw(t, "max_each"), Qdisc: drawAnySpec(t),
			MinPercent: percents.Draw(t, "min %"), MaxPercent: percents.Draw(t, "max %"), MaxEachPercent: percents.Draw(t, "max_each %"),
			Priority: Priority(rapid.IntRange(-1, 1).Draw(t, "priority")),
		})
	}
	return classes
}

func forEachDiscipline(t *testing.T, property func(*rapid.T, Spec)) {
	t.Helper()
	for _, name := range Names() {
		t.Run(name, rapid.MakeCheck(func(t *rapid.T) { property(t, drawSpec(t, name)) }))
	}
}

// seen is what a test sees with its own eyes, to hold the counters against.
type seen struct {
	offered, sent, dropped Tally
	marked                 Packets
	lastSent               map[packet.Key]uint64
}

func (b *seen) depart(t *rapid.T, r *rig, p *packet.Packet) {
	b.sent.add(p.Len)
	if p.Marked() {
		b.marked++
	}
	if p.Frame.Tag <= b.lastSent[p.Frame.Key] {
		t.Fatalf("packet %d left after packet %d of its flow", p.Frame.Tag, b.lastSent[p.Frame.Key])
	}
	b.lastSent[p.Frame.Key] = p.Frame.Tag
	r.pool.Release(p)
}

func (b *seen) check(t *rapid.T, r *rig) {
	s := r.Stats(r.now)
	if err := s.Check(); err != nil {
		t.Fatal(err)
	}
	if s.Received != b.offered || s.Sent != b.sent || s.AllDropped() != b.dropped || s.Marked != b.marked ||
		s.Queued.Plus(b.sent).Plus(b.dropped) != b.offered {
		t.Fatalf("the counters %+v differ from what happened: %+v", s, b)
	}
	var queued Tally
	for _, class := range s.Classes {
		queued = queued.Plus(class.Queued)
	}
	if s.Classes != nil && queued != s.Queued {
		t.Fatalf("the classes hold %+v, and the link %+v", queued, s.Queued)
	}
}

func TestHostQueuesKeepTheirBooks(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) { checkCounters(t, drawSpec(t, "cake").WithHostQueues().WithMulticastFirst()) })
}

func checkCounters(t *rapid.T, spec Spec) {
	r := newRigOf(drawCallsFirst(t, spec.WithClasses(drawClasses(t))), tenMbit)
	b := seen{lastSent: map[packet.Key]uint64{}}
	r.onDrop = func(p *packet.Packet) { b.dropped.add(p.Len) }
	for range rapid.IntRange(1, 60).Draw(t, "steps") {
		switch step := rapid.IntRange(0, 20).Draw(t, "step"); {
		case step < 9:
			n := rapid.IntRange(0, 40).Draw(t, "flow")
			f := flow{host: byte(n % 5), port: uint16(n), class: packet.TrafficClass(n * 37), server: byte(n % 3)}
			size := Bytes(rapid.IntRange(28, 1500).Draw(t, "size"))
			for range rapid.IntRange(1, 80).Draw(t, "arrivals") {
				p := r.packet(f, size)
				p.Frame.Call = n%4 == 0
				b.offered.add(size)
				p.Frame.Tag = uint64(b.offered.Packets)
				r.Enqueue(p, r.now)
			}
		case step < 17:
			gap := time.Duration(rapid.IntRange(0, 20_000).Draw(t, "gap")) * time.Microsecond
			for range rapid.IntRange(1, 40).Draw(t, "departures") {
				r.wait(gap)
				if p := r.next(); p != nil {
					b.depart(t, r, p)
				}
			}
		case step == 17:
			r.wait(time.Duration(rapid.IntRange(0, 100_000).Draw(t, "pause")) * ms)
		case step == 18:
			r.SetRate(rapid.SampledFrom([]Rate{units.MinRate, units.Mbit, units.MaxRate, Unlimited}).Draw(t, "rate"))
		case step == 19:
			r.Replace(drawCallsFirst(t, drawAnySpec(t).WithClasses(drawClasses(t))), tenMbit, r.now)
		}
		b.check(t, r)
	}
	for r.Backlog().Packets > 0 {
		before := r.Backlog()
		if p := r.next(); p != nil {
			b.depart(t, r, p)
		} else if ready := r.ReadyAt(); ready != Never && ready > r.now {
			r.now = ready
		} else if r.Backlog() == before {
			t.Fatalf("%+v are stuck", before)
		}
	}
	b.check(t, r)
	if r.pool.Held() != 0 {
		t.Fatalf("%d bytes leaked", r.pool.Held())
	}
}

func TestIdentitiesAndFlowOrderHoldForEveryDiscipline(t *testing.T) {
	forEachDiscipline(t, checkCounters)
}

func TestEverySettingReadsBack(t *testing.T) {
	forEachDiscipline(t, func(t *rapid.T, spec Spec) {
		described := spec.Describe(tenMbit)
		again, err := Parse(described)
		if err != nil || again.Describe(tenMbit) != described {
			t.Fatalf("%q reads back as %+v, %v", described, again, err)
		}
	})
}

func TestReplaceKeepsEveryPacketThatFits(t *testing.T) {
	for _, name := range Names() {
		if name == "tbf" {
			name += " burst 10k limit 1m"
		}
		r := newRig("pfifo", tenMbit)
		for i := range 30 {
			r.fill(flow{port: uint16(i % 3)}, 1, 1000)
			r.wait(100 * ms)
		}
		r.Replace(mustParse(name), tenMbit, r.now)
		if flushed := r.Flush(); len(r.dropped) > 0 || r.counters.Sent.Packets != 30 || flushed.Head().Enqueued != Time(time.Second) {
			t.Errorf("%s: %d of 30 packets kept; drops %v", name, r.counters.Sent.Packets, r.dropped)
		}
	}
}

func checkAnyWords(text string) string {
	spec, err := Parse(text)
	if err != nil {
		if strings.Contains(err.Error(), "\n") {
			return "the error is not one line"
		}
		return ""
	}
	r := newRigOf(spec, tenMbit)
	for range 5 {
		r.fill(flow{class: 1}, 3, 1500)
		r.wait(300 * ms)
		r.next()
	}
	if _, err := Parse(spec.Describe(tenMbit)); err != nil {
		return err.Error()
	}
	return ""
}

func TestRandomWords(t *testing.T) {
	values := []string{"0", "1", "-1", "4294967295", "4294967296", "1e9", "0x10", "1us", "4000s", "1.0", "nan", "3gb", "1000gbit", "\x00", "é"}
	rapid.Check(t, func(t *rapid.T) {
		kind := rapid.SampledFrom(kinds).Draw(t, "kind")
		for range 30 {
			text := kind.name
			for range rapid.IntRange(1, 3).Draw(t, "words") {
				w := rapid.SampledFrom(kind.defaults().vocabulary(new(Spec))).Draw(t, "word")
				text += " " + w.name
				if w.example != "" {
					text += " " + rapid.SampledFrom(values).Draw(t, "value")
				}
			}
			if problem := checkAnyWords(text); problem != "" {
				t.Fatalf("%q: %s", text, problem)
			}
		}
	})
}

func FuzzWords(f *testing.F) {
	for _, c := range typedWords {
		f.Add(c.typed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if problem := checkAnyWords(text); problem != "" {
			t.Fatal(problem)
		}
	})
}
