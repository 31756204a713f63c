package history

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"aqmd/internal/quality"
	"aqmd/packet"
)

// device returns a copy, or nil for an account that is no device's.
func (l *Log) device(id accountID) *Device {
	if a := l.accounts.byID[id]; a != nil && !a.isClass() {
		return new(a.Device)
	}
	return nil
}

// Devices returns all that are remembered.
func (l *Log) Devices() (all []Device) {
	for _, id := range l.accounts.ids() {
		if device := l.device(id); device != nil {
			all = append(all, *device)
		}
	}
	return all
}

// usageSince sums the records that end after since, and leaves out those that a wrong clock has dated in the future.
// The sum's start is that of the earliest.
func (l *Log) usageSince(since time.Time) *usage {
	sum := newUsage(span{start: l.now.Unix()})
	for r := range recordsIn(l.records, l.appendPending(nil)) {
		isFuture := !l.now.IsZero() && r.start > l.now.Unix()+day
		if r.kind != usageKind || r.end() <= since.Unix() || isFuture {
			continue
		}
		sum.start = min(sum.start, r.start)
		for id, volume := range r.volumes() {
			sum.add(id, volume)
		}
	}
	return sum
}

// Usage is who has moved how much.
type Usage struct {
	// From is when the first of that traffic passed, to the minute, the hour or the day.
	From time.Time
	// Others is the traffic of the devices that are unknown or forgotten.
	Line, Others Volume
	// Devices has the busiest first.
	Devices []DeviceUse
}

// Usage returns the traffic since a time. It may begin earlier, where only whole hours or days are known.
func (l *Log) Usage(since time.Time) Usage {
	sum := l.usageSince(since)
	u := Usage{From: timeOf(sum.start), Line: sum.volumes[wholeLine], Others: sum.volumes[others]}
	for _, id := range slices.Sorted(maps.Keys(sum.volumes)) {
		if device := l.device(id); device != nil {
			u.Devices = append(u.Devices, DeviceUse{Device: *device, Volume: sum.volumes[id]})
		}
	}
	u.Devices = joinByAddress(u.Devices)
	slices.SortStableFunc(u.Devices, func(a, b DeviceUse) int { return cmp.Compare(b.Volume.Total(), a.Volume.Total()) })
	return u
}

// joinByAddress adds what was counted for a bare address to the device with a MAC that has it, if only one has.
// A new device's MAC can take some seconds to be found, and it would otherwise be listed twice.
func joinByAddress(uses []DeviceUse) []DeviceUse {
	holders := map[packet.Addr][]int{}
	for i, use := range uses {
		if use.ID.MAC == (packet.MAC{}) {
			continue
		}
		for _, address := range use.Addresses {
			holders[address] = append(holders[address], i)
		}
	}
	isJoined := func(use DeviceUse) bool { return use.ID.MAC == (packet.MAC{}) && len(holders[use.ID.Address]) == 1 }
	for _, use := range uses {
		if isJoined(use) {
			holder := &uses[holders[use.ID.Address][0]]
			holder.Volume = holder.Volume.Plus(use.Volume)
		}
	}
	return slices.DeleteFunc(uses, isJoined)
}

// Trouble is a symptom over some time.
type Trouble struct {
	Symptom   quality.Symptom
	Direction packet.Direction
	// Shared is set if it touched all devices. Otherwise Device is nil if there was no room to remember which.
	Shared bool
	Device *Device
	For    time.Duration
	// Delay and Loss are the worst of the minutes or hours in which it showed.
	Delay time.Duration
	Loss  float64
}

// Window is what is known of some time.
type Window struct {
	// Observed is for how much of it aqmd ran, and LineSeen for how much a queue on the line would have shown.
	Observed, LineSeen time.Duration
	// Resolution is a second, or a minute for a time that is over a week ago.
	Resolution time.Duration
	// Timed has the devices whose own network would have shown a queue. Beyond ten minutes ago, it is of the whole minutes or hours.
	Timed []quality.Device
	// Figures is of the whole minutes or hours.
	Figures quality.Figures
	// Troubles is in the order of the symptoms, and then the longest first.
	Troubles []Trouble
}

// Window returns the quality from one time up to another.
func (l *Log) Window(from, to time.Time) Window {
	w := Window{Resolution: time.Second}
	var timed accountSet
	troubles := map[subject]Trouble{}
	for r := range recordsIn(l.records, l.appendPending(nil)) {
		if r.kind != qualityKind || r.end() <= from.Unix() || r.start >= to.Unix() {
			continue
		}
		p := r.period()
		length := func(s slots) time.Duration { return time.Duration(p.within(s, from.Unix(), to.Unix())) * time.Second }
		if length(p.observed) == 0 {
			continue
		}
		w.Observed += length(p.observed)
		w.LineSeen += length(p.lineSeen)
		w.Resolution = max(w.Resolution, time.Duration(p.slotLength())*time.Second)
		w.Figures = w.Figures.Plus(p.figures)
		timedInPeriod := l.timings.within(p, from.Unix(), to.Unix())
		timed.addAll(&timedInPeriod)
		for about, c := range p.troubles {
			if earlier := troubles[about]; length(c.when) > 0 {
				troubles[about] = Trouble{
					Symptom: about.symptom, Direction: about.direction, Shared: about.device == wholeLine, Device: l.device(about.device),
					For: earlier.For + length(c.when), Delay: max(earlier.Delay, c.delay), Loss: max(earlier.Loss, c.loss),
				}
			}
		}
	}
	for _, id := range timed.ids() {
		if device := l.device(id); device != nil {
			w.Timed = append(w.Timed, device.ID)
		}
	}
	inOrder := slices.SortedFunc(maps.Keys(troubles), func(a, b subject) int {
		return cmp.Or(cmp.Compare(a.symptom, b.symptom), cmp.Compare(troubles[b].For, troubles[a].For),
			cmp.Compare(a.direction, b.direction), cmp.Compare(a.device, b.device))
	})
	for _, about := range inOrder {
		w.Troubles = append(w.Troubles, troubles[about])
	}
	return w
}
