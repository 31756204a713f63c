package demo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"aqmd/internal/lab"
	"aqmd/packet"
	"aqmd/units"
)

// runner builds and measures one contender's network.
type runner struct {
	*Scenario
	binary   string
	progress Progress
	network  *lab.Network
	// access is the line of a mixed home.
	access *lab.Access
	undo   []func()
}

func (r *runner) close() {
	for _, undo := range slices.Backward(r.undo) {
		undo()
	}
}

func (r *runner) build(c contender) error {
	buildHome := r.buildPlainHome
	if r.mixed {
		buildHome = r.buildMixedHome
	}
	if err := buildHome(); err != nil || c.flags == nil {
		return err
	}
	return r.keep(r.network.Router.StartDaemon(r.binary, append([]string{"--wan", lab.WAN}, c.flags...)...))
}

func (r *runner) buildNetwork(line lab.Line) (err error) {
	r.network, err = lab.NewNetwork(line)
	if err != nil {
		return err
	}
	r.undo = append(r.undo, r.network.Close)
	return r.setCapacity(r.capacities[0])
}

func (r *runner) buildPlainHome() error {
	if err := r.buildNetwork(lab.Ethernet); err != nil {
		return err
	}
	return r.keep(r.network.AddDistance(r.binary, r.roundTrip))
}

func (r *runner) buildMixedHome() error {
	const (
		slot   = time.Millisecond     // as on LTE
		spread = 6 * time.Millisecond // from one server to the next
	)
	r.access = &lab.Access{Buffer: r.buffer, Slots: [2]time.Duration{slot, slot}, RoundTrip: r.roundTrip, Spread: spread}
	for _, d := range packet.Directions {
		r.access.SetCapacity(d, r.capacities[0])
	}
	if err := r.buildNetwork(r.access.Line); err != nil {
		return err
	}
	return errors.Join(r.network.AddServers(), r.network.Client.DisableTimestamps())
}

func (r *runner) setCapacity(rate units.Rate) error {
	if r.mixed {
		r.access.SetCapacity(r.direction, rate)
		return nil
	}
	return r.network.SetModem(r.direction, rate, r.buffer)
}

func (r *runner) flows() (all []lab.Flows) {
	if !r.mixed {
		return []lab.Flows{{Count: flows, Direction: r.direction}}
	}
	for i, server := range lab.Servers() {
		all = append(all, lab.Flows{Count: 1, Direction: r.direction, To: server, QUIC: i%2 == 1})
	}
	return all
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
	load, err := r.network.StartLoad(r.flows()...)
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
			if err := r.setCapacity(capacity); err != nil {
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
