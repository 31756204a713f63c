package daemon

import (
	"context"
	"errors"
	"os"
	"time"

	"aqmd/internal/netif"
	"aqmd/shaper"
	"aqmd/units"
)

const (
	// recheckEvery catches a change whose notification was lost. That is rare, and each look costs some CPU time.
	recheckEvery = 30 * time.Second
	// retryPause follows an attempt that failed. It keeps a lasting fault from using a whole core.
	retryPause = 500 * time.Millisecond
	// feedsPerWatchdog lets two feedings be late before the service manager acts.
	feedsPerWatchdog = 3
)

// supervise follows the WAN, reloads on SIGHUP and feeds the watchdog, until ctx ends.
func (d *daemon) supervise(ctx context.Context, hangups <-chan os.Signal) {
	d.manager.Notify(stateReady)
	defer d.manager.Notify(stateStopping)
	watchdog := time.Tick(d.manager.Watchdog() / feedsPerWatchdog)
	recheck := time.NewTimer(recheckEvery)
	defer recheck.Stop()

	changes := d.host.Changes()
	for {
		select {
		case <-ctx.Done():
			return
		case <-watchdog:
			d.feedWatchdog()
			continue
		case <-hangups:
			_, _ = d.reload() // it logs the outcome
			continue
		case <-changes:
		case <-recheck.C:
		}

		d.lock.take()
		err := d.follow()
		d.lock.release()
		if err == nil || errors.Is(err, netif.ErrNoInterface) {
			changes = d.host.Changes()
			recheck.Reset(recheckEvery)
		} else {
			changes = nil // a failed attempt causes notifications of its own
			recheck.Reset(retryPause)
		}
	}
}

// feedWatchdog does so only if both packet loops answer.
func (d *daemon) feedWatchdog() {
	for _, way := range d.directions {
		if err := way.loop.do(func(*shaper.Pump, units.Time) {}); err != nil {
			way.log.Error("not feeding the watchdog", "error", err)
			return
		}
	}
	d.manager.Notify(stateAlive)
}
