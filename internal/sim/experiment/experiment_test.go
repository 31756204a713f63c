package experiment

import (
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"aqmd/internal/sim"
	"aqmd/internal/sim/workload"
	"aqmd/qdisc"
	"aqmd/shaper"
	"aqmd/units"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func contenders(t *testing.T, rate units.Rate, disciplines ...string) (all []sim.Contender) {
	t.Helper()
	for _, words := range disciplines {
		spec, err := qdisc.Parse(words)
		check(t, err)
		all = append(all, sim.Contender{Label: words, Settings: shaper.Settings{Line: qdisc.Line{Rate: rate, MTU: sim.MTU}, Qdisc: spec}})
	}
	return all
}

func run(t *testing.T, link []sim.Contender, senders Senders) *Results {
	t.Helper()
	senders.TCP = []workload.Kind{"cubic"}
	e, err := New(Plan{Links: [][]sim.Contender{link}, Seeds: []sim.Seed{1}, Senders: &senders})
	check(t, err)
	results, err := e.Generate(t.Context(), sim.Logs{}, func(float64) {})
	check(t, err)
	return results
}

func runScenario(t *testing.T, name, discipline string) *Results {
	t.Helper()
	s, err := FindScenario(name)
	check(t, err)
	return run(t, contenders(t, 20*units.Mbit, discipline), Senders{Scenario: s, Duration: ScenarioDuration, RTTs: []time.Duration{ScenarioRTT}, Flows: []int{0}})
}

func TestEveryScenarioHasItsChartAndFeedsEachGroup(t *testing.T) {
	for _, name := range ScenarioNames() {
		r := runScenario(t, name, "codel")
		files, err := r.Files()
		check(t, err)
		i := slices.IndexFunc(files, func(f File) bool { return f.Name == "tradeoff.svg" })
		if i < 0 || strings.Count(string(files[i].Contents), "<circle") != 1+len(r.Points) {
			t.Errorf("%s lacks its chart, or a mark on it", name)
		}
		for _, g := range r.Cells[0].Runs[0].Groups {
			if g.Goodput() == 0 {
				t.Errorf("in %s, %q has carried nothing", name, g.Label)
			}
		}
	}
}

// A path of 166 packets and a buffer as long make S 332, in the formulas of RFC 7928, section 8.2.
func TestEveryScenarioOfCongestionHasTheRFCsFlows(t *testing.T) {
	for name, want := range map[string]int{"mild": 12, "medium": 27, "heavy": 38} {
		if got := len(runScenario(t, name, "codel").Cells[0].Runs[0].Flows); got != want {
			t.Errorf("%s has %d flows, want %d", name, got, want)
		}
	}
}

func TestEveryScenarioOfCapacityFollowsItsPhases(t *testing.T) {
	for s := range steps(&runScenario(t, "varying-capacity", "pfifo").Cells[0].Runs[0]) {
		want := []float64{20, 2}[(s.At-1)/(20*time.Second)%2]
		if got := s.part.Throughput().Mbps(); s.At%(20*time.Second) == 10*time.Second && math.Abs(got/want-1) > 0.05 {
			t.Errorf("at %v the link carries %.1f Mbit/s, want %v", s.At, got, want)
		}
	}
}

func TestConfidenceIntervals(t *testing.T) {
	// The values are from tables of Student's t.
	for degrees, want := range map[int]float64{1: 12.706, 10: 2.228, 11: 2.201, 30: 2.042, 1000: 1.962} {
		if got := criticalValue(degrees); math.Abs(got-want) > 0.003 {
			t.Errorf("%d degrees give %.4f, want %v", degrees, got, want)
		}
	}
	if got := milliseconds.format(estimateOf([]float64{0.010, 0.012, math.NaN(), 0.014})); got != "12.0 ±5.0 ms" {
		t.Errorf("three samples give %q", got)
	}
	if got := milliseconds.format(estimateOf([]float64{0.010})); got != "10.0 ms" {
		t.Errorf("one sample gives %q", got)
	}
}

func TestAnEllipseSpansOneDeviation(t *testing.T) {
	var c cloud
	for _, p := range [][2]int{{10, 1}, {30, 3}} {
		c.addInterval(sim.Counts{Sent: 1, Waited: float64(p[0]) / 1e3, Payload: units.Bytes(p[1]) * 125_000}, time.Second)
	}
	m := c.mark()
	if end := m.Outline[0]; math.Hypot(m.X-20, m.Y-2)+math.Hypot(end.X-30, end.Y-3) > 1e-6 {
		t.Errorf("the middle is %v, and one end %v", m.Point, end)
	}
}

func TestLegendsKeepWhatTellsDisciplinesApart(t *testing.T) {
	got := shortNames(contenders(t, units.Mbit, "red limit 400k min 30k max 90k", "red limit 400k min 20k max 90k", "codel target 1ms", "pie limit 10 target 5ms ecn"))
	if want := []string{"red … min 30k", "red … min 20k", "codel target 1ms", "pie …"}; !slices.Equal(got, want) {
		t.Errorf("the names are %q", got)
	}
}

func TestTheReportKeepsTextAsText(t *testing.T) {
	link := contenders(t, units.Mbit, "red")
	link[0].Label = "<script>alert(1)</script>"
	var page strings.Builder
	check(t, run(t, link, Senders{Duration: time.Second, RTTs: []time.Duration{0}, Flows: []int{4}}).Report().Write(&page))
	if charts := strings.Count(page.String(), "<svg"); strings.Contains(page.String(), "<script") || charts != 9 {
		t.Errorf("the page has a script, or %d charts and not 9", charts)
	}
}
