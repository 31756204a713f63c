// Package demo measures a bloated line without aqmd and with it, on real TCP and QUIC.
package demo

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"aqmd/internal/lab"
	"aqmd/packet"
	"aqmd/units"
)

const (
	// flows is how many flows fill the line: several, so that it stays full while one backs off.
	flows = 4
	// idleTime is how long the line is pinged before the load. Its middle half gives 50 pings for the idle median.
	idleTime = 2 * time.Second
	// pingEvery is the usual spacing of a call's packets.
	pingEvery = 20 * time.Millisecond
	// meterEvery is the time that one point of a chart covers: 25 pings, enough for a median.
	meterEvery = 500 * time.Millisecond
)

// Progress is told what the demo is doing, and details that change quickly.
type Progress func(stage, detail string)

// contender is one way to run the line.
type contender struct {
	name string
	// flags is for "aqmd run", or nil for no shaper.
	flags []string
}

// Scenario is a line, its load, and the contenders.
type Scenario struct {
	description string
	direction   packet.Direction
	roundTrip   time.Duration
	buffer      units.Bytes
	// mixed is set for a home with Windows and QUIC, on a line that delivers in bursts.
	mixed bool
	// call is the highest rate of a video call beside the load, or 0 for none.
	call units.Rate
	// capacities are the line's rates, in order. Each holds for an equal part of loadTime.
	capacities       []units.Rate
	warmUp, loadTime time.Duration
	contenders       []contender
}

// Disciplines compares some disciplines, each given in tc's words, on a steady line.
func Disciplines(disciplines []string, line units.Rate, roundTrip time.Duration) Scenario {
	const buffer = 400 * time.Millisecond // a bloated modem's
	shaped := line - line/20              // so that the queue forms in aqmd
	s := Scenario{
		description: fmt.Sprintf("%d CUBIC uploads fill a %v line with a round trip of %v and %v of buffer in its modem. aqmd shapes to %v.",
			flows, line, units.Delay(roundTrip), units.Delay(buffer), shaped),
		direction: packet.Upload, roundTrip: roundTrip, buffer: line.BytesIn(buffer), capacities: []units.Rate{line},
		warmUp: 5 * time.Second, loadTime: 25 * time.Second, contenders: []contender{{name: "no shaper"}},
	}
	for _, name := range disciplines {
		s.contenders = append(s.contenders, contender{name: name, flags: []string{"--upload", shaped.Word(), "--qdisc", name}})
	}
	return s
}

// Call compares what a video call keeps while its own device fills the upload.
func Call() Scenario {
	const (
		line      = 5 * units.Mbit
		shaped    = 4750 * units.Kbit
		call      = 2500 * units.Kbit // a call in HD
		buffer    = 400 * time.Millisecond
		roundTrip = 20 * time.Millisecond
	)
	return Scenario{
		description: fmt.Sprintf("A modelled video call of %v, which slows down under loss or delay, beside %d uploads from the same laptop on a %v line.",
			call, flows, line),
		direction: packet.Upload, roundTrip: roundTrip, buffer: line.BytesIn(buffer), capacities: []units.Rate{line}, call: call,
		warmUp: 5 * time.Second, loadTime: 25 * time.Second, contenders: []contender{
			{name: "no shaper"},
			{name: "plain cake", flags: []string{"--upload", shaped.Word(), "--qdisc", "cake"}},
			{name: "aqmd's default", flags: []string{"--upload", shaped.Word()}},
		},
	}
}

// Variable compares a fixed rate and an automatic one on a line whose capacity moves.
func Variable() Scenario {
	const (
		low       = 10 * units.Mbit       // the line at its worst
		high      = 50 * units.Mbit       // the line at its best
		fixed     = 30 * units.Mbit       // a compromise: too fast for low, and wasteful at high
		roundTrip = 25 * time.Millisecond // to a nearby server
	)
	return Scenario{
		description: fmt.Sprintf("%d downloads, half over QUIC and half over TCP without timestamps, as to Windows, fill a line that jumps "+
			"between %v and %v every 9 s. It delivers in bursts and has 1 MB of buffer. The nearest server is %v away.",
			flows, high, low, units.Delay(roundTrip)),
		direction: packet.Download, roundTrip: roundTrip, buffer: 1_000_000, mixed: true, capacities: []units.Rate{high, low, high, low},
		loadTime: 36 * time.Second, contenders: []contender{
			{name: "no shaper"},
			{name: "fixed " + fixed.Word(), flags: []string{"--download", fixed.Word()}},
			{name: "auto", flags: []string{"--download", "auto"}},
		},
	}
}

func (s *Scenario) capacityAt(elapsed time.Duration) units.Rate {
	return s.capacities[int(elapsed*time.Duration(len(s.capacities))/s.loadTime)]
}

// result is what one contender did.
type result struct {
	name string
	// start is when the load began.
	start time.Time
	// pings is every ping, from the idle time before the load to its end.
	pings lab.Pings
	// idle and loaded are the pings before the load and after its warm-up.
	idle, loaded lab.Pings
	goodput      units.Rate
	// series is the goodput of each meterEvery from start.
	series []units.Rate
	// idleCall and call are the call's quality before the load and after its warm-up. callSeries is its rate beside series.
	idleCall, call lab.Quality
	callSeries     []units.Rate
}

// Results is what every contender of a scenario did.
type Results struct {
	scenario Scenario
	runs     []result
	strain   strain
}

// Run measures one scenario after another, since two cores cannot carry all their networks at once.
func Run(ctx context.Context, progress Progress, scenarios ...Scenario) (all []Results, err error) {
	binary, err := os.Executable()
	if err != nil {
		return nil, fmt.Errorf("find aqmd's own binary: %w", err)
	}
	for _, s := range scenarios {
		results, err := s.run(ctx, progress, binary)
		if errors.Is(err, context.Canceled) {
			return nil, errors.New("interrupted")
		}
		if err != nil {
			return nil, err
		}
		all = append(all, results)
	}
	return all, nil
}

// run measures all contenders at once, each on a network of its own.
func (s *Scenario) run(ctx context.Context, progress Progress, binary string) (Results, error) {
	results := Results{scenario: *s, runs: make([]result, len(s.contenders))}
	var runners []*runner
	for i, c := range s.contenders {
		runners = append(runners, &runner{Scenario: s, contender: c, result: &results.runs[i], binary: binary, progress: func(string, string) {}})
	}
	runners[0].progress = progress

	progress(fmt.Sprintf("Building %d networks", len(runners)), "")
	group, ctx := errgroup.WithContext(ctx)
	var built, measured sync.WaitGroup
	built.Add(len(runners))
	measured.Add(len(runners))
	strained := make(chan strain, 1)
	go func() {
		built.Wait()
		stop := watchStrain()
		measured.Wait()
		strained <- stop()
	}()
	for _, r := range runners {
		group.Go(func() error {
			defer r.close()
			// No network is built or taken down while another is measured.
			err := r.build()
			built.Done()
			if err == nil {
				built.Wait()
				err = r.measure(ctx)
			}
			measured.Done()
			if err == nil {
				measured.Wait()
			}
			return err
		})
	}
	err := group.Wait()
	results.strain = <-strained
	return results, err
}
