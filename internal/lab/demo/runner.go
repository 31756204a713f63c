package demo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"aqmd/internal/lab"
	"aqmd/units"
)

// runner builds and measures one contender's network.
type runner struct {
	*Scenario
	binary   string
	progress Progress
	network  *lab.Network
	undo     []func()
}

func (r *runner) close() {
	for _, undo := range slices.Backward(r.undo) {
		undo()
	}
}

func (r *runner) build(c contender) (err error) {
	r.network, err = lab.NewNetwork(lab.Ethernet)
	if err != nil {
		return err
	}
	r.undo = append(r.undo, r.network.Close)
	if err := r.network.SetModem(r.direction, r.capacities[0], r.buffer); err != nil {
		return err
	}
	if err := r.keep(r.network.AddDistance(r.binary, r.roundTrip)); err != nil || c.flags == nil {
		return err
	}
	return r.keep(r.network.Router.StartDaemon(r.binary, append([]string{"--wan", lab.WAN}, c.flags...)...))
}

func (r *runner) keep(d *lab.Daemon, err error) error {
	if err == nil {
		r.undo = append(r.undo, func() { _ = d.Stop() }) // its namespace goes too, whatever it leaves
	}
	return err
}

func (r *runner) measure(ctx context.Context, name string) (result, error) {
	pinger, err := r.network.Client.StartPing(lab.Server4, pingEvery)
	if err != nil {
		return result{}, err
	}
	run := result{name: name}
	if err := r.load(ctx, &run); err != nil {
		pinger.Stop(0)
		return result{}, err
	}
	end := time.Now()
	run.pings = pinger.Stop(2 * time.Second)
	run.idle = run.pings.Between(run.start.Add(-idleTime*3/4), run.start.Add(-idleTime/4))
	run.loaded = run.pings.Between(run.start.Add(r.warmUp), end)
	if run.loaded.Lost() == len(run.loaded) {
		return result{}, errors.New("no ping was answered with " + name)
	}
	return run, nil
}

func (r *runner) load(ctx context.Context, run *result) error {
	r.progress("Measuring the idle line", "")
	if err := sleepUntil(ctx, time.Now().Add(idleTime)); err != nil {
		return err
	}
	load, err := r.network.StartLoad(lab.Flows{Count: flows, Direction: r.direction})
	if err != nil {
		return err
	}
	r.undo = append(r.undo, load.Stop)
	run.start = time.Now()
	var steady func() units.Rate
	for elapsed := time.Duration(0); elapsed < r.loadTime; elapsed += meterEvery {
		r.progress(fmt.Sprintf("Filling the line for %v", r.loadTime), fmt.Sprintf("(%d%%)", 100*elapsed/r.loadTime))
		if elapsed == r.warmUp {
			steady = load.Meter()
		}
		if capacity := r.capacityAt(elapsed); capacity != r.capacityAt(max(elapsed-meterEvery, 0)) {
			if err := r.network.SetModem(r.direction, capacity, r.buffer); err != nil {
				return err
			}
		}
		recent := load.Meter()
		if err := sleepUntil(ctx, run.start.Add(elapsed+meterEvery)); err != nil {
			return err
		}
		run.series = append(run.series, recent())
	}
	run.goodput = steady()
	return nil
}

func sleepUntil(ctx context.Context, t time.Time) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(time.Until(t)):
		return nil
	}
}
