package daemon

import (
	"errors"
	"time"

	"aqmd/internal/daemon/control"
	"aqmd/internal/daemon/inside"
	"aqmd/internal/daemon/snapshot"
	"aqmd/internal/quality/compare"
	"aqmd/packet"
	"aqmd/units"
)

const (
	// liftLease is how long the rates stay lifted after a request, so that they return if the command is killed.
	liftLease = time.Second
	// longestLift bounds it however often that is renewed. The rates then hold for liftRest.
	longestLift = 15 * time.Second
	liftRest    = 2 * time.Second
	// sampleLength is long enough for a few readings of the path.
	sampleLength = 250 * time.Millisecond
)

// lift is the rates' being off for "aqmd compare".
type lift struct {
	// since is 0 while they are in force.
	since, until units.Time
	restUntil    units.Time
}

// followLift puts the rates back if that is due. The caller holds the lock.
func (d *daemon) followLift() error {
	if d.lift.since == 0 || d.host.Now() < d.lift.until {
		return nil
	}
	if err := d.setLifted(false); err != nil {
		return err
	}
	if d.lift.until.Sub(d.lift.since) >= longestLift {
		d.lift.restUntil = d.host.Now().Add(liftRest)
	}
	d.lift.since = 0
	d.Log.Info("the rates are in force again")
	return nil
}

// requestLift starts, renews or ends it. The caller holds the lock.
func (d *daemon) requestLift(wanted bool) error {
	now := d.host.Now()
	if !wanted || now < d.lift.restUntil {
		d.lift.until = min(d.lift.until, now)
		return d.followLift()
	}
	if d.lift.since == 0 {
		d.lift.since = now
		d.Log.Info(`the rates are lifted for some seconds, for "aqmd compare"`)
	}
	d.lift.until = min(now.Add(liftLease), d.lift.since.Add(longestLift))
	return errors.Join(d.setLifted(true), d.followLift())
}

func (d *daemon) setLifted(lifted bool) error {
	if lifted && d.pacer.paused.Load() {
		return nil
	}
	d.pacer.paused.Store(lifted)
	return d.configureDirections()
}

// sampleLoad lifts the rates or puts them back, and then watches the line for a moment.
func (d *daemon) sampleLoad(lift bool) (control.Response, error) {
	d.lock.take()
	before, err := d.moment(new(d.pacer.state()))
	if err == nil {
		err = d.requestLift(lift)
	}
	d.lock.release()
	if err != nil {
		return control.Response{}, err
	}
	time.Sleep(sampleLength)

	d.lock.take()
	defer d.lock.release()
	now, err := d.moment(new(d.pacer.state()))
	if err != nil {
		return control.Response{}, err
	}
	sample := &compare.Sample{Length: now.Time.Sub(before.Time), Lifted: d.lift.since != 0}
	for _, way := range d.directions {
		if way.settings.Rate.Paced() && before.Direction(way.way).Shaping && now.Direction(way.way).Shaping {
			sample.Directions[way.way] = trafficBetween(before, now, way.way)
		}
	}
	if sample.Directions == [2]compare.Traffic{} {
		return control.Response{}, errors.New(`no direction is being shaped to a rate, so there is nothing to compare: see "aqmd status"`)
	}
	return control.Response{Load: sample}, nil
}

func trafficBetween(before, now *snapshot.Snapshot, way packet.Direction) compare.Traffic {
	was, is := before.Direction(way), now.Direction(way)
	sojourn, queue := is.Sojourn.Since(&was.Sojourn), is.PathQueue.Since(&was.PathQueue)
	t := compare.Traffic{
		Rate: is.Rate, Throughput: units.RateOf(is.SentWire-was.SentWire, now.Time.Sub(before.Time)), Bulk: is.Sent.Minus(was.Sent).Bulk(),
		Wait: sojourn.Mean(), Queue: queue.Mean(), QueueKnown: queue.Count() > 0,
	}
	// A speed test's pings are light packets. Without any, the wait of the bulk traffic is an upper bound.
	var all inside.Use
	for _, use := range now.Usage[way].Since(before.Usage[way]) {
		all = all.Plus(use)
	}
	if all.Light > 0 {
		t.Wait = all.LightWaited / time.Duration(all.Light)
	}
	return t
}
