package qdisc

import (
	"testing"

	"aqmd/packet"
	"aqmd/units"
)

// everyDiscipline returns words for each discipline, with as few settings as it needs.
func everyDiscipline() []string {
	all := Names()
	for i, name := range all {
		if name == "tbf" {
			all[i] += " burst 10k latency 50ms"
		}
	}
	return all
}

func TestTheZeroSpecIsCake(t *testing.T) {
	var zero Spec
	cake := mustParse("cake")
	if zero.Name() != "cake" || !zero.Equal(cake) || !cake.Equal(zero) {
		t.Errorf("the zero Spec is %q, and differs from cake", zero.Name())
	}
	if zero.Describe(tenMbit) != cake.Describe(tenMbit) || zero.Capacity(tenMbit) != cake.Capacity(tenMbit) {
		t.Errorf("the zero Spec is %q, with room for %v", zero.Describe(tenMbit), zero.Capacity(tenMbit))
	}
	classful := zero.WithClasses([]Class{{Name: "all"}})
	if !classful.Equal(cake.WithClasses([]Class{{Name: "all", Qdisc: cake}})) {
		t.Error("zero Specs in classes differ from cake")
	}
	for _, spec := range []Spec{zero, classful} {
		r := newRigOf(spec, Line{})
		r.fill(flow{}, 10, 1500)
		r.Replace(Spec{}, Line{}, r.now)
		stats := r.Stats(r.now)
		if stats.Name != "cake" || stats.Queued.Packets != 10 || r.next() == nil {
			t.Errorf("%q holds %d of 10 packets", stats.Name, stats.Queued.Packets)
		}
	}
}

func TestALineTakesItsDefaults(t *testing.T) {
	for _, c := range []struct {
		words       string
		given, want Line
	}{
		{words: "cake", want: Line{Rate: Unlimited, MTU: 1514}},
		{words: "cake", given: Line{Rate: -1, MTU: -1}, want: Line{Rate: Unlimited, MTU: 1514}},
		{words: "cake bandwidth 5mbit", want: Line{Rate: 5 * units.Mbit, MTU: 1514}},
		{words: "cake bandwidth 5mbit", given: tenMbit, want: tenMbit},
	} {
		r := newRig(c.words, c.given)
		if r.env.Line != c.want {
			t.Errorf("%s: New turns %+v into %+v, want %+v", c.words, c.given, r.env.Line, c.want)
		}
		r.SetRate(units.Gbit)
		r.SetRate(c.given.Rate)
		if r.env.Line != c.want {
			t.Errorf("%s: SetRate turns %+v into %+v, want %+v", c.words, c.given, r.env.Line, c.want)
		}
		r = newRig("pfifo", tenMbit)
		r.Replace(mustParse(c.words), c.given, r.now)
		if r.env.Line != c.want {
			t.Errorf("%s: Replace turns %+v into %+v, want %+v", c.words, c.given, r.env.Line, c.want)
		}
	}
}

func TestEveryDisciplineRunsInTheZeroEnv(t *testing.T) {
	for _, words := range everyDiscipline() {
		spec := mustParse(words)
		if spec.Capacity(Line{}) < memoryCost(ethernetMTU) {
			t.Errorf("%q has no room for a packet", spec.Describe(Line{}))
		}
		r := newRigOf(spec, Line{})
		r.Queue = New(spec, Env{}, r.now)
		// A lasting overload, so that the disciplines draw random numbers and drop.
		for range 3000 {
			r.fill(flow{}, 2, 1500)
			if r.next() == nil {
				t.Fatalf("%s sends nothing", words)
			}
			r.wait(ms)
		}
		r.Refuse(r.packet(flow{}, 1500))
		stats := r.Stats(r.now)
		if err := stats.Check(); err != nil {
			t.Errorf("%s: %v", words, err)
		}
	}
}

func TestNegativeRatesOfAClassMeanNone(t *testing.T) {
	class := Class{Name: "all", Min: -1, Max: -1, Qdisc: mustParse("pfifo")}
	r := newRigOf(Spec{}.WithClasses([]Class{class}), tenMbit)
	r.fill(flow{}, 10, 1500)
	for i := range 10 {
		if r.next() == nil {
			t.Fatalf("the class holds packet %d back", i)
		}
	}
}

func TestAClassIsCappedOnALineWithoutARate(t *testing.T) {
	class := Class{Match: Match{DSCPs: []packet.DSCP{46}}, Max: units.Mbit}
	if got := class.Line(Line{}).Rate; got != units.Mbit {
		t.Errorf("the class sees %v, want its cap", got)
	}
}
