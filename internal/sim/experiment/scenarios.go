package experiment

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"aqmd/internal/sim"
	"aqmd/internal/text/suggest"
	"aqmd/units"
)

// What a scenario takes unless it is told otherwise. RFC 7928 leaves most of these to the tester.
const (
	ScenarioRTT      = 100 * time.Millisecond
	ScenarioDuration = 140 * time.Second
	scenarioWarmup   = 20 * time.Second
)

// Scenario is one of the tests of RFC 7928.
type Scenario struct {
	Name, Section, About string
	// Rate is its default, or 0 for the simulator's.
	Rate units.Rate
	// flows returns the words of its groups, for a path that holds so many packets.
	flows func(path int) []string
	// phase, if set, is how often the link changes between its rate and a tenth of that.
	phase time.Duration
}

// pathPackets returns the bandwidth-delay product.
func pathPackets(rate units.Rate, rtt time.Duration) int {
	return max(int(rate.BytesIn(rtt)/sim.MTU), 1)
}

// DefaultDisciplines returns the tutorial's four, and a FIFO of one bandwidth-delay product, which the RFC has as the reference.
func DefaultDisciplines(rate units.Rate, rtt time.Duration) []string {
	return []string{fmt.Sprint("pfifo limit ", pathPackets(rate, rtt)), "red", "ared", "codel", "pie"}
}

// The levels of congestion, as flows for each packet that the path and its buffer hold.
const mild, medium, heavy = 0.036, 0.081, 0.114

func flowsFor(level float64, path int) int { return max(int(math.Round(level*2*float64(path))), 1) }

func congestion(level float64) func(int) []string {
	return func(path int) []string { return []string{fmt.Sprint("reno count ", flowsFor(level, path))} }
}

// varyingLoad goes through the three levels twice.
func varyingLoad(path int) []string {
	groups := congestion(mild)(path)
	toMedium := max(flowsFor(medium, path)-flowsFor(mild, path), 1)
	toHeavy := max(flowsFor(heavy, path)-flowsFor(medium, path), 1)
	const phase = 20 // seconds
	for _, start := range []int{phase, 4 * phase} {
		groups = append(groups,
			fmt.Sprintf("reno count %d start %ds stop %ds", toMedium, start+phase, start+3*phase),
			fmt.Sprintf("reno count %d start %ds stop %ds", toHeavy, start+2*phase, start+3*phase))
	}
	return groups
}

func fixed(groups ...string) func(int) []string { return func(int) []string { return groups } }

// The applications of the mixes. A page is 600 kB over six connections, and a video sends each picture at once.
const (
	web      = "reno count 6 transfer 100kb"
	constant = "udp rate 5% size 500"
	video    = "udp rate 20% every 40ms"
)

// Scenarios lists them all.
func Scenarios() []Scenario {
	return []Scenario{
		{Name: "friendly", Section: "5.1.1", About: "one Reno flow", flows: fixed("reno iw 3")},
		{Name: "initial-window", Section: "5.1.2", About: "short transfers beside a long one", flows: fixed("reno iw 3", "reno iw {3,10} transfer 70kb pause 1s start 20s")},
		{Name: "aggressive", Section: "5.2", About: "one CUBIC flow", flows: fixed("cubic")},
		{Name: "unresponsive", Section: "5.3", About: "UDP beyond the link's rate", flows: fixed("udp rate 120%")},
		{Name: "unresponsive-mix", Section: "5.3", About: "UDP beside TCP", flows: fixed("udp rate 75%", "reno")},
		{Name: "background", Section: "5.4", About: "a flow that should yield", flows: fixed("reno", "ledbat")},
		{Name: "rtt-fairness", Section: "6", About: "two flows with different round trips", flows: fixed("reno", "reno rtt {5ms,20ms,100ms,200ms,560ms}")},
		{Name: "bursts-1", Section: "7", About: "the web beside a steady stream", flows: fixed(web, constant)},
		{Name: "bursts-2", Section: "7", About: "the web, a steady stream and a download", flows: fixed(web, constant, "reno")},
		{Name: "bursts-3", Section: "7", About: "the web, a steady stream and a video", flows: fixed(web, constant, video)},
		{Name: "bursts-4", Section: "7", About: "the web, a steady stream, a video and a download", flows: fixed(web, constant, video, "reno")},
		{Name: "mild", Section: "8.2.2", About: "mild congestion", flows: congestion(mild)},
		{Name: "medium", Section: "8.2.3", About: "medium congestion", flows: congestion(medium)},
		{Name: "heavy", Section: "8.2.4", About: "heavy congestion", flows: congestion(heavy)},
		{Name: "varying-load", Section: "8.2.5", About: "mild, medium and heavy congestion for 20 s each", flows: varyingLoad},
		{
			Name: "varying-capacity", Section: "8.2.6", About: "a link that falls to a tenth for every other 20 s",
			Rate: 100 * units.Mbit, flows: fixed("reno count 4"), phase: 20 * time.Second,
		},
		{
			Name: "flapping-capacity", Section: "8.2.6", About: "a link that falls to a tenth for every other 100 ms",
			Rate: 100 * units.Mbit, flows: fixed("reno count 4"), phase: 100 * time.Millisecond,
		},
		{Name: "mix", Section: "9.1", About: "downloads, the web, a voice, a steady stream and a call", flows: fixed("cubic count 2", web, "light", constant, "call")},
	}
}

// ScenarioNames lists their names.
func ScenarioNames() []string { return texts(Scenarios(), func(s Scenario) string { return s.Name }) }

// FindScenario ignores case.
func FindScenario(name string) (*Scenario, error) {
	i := slices.Index(ScenarioNames(), strings.ToLower(name))
	if i < 0 {
		return nil, suggest.Unknown("scenario", name, ScenarioNames())
	}
	return &Scenarios()[i], nil
}

// onItsLine gives the contenders the scenario's changes of rate, unless theirs follows a file.
func (s *Scenario) onItsLine(contenders []sim.Contender) []sim.Contender {
	contenders = slices.Clone(contenders)
	for i := range contenders {
		if c := &contenders[i]; s.phase != 0 && c.Schedule == nil {
			c.Schedule = alternation{high: c.Rate, phase: s.phase}
		}
	}
	return contenders
}

type alternation struct {
	high  units.Rate
	phase time.Duration
}

func (a alternation) At(elapsed time.Duration) (rate units.Rate, until time.Duration) {
	until = elapsed.Truncate(a.phase) + a.phase
	if elapsed/a.phase%2 == 0 {
		return a.high, until
	}
	return max(a.high/10, units.MinRate), until
}
