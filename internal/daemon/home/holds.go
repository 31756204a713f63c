package home

import (
	"maps"
	"time"

	"aqmd/internal/daemon/inside"
	"aqmd/internal/quality"
	"aqmd/internal/quality/meter"
	"aqmd/packet"
	"aqmd/units"
)

// holds has one for each device in a class with max_each = "auto", while it has traffic or is held.
type holds struct {
	byDevice map[quality.Device]*quality.Hold
	// uses is the download's, at the step before.
	uses inside.Uses
}

// forgetUncapped has each device without a cap start afresh. One that was left alone thus gets
// a new try, since new settings may have mended what made its cap useless.
func (h *holds) forgetUncapped() {
	maps.DeleteFunc(h.byDevice, func(_ quality.Device, hold *quality.Hold) bool { return hold.Rate() == 0 })
}

// Step takes the download's reports. It is due before each Observe, and each quality.HoldStep while a class holds devices.
// Only then does it need the download's uses. It returns the rates that hosts are to be held to.
func (w *Watcher) Step(now units.Time, clock time.Time, reports []meter.Report, uses inside.Uses) map[packet.Addr]units.Rate {
	delays := w.takeReports(now, clock, reports)
	earlier := w.holds
	w.holds = holds{byDevice: map[quality.Device]*quality.Hold{}, uses: uses}
	if earlier.uses == nil || uses == nil {
		return nil
	}

	sent := w.sentInAutoClasses(uses.Since(earlier.uses))
	for device, hold := range earlier.byDevice {
		if !hold.Idle(now) || sent[device] > 0 {
			w.holds.byDevice[device] = hold
		}
	}
	for device := range sent {
		if w.holds.byDevice[device] == nil {
			w.holds.byDevice[device] = new(quality.Hold)
		}
	}
	anyHeld := false
	for device, hold := range w.holds.byDevice {
		sample := quality.HoldSample{Now: now, Sent: sent[device]}
		// A cap on the download cannot shorten a queue that the device's uploads build.
		if len(w.recent) == 0 || w.recent[len(w.recent)-1].devices[device].heavier() == packet.Download {
			sample.Inside, sample.Timed = delays[device]
		}
		hold.Update(sample)
		anyHeld = anyHeld || hold.Rate() != 0
	}
	if !anyHeld {
		return nil
	}
	return w.caps(uses)
}

func (w *Watcher) sentInAutoClasses(uses inside.Uses) map[quality.Device]units.Bytes {
	classes := w.config.Directions[packet.Download].Qdisc.Classes()
	sent := map[quality.Device]units.Bytes{}
	for address, use := range uses {
		if address != (packet.Addr{}) && int(use.Class) < len(classes) && classes[use.Class].MaxEachByFrame {
			sent[w.directory.deviceOf(address)] += use.Sent
		}
	}
	return sent
}

// caps looks up no address anew, since uses also has all that have long been idle.
func (w *Watcher) caps(uses inside.Uses) map[packet.Addr]units.Rate {
	caps := map[packet.Addr]units.Rate{}
	for address := range uses {
		if rate := w.heldTo(w.directory.entries[address].device); rate != 0 {
			caps[address] = rate
		}
	}
	return caps
}

func (w *Watcher) heldTo(device quality.Device) units.Rate {
	if hold := w.holds.byDevice[device]; hold != nil {
		return hold.Rate()
	}
	return 0
}
