package daemon

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"aqmd/internal/daemon/control"
	"aqmd/internal/daemon/leases"
	"aqmd/internal/daemon/snapshot"
	"aqmd/internal/daemon/status"
	"aqmd/internal/health"
	"aqmd/internal/history/answer"
	"aqmd/internal/render/chart"
	"aqmd/metrics"
	"aqmd/shaper"
	"aqmd/units"
)

// snapshotGap bounds how often readers, however many, interrupt the packet loops.
const snapshotGap = 10 * time.Millisecond

// sharedSnapshot serves all the readers that were waiting when it was taken.
type sharedSnapshot struct {
	lock  lock
	value metrics.Snapshot
	err   error
	taken time.Time
}

// Snapshot returns the daemon's state at some time after the call. Callers must not change it.
func (d *daemon) Snapshot() (metrics.Snapshot, error) {
	asked := time.Now()
	shared := &d.scrapes
	shared.lock.take()
	defer shared.lock.release()
	if !shared.taken.After(asked) {
		time.Sleep(time.Until(shared.taken.Add(snapshotGap)))
		shared.taken = time.Now()
		shared.value, shared.err = d.takeSnapshot()
	}
	return shared.value, shared.err
}

func (d *daemon) takeSnapshot() (metrics.Snapshot, error) {
	d.lock.take()
	defer d.lock.release()
	m, err := d.moment(new(d.pacer.state()))
	if err != nil {
		return metrics.Snapshot{}, err
	}
	d.describeHome(m)
	return m.Metrics(), nil
}

// moment gathers all that is known now. The caller holds the lock.
func (d *daemon) moment(path *pathState) (*snapshot.Snapshot, error) {
	if d.stopped {
		return nil, errors.New("aqmd is stopping")
	}
	m := &snapshot.Snapshot{Version: d.Version, WAN: d.config.WAN, Reloads: d.reloads, PathRTT: path.roundTrips}
	up := d.wan != nil && d.wan.State().Up
	switch {
	case d.trouble != nil:
		m.Trouble = d.trouble.Error()
	case !up:
		m.Trouble = d.config.WAN + " is down"
	default:
		m.Trouble = d.blocked
	}
	for _, way := range d.directions {
		if !way.settings.Shaped() {
			continue
		}
		state := snapshot.Direction{
			Direction: way.way,
			RingDrops: way.countRingDrops(),
			PathQueue: path.queues[way.way],
			Problems:  way.health.Problems(),
			Auto:      path.automatic[way.way],
		}
		var err error
		state.Exempt, err = d.host.Exempted(way.way)
		if err != nil {
			return nil, err
		}
		classes, mtu := way.settings.Qdisc.Classes(), way.mtu
		err = way.loop.do(func(p *shaper.Pump, now units.Time) {
			state.PumpStats = p.Stats(now)
			state.Shaping = p.Attached()
			m.Usage[way.way] = way.hosts.Uses()
			m.Calls[way.way] = way.hosts.Calls(now)
			// The rate may be automatic, so what counts as late from now on follows it.
			way.hosts.Late = health.LateAt(slowestClass(classes, state.Rate), mtu)
			way.hosts.CallLate = health.LateAt(state.Rate, mtu)
		})
		if err != nil {
			return nil, err
		}
		losing := way.auditor.Problem()
		state.Shaping = state.Shaping && up && d.blocked == "" && losing == nil
		if losing != nil {
			state.Problems = append([]health.Problem{*losing}, state.Problems...)
		}
		m.Directions = append(m.Directions, state)
	}
	m.Time = time.Now()
	return m, nil
}

// Health returns nil if every direction with a rate is being shaped.
func (d *daemon) Health() error {
	s, err := d.Snapshot()
	if err != nil {
		return err
	}
	for i := range s.Directions {
		way := &s.Directions[i]
		for _, p := range way.Problems {
			if p.Kind == health.LosingPackets {
				return errors.New(p.Text)
			}
		}
		if !way.Shaping {
			return fmt.Errorf("the %s is not being shaped: %s", way.Direction, s.Trouble)
		}
	}
	return nil
}

// Status reports on the last few seconds, without quoting the settings file.
func (d *daemon) Status() (*status.Report, error) {
	d.lock.take()
	defer d.lock.release()
	return d.report()
}

// ownersStatus is Status for someone who may read the settings file and the hosts' names.
func (d *daemon) ownersStatus() (*status.Report, error) {
	d.lock.take()
	report, err := d.report()
	if err == nil {
		d.nameSlowDevices(report)
		report.Changes = d.listTemporaries(answer.Subject{})
	}
	reloadError, leaseFiles := d.reloadError, d.config.Leases
	ruleNotes := d.rules.DeviceNotes()
	d.lock.release()
	if err != nil {
		return nil, err
	}
	report.ReloadError = reloadError
	report.Notes = slices.Concat(ruleNotes, report.Notes, d.historyNotes())
	names, err := leases.Read(leaseFiles, time.Now())
	if err != nil {
		report.Notes = append(report.Notes, "Some hosts have no names: "+strings.ReplaceAll(err.Error(), "\n", "; ")+".")
	}
	report.NameHosts(names.Name)
	return report, nil
}

func (d *daemon) nameSlowDevices(report *status.Report) {
	for _, way := range d.directions {
		for _, reported := range report.Directions {
			if reported.Direction != way.way.String() {
				continue
			}
			for i, p := range reported.Problems {
				reported.Problems[i] = way.named(p, d.watcher.Label)
			}
		}
	}
}

func (d *daemon) report() (*status.Report, error) {
	now, err := d.moment(new(d.pacer.state()))
	if err != nil {
		return nil, err
	}
	d.describeHome(now)
	var mtu units.Bytes
	var notes []string
	for _, way := range d.directions {
		if !way.settings.Shaped() {
			continue
		}
		mtu = way.mtu
		if d.wan == nil {
			continue
		}
		if ahead := d.wan.ProgramsAhead(way.way); len(ahead) > 0 {
			notes = append(notes, fmt.Sprintf("The tcx program %s sees the %s before aqmd, and again after its queue. "+
				"What it does not hand on is not shaped.", strings.Join(ahead, " and "), way.way))
		}
	}
	report := status.New(&d.config, mtu, d.started, d.moments.Earlier(), now)
	if d.wan != nil {
		report.OtherShaper = d.wan.OtherShaper()
	}
	clock := d.host.Clock()
	report.Notes = slices.Concat(report.Notes, notes, d.rules.ClockNotes(clock), d.rules.HoursNotes(clock))
	return &report, nil
}

// Charts draws the last minutes.
func (d *daemon) Charts() []chart.Chart {
	d.lock.take()
	defer d.lock.release()
	return d.moments.Charts(time.Now())
}

func (d *daemon) drawCharts() (response control.Response, err error) {
	for _, c := range d.Charts() {
		svg, err := c.SVG(chart.Cell)
		if err != nil {
			return response, err
		}
		response.Charts = append(response.Charts, control.Drawing{Title: c.Title, SVG: string(svg)})
	}
	return response, nil
}
