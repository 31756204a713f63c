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
	"aqmd/internal/units"
)

const (
	lineRate    = 20 * units.Mbit
	shapedRate  = 19 * units.Mbit
	modemBuffer = 400 * time.Millisecond
	roundTrip   = 20 * time.Millisecond
	flows       = 4

	idleTime   = 2 * time.Second
	warmUpTime = 5 * time.Second
	loadTime   = 20 * time.Second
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

// Result is what one contender did.
type Result struct {
	Name string
	// Start is when the load began. Pings covers the idle time before it too.
	Start time.Time
	Pings lab.Pings
	// Idle and Loaded are the pings before the load and after its warm-up.
	Idle, Loaded lab.Pings
	Goodput      units.Rate
	// Series is the goodput of each half second from Start.
	Series []units.Rate
}

// Results is a whole demo.
type Results struct {
	Setting string
	Runs    []Result
}

// Run measures each contender at once, on a network of its own.
func Run(ctx context.Context, progress Progress) (Results, error) {
	contenders := []contender{
		{name: "no shaper"},
		{"aqmd", []string{"--upload", shapedRate.Word()}},
	}
	binary, err := os.Executable()
	if err != nil {
		return Results{}, fmt.Errorf("find aqmd's own binary: %w", err)
	}
	results := Results{
		Setting: fmt.Sprintf("%d CUBIC uploads fill a %v line with a %v round trip and a %v buffer in its modem. aqmd shapes to %v.",
			flows, lineRate, units.Delay(roundTrip), units.Delay(modemBuffer), shapedRate),
		Runs: make([]Result, len(contenders)),
	}

	progress("Building the networks", "")
	group, ctx := errgroup.WithContext(ctx)
	var built sync.WaitGroup
	built.Add(len(contenders))
	for i, c := range contenders {
		group.Go(func() error {
			r := runner{ctx: ctx, binary: binary, progress: func(string, string) {}}
			if i == 0 {
				r.progress = progress
			}
			defer r.close()
			err := r.build(c)
			// No measurement runs while another network is still being built.
			built.Done()
			built.Wait()
			if err == nil {
				results.Runs[i], err = r.measure(c.name)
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
