package daemon

import (
	"sync"
	"time"

	"aqmd/internal/units"
	"aqmd/metrics"
	"aqmd/shaper"
)

// snapshotGap bounds how often readers, however many, interrupt the packet loops.
const snapshotGap = 10 * time.Millisecond

// sharedSnapshot serves all the readers that were waiting when it was taken.
type sharedSnapshot struct {
	mu    sync.Mutex
	value metrics.Snapshot
	err   error
	taken time.Time
}

// Snapshot returns the daemon's state at some time after the call. Callers must not change it.
func (d *daemon) Snapshot() (metrics.Snapshot, error) {
	asked, shared := time.Now(), &d.snapshot
	shared.mu.Lock()
	defer shared.mu.Unlock()
	if !shared.taken.After(asked) {
		time.Sleep(time.Until(shared.taken.Add(snapshotGap)))
		shared.taken = time.Now()
		shared.value, shared.err = d.takeSnapshot()
	}
	return shared.value, shared.err
}

func (d *daemon) takeSnapshot() (metrics.Snapshot, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	s := metrics.Snapshot{Version: d.Version, WAN: d.config.WAN, Reloads: d.reloads}
	if d.trouble != nil {
		s.Trouble = d.trouble.Error()
	} else if !d.wan.Up {
		s.Trouble = d.config.WAN + " is down"
	}
	for _, way := range d.directions {
		if !way.settings.Shaped() {
			continue
		}
		state, err := way.snapshot()
		if err != nil {
			return metrics.Snapshot{}, err
		}
		state.Shaping = state.Shaping && d.wan.Up
		s.Directions = append(s.Directions, state)
	}
	return s, nil
}

func (d *direction) snapshot() (metrics.Direction, error) {
	state := metrics.Direction{Direction: d.way, RingDrops: d.countRingDrops()}
	if err := d.do(func(p *shaper.Pump, now units.Time) { state.PumpStats, state.Shaping = p.Stats(now), p.Attached() }); err != nil {
		return metrics.Direction{}, err
	}
	return state, nil
}
