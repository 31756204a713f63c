package daemon

import (
	"sync"
	"time"

	"aqmd/internal/daemon/status"
	"aqmd/metrics"
	"aqmd/shaper"
	"aqmd/units"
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
	m, err := d.moment()
	if err != nil {
		return metrics.Snapshot{}, err
	}
	return m.Snapshot, nil
}

func (d *daemon) moment() (*status.Moment, error) {
	m := &status.Moment{Snapshot: metrics.Snapshot{Version: d.Version, WAN: d.config.WAN, Reloads: d.reloads, PathRTT: d.path.RTT}}
	switch {
	case d.trouble != nil:
		m.Trouble = d.trouble.Error()
	case !d.wan.Up:
		m.Trouble = d.config.WAN + " is down"
	default:
		m.Trouble = d.blocked
	}
	for _, way := range d.directions {
		if !way.settings.Shaped() {
			continue
		}
		state := metrics.Direction{
			Direction: way.way, RingDrops: way.countRingDrops(), PathQueue: d.path.Queue[way.way], Problems: way.health.Problems(),
		}
		if way.auto != nil {
			state.Auto = new(way.auto.State())
		}
		if err := way.do(func(p *shaper.Pump, now units.Time) {
			state.PumpStats, state.Shaping, m.Usage[way.way] = p.Stats(now), p.Attached(), way.hosts.Usage
		}); err != nil {
			return nil, err
		}
		state.Shaping = state.Shaping && d.wan.Up && d.blocked == ""
		if losing := way.audit.Problem(); losing != nil {
			state.Shaping = false
			state.Problems = append([]metrics.Problem{*losing}, state.Problems...)
		}
		m.Directions = append(m.Directions, state)
	}
	m.Time = time.Now()
	return m, nil
}
