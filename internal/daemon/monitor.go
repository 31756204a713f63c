package daemon

import (
	"context"
	"fmt"
	"strings"
	"time"

	"aqmd/internal/autorate"
	"aqmd/internal/daemon/status"
	"aqmd/internal/health"
	"aqmd/internal/render/chart"
	"aqmd/metrics"
	"aqmd/packet"
	"aqmd/shaper"
	"aqmd/tun"
	"aqmd/units"
)

const (
	// The samples are read often while traffic flows, and seldom at rest. An automatic rate must notice traffic sooner.
	busyStep, restStep, autoRestStep = 50 * time.Millisecond, time.Second, 250 * time.Millisecond
	// There is traffic from this many samples in one step, other than of reflectors, until restAfter later.
	busySamples = 3
	restAfter   = time.Second
)

// monitor measures the path, and once a second looks for problems, until ctx ends.
func (d *daemon) monitor(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for due := time.Now().Add(time.Second); ; {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
		}
		d.mu.Lock()
		step := d.measurePath()
		for _, way := range d.directions {
			now := shaper.Now()
			if way.audit.Wary() && now.Sub(way.auditedAt) >= waryRound || !way.audit.Wary() && !time.Now().Before(due) && now.Sub(way.auditedAt) >= waryRound {
				way.checkCounts(now)
			}
			if way.audit.Wary() {
				step = min(step, waryRound)
			}
		}
		if !time.Now().Before(due) {
			due = time.Now().Add(time.Second - min(step, autoRestStep)/2)
			if err := d.examine(); err != nil && ctx.Err() == nil {
				d.Log.Error("cannot read the counters", "error", err)
			}
		}
		d.mu.Unlock()
		timer.Reset(step)
	}
}

// measurePath returns when to do so again.
func (d *daemon) measurePath() time.Duration {
	now, traffic := shaper.Now(), 0
	d.observer.Drain(func(s tun.Sample) {
		if d.path.Observe(s.Time, s.Direction, s.Link, s.Headers) {
			traffic++
		}
	})
	if traffic >= busySamples {
		d.busyUntil = now.Add(restAfter)
	}
	d.busy.Store(now < d.busyUntil)

	step, rest, readings := busyStep, restStep, d.path.Read(now)
	for _, way := range d.directions {
		if way.auto != nil {
			step, rest = autorate.Step, autoRestStep
			// If the loop has hung, examine says so.
			if rebase, _ := way.adjust(readings[way.way]); rebase {
				d.path.Rebase()
			}
		}
	}
	if now >= d.busyUntil {
		return rest
	}
	return step
}

// examine adds a moment to the history, and judges the time since the one before.
func (d *daemon) examine() error {
	wan, _ := tun.FindWAN(d.config.WAN) // if it is missing, nothing is being shaped
	if d.directions[packet.Download].port != nil && wan.MayBeFirewalled() && wan.CheckDetour(packet.Download) != nil {
		_ = d.followLocked() // it logs why; no notification tells of a sysctl
	}
	before, wanBefore := d.history.Latest(), d.examinedWAN
	now, err := d.moment()
	if err != nil {
		return err
	}
	d.history.Add(now)
	if d.examinedWAN = wan; before == nil {
		return nil
	}
	for _, way := range d.directions {
		var interval health.Interval
		if is, was := now.Direction(way.way), before.Direction(way.way); is.Shaping && was.Shaping && wan.Index == wanBefore.Index {
			interval = between(was, is, now.Time.Sub(before.Time))
			interval.ProgramsAhead = wan.ProgramsAhead(way.way)
			interval.LoneWitness = d.path.Lone[way.way]
			interval.Interface = wan.Bytes[way.way] - wanBefore.Bytes[way.way]
		}
		began, ended := way.health.Observe(interval)
		for _, p := range began {
			way.log.Warn(p.Text, "problem", string(p.Kind))
		}
		for _, p := range ended {
			way.log.Info("the problem has ended", "problem", string(p.Kind))
		}
	}
	return nil
}

func between(was, is *metrics.Direction, length time.Duration) health.Interval {
	i := health.Interval{Length: length, Rate: is.Rate, Busy: length - (is.Asleep - was.Asleep), RingDrops: is.RingDrops - was.RingDrops}
	i.Adjusting = is.Auto != nil && is.Rate > is.Auto.Min
	if is.Direction == packet.Upload {
		i.Own, i.Carried = is.Sent.Minus(was.Sent), is.SentWire-was.SentWire
	} else {
		i.Own, i.Carried = is.Received.Minus(was.Received), is.ReceivedWire-was.ReceivedWire
	}
	const leastReadings = 5
	if queue := is.PathQueue.Since(&was.PathQueue); queue.Count() >= leastReadings {
		i.PathQueue = queue.Mean()
	}
	return i
}

// Status reports on the last few seconds.
func (d *daemon) Status() (*status.Report, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	now, err := d.moment()
	if err != nil {
		return nil, err
	}
	mtu := units.Bytes(0)
	for _, way := range d.directions {
		if way.settings.Shaped() {
			mtu = way.mtu
		}
	}
	report := status.New(&d.config, mtu, d.started, d.history.Earlier(), now)
	for _, way := range d.directions {
		if ahead := d.wan.ProgramsAhead(way.way); len(ahead) > 0 && way.settings.Shaped() {
			report.Notes = append(report.Notes, fmt.Sprintf("The tcx program %s sees the %s before aqmd, and again after its queue. "+
				"What it does not hand on is not shaped.", strings.Join(ahead, " and "), way.way))
		}
	}
	return &report, nil
}

// Charts draws the last minutes.
func (d *daemon) Charts() []chart.Chart {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.history.Charts(time.Now())
}
