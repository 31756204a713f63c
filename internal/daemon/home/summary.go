package home

import (
	"maps"
	"slices"
	"time"

	"aqmd/internal/daemon/inside"
	"aqmd/internal/daemon/snapshot"
	"aqmd/internal/history"
	"aqmd/internal/quality"
	"aqmd/internal/quality/meter"
	"aqmd/packet"
	"aqmd/units"
)

const (
	// mostSeries bounds the devices that the metrics name. The rest count under othersName.
	mostSeries = 64
	othersName = "(others)"
	// seriesLife is how long an idle device keeps its series.
	seriesLife = 24 * time.Hour
)

// totals is the counts since the start.
type totals struct {
	loss, callLoss [2]risingCount
	troubled       map[quality.Cause]time.Duration
	series         map[string]*series
}

// risingCount never goes back, as a packet that was given up and then comes would make it. Later losses make up for that.
type risingCount struct {
	shown meter.Count
	lost  int64
}

func (c *risingCount) add(more meter.Count) {
	const mostAhead = 16 // so that the losses to come are not hidden
	c.lost = max(c.lost+more.Lost, c.shown.Lost-mostAhead)
	c.shown = meter.Count{Packets: c.shown.Packets + more.Packets, Lost: max(c.shown.Lost, c.lost)}
}

type series struct {
	volume history.Volume
	used   units.Time
}

func (t *totals) add(s *second, now units.Time, byDevice bool) {
	for _, d := range packet.Directions {
		t.loss[d].add(s.verdict.Loss[d])
		t.callLoss[d].add(s.verdict.Calls[d])
	}
	if t.troubled == nil {
		t.troubled = map[quality.Cause]time.Duration{}
	}
	for _, place := range quality.Places() {
		isThere := func(f quality.Finding) bool { return f.Symptom.Cause() == place && f.Symptom != quality.Capped }
		if slices.ContainsFunc(s.verdict.Findings, isThere) {
			t.troubled[place] += s.length
		}
	}
	if !byDevice {
		t.series = nil
		return
	}
	maps.DeleteFunc(t.series, func(_ string, one *series) bool { return now.Sub(one.used) > seriesLife })
	for _, device := range s.devices {
		t.addToSeries(device.Label(), device.volume(), now)
	}
}

func (t *totals) addToSeries(name string, volume history.Volume, now units.Time) {
	if t.series == nil {
		t.series = map[string]*series{}
	}
	if t.series[name] == nil && len(t.series) >= mostSeries {
		name = othersName
	}
	if t.series[name] == nil {
		t.series[name] = new(series)
	}
	*t.series[name] = series{volume: t.series[name].volume.Plus(volume), used: now}
}

// Activities returns what each device has done in the last seconds.
func (w *Watcher) Activities() map[quality.Device]quality.Activity {
	var length time.Duration
	uses := map[quality.Device][2]inside.Use{}
	delays := map[quality.Device][]time.Duration{}
	for _, s := range w.recent {
		length += s.length
		for id, device := range s.devices {
			uses[id] = [2]inside.Use{uses[id][0].Plus(device.uses[0]), uses[id][1].Plus(device.uses[1])}
		}
		for id, delay := range s.verdict.Inside {
			delays[id] = append(delays[id], delay)
		}
	}
	all := map[quality.Device]quality.Activity{}
	for id, both := range uses {
		const lowerMedian = 0.49
		a := quality.Activity{Inside: units.Percentile(delays[id], lowerMedian), Timed: len(delays[id]) > 0, HeldTo: w.heldTo(id)}
		for d := range both {
			a.Rates[d], a.Waits[d] = units.RateOf(both[d].Sent, length), both[d].MeanWait()
		}
		all[id] = a
	}
	return all
}

// Receptions returns how the calls have reached aqmd in the last seconds.
func (w *Watcher) Receptions() map[snapshot.CallEnds][2]snapshot.Reception {
	all := map[snapshot.CallEnds][2]snapshot.Reception{}
	for _, s := range w.recent {
		for ends, both := range s.calls {
			all[ends] = [2]snapshot.Reception{all[ends][0].Plus(both[0]), all[ends][1].Plus(both[1])}
		}
	}
	return all
}

// Summary lacks what the history knows, and the number of calls.
func (w *Watcher) Summary() *quality.Summary {
	sum := &quality.Summary{Troubled: maps.Clone(w.totals.troubled)}
	for _, d := range packet.Directions {
		sum.Loss[d], sum.CallLoss[d] = w.totals.loss[d].shown, w.totals.callLoss[d].shown
		for _, s := range w.recent {
			sum.Jitter[d] = max(sum.Jitter[d], s.verdict.Jitter[d])
		}
	}
	delays := map[string]time.Duration{}
	for id, a := range w.Activities() {
		if a.Timed {
			sum.Inside, sum.Timed = max(sum.Inside, a.Inside), true
			delays[w.Label(id)] = max(delays[w.Label(id)], a.Inside)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(w.totals.series)) {
		device := quality.DeviceSeries{Name: name, Bytes: w.totals.series[name].volume}
		device.Inside, device.Timed = delays[name]
		sum.Devices = append(sum.Devices, device)
	}
	return sum
}

// Forget takes some devices out of the metrics and the last seconds, or with nil all.
func (w *Watcher) Forget(devices []history.Device) {
	if devices == nil {
		w.totals.series, w.recent = nil, nil
	}
	for i := range devices {
		delete(w.totals.series, devices[i].Label())
		for _, s := range w.recent {
			delete(s.devices, devices[i].ID)
		}
	}
}
