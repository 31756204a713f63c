package daemon

import (
	"context"
	"time"

	"aqmd/internal/daemon/inside"
	"aqmd/internal/daemon/snapshot"
	"aqmd/internal/health"
	"aqmd/internal/history"
	"aqmd/internal/netif"
	"aqmd/internal/quality"
	"aqmd/packet"
	"aqmd/units"
)

const (
	// examineEvery is the length of the intervals that problems are judged by and charts are drawn from.
	examineEvery = time.Second
	// waryRound is the length of a round of counts while something is or may be wrong.
	// With rounds of examineEvery otherwise, a faulty detour stops within three seconds.
	waryRound = 250 * time.Millisecond
	// shortestRound is long enough for every frame of a closed round to have arrived.
	shortestRound = 200 * time.Millisecond
	// lastingFailure is more failed rounds than an interface causes by vanishing.
	lastingFailure = 5
	// leastReadings of the path's queue make an interval's mean worth judging by.
	leastReadings = 5
)

// monitor audits the detour and looks for problems, until ctx ends.
func (d *daemon) monitor(ctx context.Context) {
	examined := d.host.Now()
	step := examineEvery
	complain := func(what string, err error) {
		if err != nil && ctx.Err() == nil {
			d.Log.Error(what, "error", err)
		}
	}
	for sleep(ctx, untilNext(d.host.Now(), step)) {
		d.lock.take()
		now := d.host.Now()
		step = examineEvery
		for _, way := range d.directions {
			step = min(step, way.audit(now))
		}
		complain("cannot put the rates back", d.followLift())
		holdsDevices := d.config.HoldsDevices() && d.pacer.busy.Load()
		if holdsDevices || d.lift.since != 0 {
			step = min(step, quality.HoldStep)
		}
		if now.Sub(examined) > examineEvery-waryRound/2 {
			examined = now
			complain("cannot end a temporary change", d.endTemporaries())
			complain("cannot keep the classes up to date", d.followRules())
			complain("cannot read the counters", d.examine())
		} else if holdsDevices {
			complain("cannot read the counters", d.stepHome())
		}
		d.lock.release()
	}

	// The history must not lose the last bytes.
	d.lock.take()
	defer d.lock.release()
	_ = d.examine() // a hung loop is reported as it is stopped
}

// audit holds the kernel's counts against the port's, and stops or resumes the detour. It returns when to do so again.
func (d *direction) audit(now units.Time) time.Duration {
	if d.port == nil {
		return examineEvery
	}
	if now.Sub(d.auditedAt) >= shortestRound {
		d.closeRound(now)
	}
	if d.auditor.Wary() {
		return waryRound
	}
	return examineEvery
}

func (d *direction) closeRound(now units.Time) {
	round, ready, err := d.port.NextRound()
	if err != nil {
		d.failedAudits++
		if d.failedAudits == lastingFailure {
			d.log.Error("cannot audit the detour, so lost packets would go unnoticed", "error", err)
		}
		return
	}
	if !ready {
		return // the loop is late, which is reported elsewhere
	}
	if d.failedAudits >= lastingFailure {
		d.log.Info("the detour is audited again")
	}
	d.failedAudits = 0
	d.auditedAt = now
	before := d.auditor.Problem()
	if budget, changed := d.auditor.Observe(round, now); changed {
		d.port.SetBudget(budget)
	}
	after := d.auditor.Problem()
	switch {
	case before == nil && after != nil:
		d.log.Error(after.Text, "problem", string(after.Kind), "counts", round)
	case before != nil && after == nil:
		d.logEnd(*before)
	}
}

func (d *direction) logEnd(p health.Problem) {
	d.log.Info("the problem has ended", "problem", string(p.Kind))
}

