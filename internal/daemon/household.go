package daemon

import (
	"maps"
	"os"
	"strings"
	"time"

	"aqmd/internal/config"
	"aqmd/internal/daemon/home"
	"aqmd/internal/daemon/inside"
	"aqmd/internal/daemon/snapshot"
	"aqmd/internal/health"
	"aqmd/internal/history"
	"aqmd/internal/history/answer"
	"aqmd/internal/netif"
	"aqmd/internal/quality"
	"aqmd/internal/quality/meter"
	"aqmd/packet"
	"aqmd/shaper"
	"aqmd/units"
)

func (d *daemon) historyOptions() history.Options {
	o := history.Options{Folder: d.config.State, Log: d.Log}
	switch d.config.State {
	case config.StateOff:
		o.Folder, o.Brief = "", true
	case "":
		o.Folder = serviceFolder()
	}
	return o
}

// serviceFolder returns the one that systemd has made for the service, or "".
func serviceFolder() string {
	folder, _, _ := strings.Cut(os.Getenv("STATE_DIRECTORY"), ":")
	return folder
}

// localTime returns the time in the home's zone, which it reads once a minute. The caller holds the lock.
func (d *daemon) localTime() time.Time {
	if now := d.host.Now(); d.zone == nil || now.Sub(d.zoneReadAt) >= time.Minute {
		d.zone, _ = d.host.ZoneSource().Zone() // it is UTC after an error
		d.zoneReadAt = now
	}
	return d.host.Clock().In(d.zone)
}

// takeReports also returns the hosts' uses, if they are wanted.
func (d *direction) takeReports(wantsUses bool) ([]meter.Report, inside.Uses, error) {
	var taken struct {
		reports []meter.Report
		uses    inside.Uses
	}
	err := d.loop.do(func(*shaper.Pump, units.Time) {
		taken.reports = d.hosts.Meter.Take()
		if wantsUses {
			taken.uses = d.hosts.Uses()
		}
	})
	if err != nil {
		return nil, nil, err
	}
	return taken.reports, taken.uses, nil
}

// stepHome hands the download's reports to the watcher, and puts its caps in force. The caller holds the lock.
func (d *daemon) stepHome() error {
	download := d.directions[packet.Download]
	reports, uses, err := download.takeReports(d.config.HoldsDevices())
	if err != nil {
		return err
	}
	caps := d.watcher.Step(d.host.Now(), d.host.Clock(), reports, uses)
	if maps.Equal(caps, d.caps) {
		return nil
	}
	d.caps = caps
	return download.loop.do(func(*shaper.Pump, units.Time) { download.hosts.UseCaps(caps) })
}

// outage is what is known of a dead line.
type outage struct {
	// sign says how it is known, and is "" for a line that lives.
	sign string
	// silence is for how long nothing has come back, if that is the sign. endedAgo is set as such a silence ends.
	silence, endedAgo time.Duration
}

// findOutage takes the WAN's state, which is zero if there is no such interface.
func (d *daemon) findOutage(wan netif.WAN) outage {
	switch silence, endedAgo := d.pacer.silence(); {
	case wan.Index == 0:
		return outage{sign: d.config.WAN + " does not exist: see whether the connection to the provider has been made"}
	case !wan.Up:
		return outage{sign: wan.Name + " is switched off: bring it up"}
	case wan.NoCarrier:
		return outage{sign: wan.Name + " has no carrier: check its cable, and that the modem is on"}
	case silence > 0:
		return outage{sign: "the home keeps sending and nothing comes back: check the modem, and ask the provider", silence: silence}
	case d.outage.silence > 0:
		return outage{endedAgo: endedAgo}
	}
	return outage{}
}

