package demo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"aqmd/internal/lab"
	"aqmd/internal/units"
	"aqmd/packet"
)

// runner builds and measures one contender's network.
type runner struct {
	ctx      context.Context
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
	if r.network, err = lab.NewNetwork(lab.Ethernet); err != nil {
		return err
	}
	r.undo = append(r.undo, r.network.Close)
	if err := r.network.SetModem(packet.Upload, lineRate, lineRate.BytesIn(modemBuffer)); err != nil {
		return err
	}
	if err := r.keep(r.network.AddDistance(r.binary, roundTrip)); err != nil || c.flags == nil {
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

func (r *runner) measure(name string) (Result, error) {
	pinger, err := r.network.Client.StartPing(lab.Server4, pingEvery)
	if err != nil {
		return Result{}, err
	}
	result := Result{Name: name}
	err = r.load(&result)
	end := time.Now()
	if err != nil {
		pinger.Stop(0)
		return Result{}, err
	}
	result.Pings = pinger.Stop(2 * modemBuffer)
	result.Idle = result.Pings.Between(result.Start.Add(-idleTime/2), result.Start.Add(-2*roundTrip))
	result.Loaded = result.Pings.Between(result.Start.Add(warmUpTime), end)
	if result.Loaded.Lost() == len(result.Loaded) {
		return Result{}, errors.New("no ping was answered with " + name)
	}
	return result, nil
}

func (r *runner) load(result *Result) error {
	r.progress("Measuring the idle line", "")
	if err := r.sleepUntil(time.Now().Add(idleTime)); err != nil {
		return err
	}
	load, err := r.network.StartLoad(lab.Flows{Count: flows, Direction: packet.Upload})
	if err != nil {
		return err
	}
	r.undo = append(r.undo, load.Stop)
	result.Start = time.Now()
	var steady func() units.Rate
	for elapsed := time.Duration(0); elapsed < loadTime; elapsed += meterEvery {
		r.progress(fmt.Sprintf("Filling the line for %v", loadTime), fmt.Sprintf("(%d%%)", 100*elapsed/loadTime))
		if elapsed == warmUpTime {
			steady = load.Meter()
		}
		recent := load.Meter()
		if err := r.sleepUntil(result.Start.Add(elapsed + meterEvery)); err != nil {
			return err
		}
		result.Series = append(result.Series, recent())
	}
	result.Goodput = steady()
	return nil
}

func (r *runner) sleepUntil(t time.Time) error {
	select {
	case <-r.ctx.Done():
		return r.ctx.Err()
	case <-time.After(time.Until(t)):
		return nil
	}
}
