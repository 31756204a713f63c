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
	contender contender
	result    *result
	binary    string
	progress  Progress
	network   *lab.Network
	// access is the line of a mixed home.
	access *lab.Access
	undo   []func()
}

func (r *runner) close() {
	for _, undo := range slices.Backward(r.undo) {
		undo()
	}
}

func (r *runner) build() error {
	buildHome := r.buildPlainHome
	if r.mixed {
		buildHome = r.buildMixedHome
	}
	if err := buildHome(); err != nil || r.contender.flags == nil {
		return err
	}
	return r.keep(r.network.Router.StartDaemon(r.binary, append([]string{"--wan", lab.WAN}, r.contender.flags...)...))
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

func (r *runner) measure(ctx context.Context) error {
	pinger, err := r.network.Client.StartPing(lab.Server4, pingEvery)
	if err != nil {
		return err
	}
	run := r.result
	run.name = r.contender.name
	if err := r.load(ctx); err != nil {
		pinger.Stop(0)
		return err
	}
	end := time.Now()
	run.pings = pinger.Stop(2 * time.Second)
	run.idle = run.pings.Between(run.start.Add(-idleTime*3/4), run.start.Add(-idleTime/4))
	run.loaded = run.pings.Between(run.start.Add(r.warmUp), end)
	if run.loaded.Lost() == len(run.loaded) {
		return errors.New("no ping was answered with " + run.name)
	}
	return nil
}

// callMeter is lab.Call's Meter.
type callMeter func() func() lab.Quality

// startCall returns a meter that measures nothing if the scenario has no call.
func (r *runner) startCall() (callMeter, error) {
	if r.call == 0 {
		return func() func() lab.Quality { return func() lab.Quality { return lab.Quality{} } }, nil
	}
	call, err := r.network.StartCall(lab.CallPlan{Direction: r.direction, Rate: r.call})
	if err != nil {
		return nil, err
	}
	r.undo = append(r.undo, call.Stop)
	return call.Meter, nil
}

func (r *runner) load(ctx context.Context) error {
	run := r.result
	meterCall, err := r.startCall()
	if err != nil {
		return err
	}
	r.progress("Measuring the idle line", "")
	idleCall := meterCall()
	if err := sleepUntil(ctx, time.Now().Add(idleTime)); err != nil {
		return err
	}
	run.idleCall = idleCall()

	load, err := r.network.StartLoad(r.flows()...)
	if err != nil {
		return err
	}
	r.undo = append(r.undo, load.Stop)
	run.start = time.Now()
	var steady func() units.Rate
	var steadyCall func() lab.Quality
	for elapsed := time.Duration(0); elapsed < r.loadTime; elapsed += meterEvery {
		r.progress(fmt.Sprintf("Filling the line for %v", r.loadTime), fmt.Sprintf("(%d%%)", 100*elapsed/r.loadTime))
		if elapsed == r.warmUp {
			steady, steadyCall = load.Meter(), meterCall()
		}
		if capacity := r.capacityAt(elapsed); capacity != r.capacityAt(max(elapsed-meterEvery, 0)) {
			if err := r.setCapacity(capacity); err != nil {
				return err
			}
		}
		recent, recentCall := load.Meter(), meterCall()
		if err := sleepUntil(ctx, run.start.Add(elapsed+meterEvery)); err != nil {
			return err
		}
		run.series = append(run.series, recent())
		run.callSeries = append(run.callSeries, recentCall().Rate)
	}
	run.goodput, run.call = steady(), steadyCall()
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