// observeHome judges the time between two moments. The caller holds the lock.
func (d *daemon) observeHome(before, now *snapshot.Snapshot, path *pathState, down outage) (*history.Second, error) {
	if err := d.stepHome(); err != nil {
		return nil, err
	}
	reports, _, err := d.directions[packet.Upload].takeReports(false)
	if err != nil {
		return nil, err
	}
	in := &home.Interval{Before: before, Now: now, Down: down.sign != "", UploadReports: reports, Lone: path.oneRemoteHost, SlowHosts: d.pacer.slowHosts()}
	for _, way := range d.directions {
		in.Contested[way.way] = way.health.LineIsContested()
	}
	return d.watcher.Observe(in), nil
}

// addFindings tells a direction's interval what the home's verdict has found.
func addFindings(i *health.Interval, way packet.Direction, v *quality.Verdict) {
	for _, f := range v.Findings {
		if f.Direction == way && f.Symptom == quality.LineLoss {
			i.Loss = f.Loss
		}
		if f.Symptom == quality.UnplacedSilence {
			i.Blind = "" // where nothing at all comes back, no setting of the rate would help
		}
		if f.Direction != way || f.Symptom != quality.InsideQueue {
			continue
		}
		if i.SlowDevices == nil {
			i.SlowDevices = map[quality.Device]time.Duration{}
		}
		i.SlowDevices[f.Device] = f.Delay
	}
}

// remember completes a second, and hands it to the history. The caller holds the lock.
func (d *daemon) remember(s *history.Second, now *snapshot.Snapshot, down outage) {
	s.Time = d.localTime()
	s.Month = config.Month.Start(s.Time, d.config.MonthStarts)
	s.Quotas = d.quotaStarts(s.Time)
	s.Conditions = map[history.Condition]time.Duration{}
	for i := range now.Directions {
		d.directions[now.Directions[i].Direction].addConditions(s.Conditions, now.Directions[i].Shaping || down.sign != "")
	}
	if lineDown := (history.Condition{Kind: string(health.LineDown)}); down.sign != "" {
		s.Conditions[lineDown] = down.silence
	} else if down.endedAgo > 0 {
		s.EndedAgo = map[history.Condition]time.Duration{lineDown: down.endedAgo}
	}
	for _, q := range d.quotaUses() {
		if q.IsUsedUp() {
			s.Conditions[history.Condition{Kind: answer.OverQuota, Class: q.Class}] = 0
		}
	}
	d.rememberTemporaries(s)
	d.keeper.Add(s)
}

// addConditions adds those that hold for the direction. isWilling is unset if it has a line, and does not shape it.
func (d *direction) addConditions(to map[history.Condition]time.Duration, isWilling bool) {
	// unnoticed is about how long a problem has lasted when it is raised.
	const unnoticed = 4 * examineEvery
	for _, slow := range d.health.SlowDevices() {
		to[history.Condition{Kind: string(health.SlowInside), Direction: d.way.String(), Device: slow.Device}] = unnoticed
	}
	for _, p := range d.health.Problems() {
		if p.Kind != health.SlowInside && p.Kind != health.LineDown {
			to[history.Condition{Kind: string(p.Kind), Direction: d.way.String()}] = unnoticed
		}
	}
	if losing := d.auditor.Problem(); losing != nil {
		to[history.Condition{Kind: string(losing.Kind), Direction: d.way.String()}] = 0
	} else if !isWilling {
		to[history.Condition{Kind: answer.NotShaping, Direction: d.way.String()}] = 0
	}
}

// describeHome adds to a moment what only its readers need. The caller holds the lock.
func (d *daemon) describeHome(m *snapshot.Snapshot) {
	m.Home, m.Receptions = d.watcher.Summary(), d.watcher.Receptions()
	m.SilentCalls = d.watcher.SilentCalls()
	m.Home.Calls = m.CallCount()
	m.Home.Quotas = d.quotaUses()
	m.Home.Unsaved = d.keeper.Trouble() != nil
	if totals := d.keeper.Totals(); totals != nil {
		m.Home.Month, m.Home.MonthStart = totals.Line, totals.Month
	}
}