// examine adds a moment to the earlier ones, and judges the time since the one before. The caller holds the lock.
func (d *daemon) examine() error {
	var state netif.WAN
	wan, err := d.host.FindWAN(d.config.WAN)
	if err == nil {
		state = wan.State()
		d.checkFirewall(wan)
	}
	path := d.pacer.state()
	now, err := d.moment(&path)
	if err != nil {
		return err
	}
	before, stateBefore := d.moments.Latest(), d.examinedWAN
	d.moments.Add(now)
	d.examinedWAN = state
	if before == nil {
		// This has the quotas counted by the next call.
		d.remember(new(history.Second), new(snapshot.Snapshot), outage{})
		return nil
	}

	down := d.findOutage(state)
	d.outage = down
	second, err := d.observeHome(before, now, &path, down)
	if err != nil {
		return err
	}
	sameWAN := wan != nil && state.Index == stateBefore.Index
	for _, way := range d.directions {
		var interval health.Interval
		rivalry := d.pacer.rivalry(way.way)
		was, is := before.Direction(way.way), now.Direction(way.way)
		way.logHangs(was, is)
		if sameWAN {
			second.Line[way.way] = max(state.Bytes[way.way]-stateBefore.Bytes[way.way], 0)
		}
		if is.Name != "" {
			interval.Down = down.sign
		}
		if sameWAN && was.Shaping && is.Shaping && down.sign == "" {
			interval = between(was, is, now.Time.Sub(before.Time))
			interval.Interface = state.Bytes[way.way] - stateBefore.Bytes[way.way]
			interval.Exempt = is.Exempt.Minus(was.Exempt)
			uses := now.Usage[way.way].Since(before.Usage[way.way])
			interval.OneDevice = isOneDevice(uses)
			if way.settings.Qdisc.Managed() {
				interval.LateLight = lateLight(uses)
			}
			interval.HarmedCall = mostHarmed(now.Calls[way.way].Since(before.Calls[way.way]))
			interval.CallsFirst = way.settings.Qdisc.CallsFirst()
			interval.ProgramsAhead = wan.ProgramsAhead(way.way)
			interval.OneRemoteHost = path.oneRemoteHost[way.way]
			interval.Shift, interval.LongestPause = rivalry.Shift, rivalry.LongestPause
			if interval.PathQueue == 0 {
				interval.OneRemoteHost = rivalry.OneHost
			}
			addFindings(&interval, way.way, &second.Verdict)
		}
		way.judge(interval, d.watcher.Label)
	}
	d.remember(second, now, down)
	return nil
}

// lateLight returns the share of light packets that were late or dropped, for the host that fared worst.
func lateLight(uses inside.Uses) (worst float64) {
	for _, use := range uses {
		worst = max(worst, float64(use.LateLight)/float64(max(use.Light, 1)))
	}
	return worst
}

// isOneDevice reports whether nine tenths of the traffic are one device's, whichever of its addresses they have.
func isOneDevice(uses inside.Uses) bool {
	var all, most units.Bytes
	byMAC := map[packet.MAC]units.Bytes{}
	for _, use := range uses {
		all += use.Sent
		most = max(most, use.Sent)
		if use.MAC != (packet.MAC{}) {
			byMAC[use.MAC] += use.Sent
			most = max(most, byMAC[use.MAC])
		}
	}
	return most > all*9/10
}

// mostHarmed returns the share of packets that were late or dropped, for the call that fared worst.
func mostHarmed(calls inside.Calls) (worst float64) {
	for _, call := range calls {
		worst = max(worst, call.Harmed())
	}
	return worst
}

// checkFirewall lets go of the download if a bridge's firewall has been turned on. No notification tells of that.
func (d *daemon) checkFirewall(wan wanLink) {
	attached := d.directions[packet.Download].port != nil
	if attached && wan.MayBeFirewalled() && wan.CheckDetour(packet.Download) != nil {
		_ = d.follow() // it logs why
	}
}

func (d *direction) logHangs(was, is *snapshot.Direction) {
	if was.Name == "" || is.Hangs <= was.Hangs {
		return
	}
	d.log.Warn("the packet loop hung, so traffic passed unshaped, and the packets that it held were dropped",
		"for", (is.HungFor - was.HungFor).Round(time.Millisecond), "dropped_packets", int64(is.Stale-was.Stale))
}

// named returns a problem as the log and the daemon's owner get it, with the names of its devices.
func (d *direction) named(p health.Problem, nameOf func(quality.Device) string) health.Problem {
	if p.Kind == health.SlowInside {
		p.Text = d.health.ExplainSlowInside(nameOf)
	}
	return p
}

func (d *direction) judge(interval health.Interval, nameOf func(quality.Device) string) {
	began, ended := d.health.Observe(interval)
	for _, p := range began {
		p = d.named(p, nameOf)
		d.log.Warn(p.Text, "problem", string(p.Kind))
	}
	for _, p := range ended {
		d.logEnd(p)
	}
}

// between returns what a direction did from one moment to the next.
func between(was, is *snapshot.Direction, length time.Duration) health.Interval {
	i := health.Interval{
		Length:    length,
		Rate:      is.Rate,
		Adjusting: is.Auto != nil && is.Rate > is.Auto.Min,
		Busy:      length - (is.Asleep - was.Asleep),
		Stalled:   is.Stalled - was.Stalled,
		RingDrops: is.RingDrops - was.RingDrops,
	}
	if is.Auto != nil {
		i.Blind = is.Auto.Blind.Explanation()
	}
	// The line lies behind the upload's queue, and before the download's.
	if is.Direction == packet.Upload {
		i.Own = is.Sent.Minus(was.Sent)
		i.Carried = is.SentWire - was.SentWire
	} else {
		i.Own = is.Received.Minus(was.Received)
		i.Carried = is.ReceivedWire - was.ReceivedWire
	}
	if queue := is.PathQueue.Since(&was.PathQueue); queue.Count() >= leastReadings {
		i.PathQueue = queue.Mean()
	}
	return i
}
