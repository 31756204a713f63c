// Package demo measures a bloated line without aqmd and with it, on real TCP.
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
	flows = 4

	idleTime   = 2 * time.Second
	pingEvery  = 20 * time.Millisecond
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
	// capacities follow each other at equal steps over the load.
	capacities       []units.Rate
	warmUp, loadTime time.Duration
	contenders       []contender
}

// Disciplines compares the disciplines on a steady line.
func Disciplines() Scenario {
	const line, shaped, buffer, roundTrip = 20 * units.Mbit, 19 * units.Mbit, 400 * time.Millisecond, 20 * time.Millisecond
	s := Scenario{
		description: fmt.Sprintf("%d CUBIC uploads fill a %v line with a round trip of %v and %v of buffer in its modem. aqmd shapes to %v.",
			flows, line, units.Delay(roundTrip), units.Delay(buffer), shaped),
		direction: packet.Upload, roundTrip: roundTrip, buffer: line.BytesIn(buffer), capacities: []units.Rate{line},
		warmUp: 5 * time.Second, loadTime: 25 * time.Second, contenders: []contender{{name: "no shaper"}},
	}
	for _, name := range []string{"red", "ared", "codel", "pie", "fq_codel", "cake"} {
		s.contenders = append(s.contenders, contender{name, []string{"--upload", shaped.Word(), "--qdisc", name}})
	}
	return s
}

// Variable compares a fixed rate and an automatic one on a line whose capacity moves.
func Variable() Scenario {
	const low, high, fixed, roundTrip = 15 * units.Mbit, 80 * units.Mbit, 45 * units.Mbit, 25 * time.Millisecond
	return Scenario{
		description: fmt.Sprintf("%d CUBIC downloads fill a line that jumps between %v and %v every 9 s, with a round trip of %v and 1.5 MB of buffer.",
			flows, high, low, units.Delay(roundTrip)),
		direction: packet.Download, roundTrip: roundTrip, buffer: 1_500_000, capacities: []units.Rate{high, low, high, low},
		loadTime: 36 * time.Second, contenders: []contender{
			{name: "no shaper"}, {"fixed " + fixed.Word(), []string{"--download", fixed.Word()}}, {"auto", []string{"--download", "auto"}},
		},
	}
}

func (s *Scenario) capacityAt(elapsed time.Duration) units.Rate {
	return s.capacities[int(elapsed*time.Duration(len(s.capacities))/s.loadTime)]
}

// result is what one contender did.
type result struct {
	name string
	// start is when the load began. pings covers the idle time before it too.
	start time.Time
	pings lab.Pings
	// idle and loaded are the pings before the load and after its warm-up.
	idle, loaded lab.Pings
	goodput      units.Rate
	// series is the goodput of each meterEvery from start.
	series []units.Rate
}

// Results is a whole demo.
type Results struct {
	scenario Scenario
	runs     []result
}

// Run measures each contender at once, on a network of its own.
func (s Scenario) Run(ctx context.Context, progress Progress) (Results, error) {
	binary, err := os.Executable()
	if err != nil {
		return Results{}, fmt.Errorf("find aqmd's own binary: %w", err)
	}
	results := Results{s, make([]result, len(s.contenders))}

	progress(fmt.Sprintf("Building %d networks", len(s.contenders)), "")
	group, ctx := errgroup.WithContext(ctx)
	var built, measured sync.WaitGroup
	built.Add(len(s.contenders))
	measured.Add(len(s.contenders))
	for i, c := range s.contenders {
		group.Go(func() error {
			r := runner{Scenario: &s, binary: binary, progress: func(string, string) {}}
			if i == 0 {
				r.progress = progress
			}
			defer r.close()
			// No network is built or taken down while another is measured.
			err := r.build(c)
			if built.Done(); err == nil {
				built.Wait()
				results.runs[i], err = r.measure(ctx, c.name)
			}
			if measured.Done(); err == nil {
				measured.Wait()
			}
			return err
		})
	}
	if err := group.Wait(); errors.Is(err, context.Canceled) {
		return Results{}, errors.New("interrupted")
	} else if err != nil {
		return Results{}, err
	}
	return results, nil
}
