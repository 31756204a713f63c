package home

import (
	"slices"
	"time"

	"aqmd/internal/daemon/inside"
	"aqmd/internal/daemon/snapshot"
	"aqmd/internal/health"
	"aqmd/internal/quality"
	"aqmd/packet"
	"aqmd/units"
)

const (
	// leastHarmed packets of a second, and lateShare of a device's light ones, are more than chance.
	leastHarmed = 2
	lateShare   = 0.1
	// longWait is a queue that everyone in it notices, where no discipline keeps light flows out of it.
	longWait = 100 * time.Millisecond
	// From cappedShare of a cap, it is the cap that limits the traffic.
	cappedShare = 0.85
)

func has(d *snapshot.Direction, kinds ...health.ProblemKind) bool {
	return slices.ContainsFunc(d.Problems, func(p health.Problem) bool { return slices.Contains(kinds, p.Kind) })
}

// hasMissedPackets reports whether some have passed aqmd by or were lost on its detour, and so would seem lost beyond it.
func hasMissedPackets(was, is *snapshot.Direction) bool {
	faltered := is.RingDrops != was.RingDrops || is.Hangs != was.Hangs || is.WriteErrors != was.WriteErrors
	return faltered || !was.Shaping || !is.Shaping || has(is, health.Bypassed, health.LosingPackets)
}

// ownFindings returns the trouble that aqmd itself has caused.
func (w *Watcher) ownFindings(s *second, in *Interval) (findings []quality.Finding) {
	for _, d := range packet.Directions {
		is := in.Now.Direction(d)
		if has(is, health.CPUBound, health.LosingPackets) {
			findings = append(findings, quality.Finding{Symptom: quality.ShaperFault, Direction: d})
		}
		for _, call := range in.Now.Calls[d].Since(in.Before.Calls[d]) {
			if call.Late+call.Dropped >= leastHarmed && call.Harmed() >= health.NoticeableHarm {
				findings = append(findings, quality.Finding{Symptom: quality.Squeezed, Direction: d, Device: w.directory.deviceOf(call.Inside.Addr), Loss: call.Harmed()})
			}
		}
		managed := w.config.Directions[d].Qdisc.Managed()
		for id, device := range s.devices {
			use := &device.uses[d]
			if lightIsLate(use) || !managed && use.MeanWait() >= longWait {
				findings = append(findings, quality.Finding{Symptom: quality.Squeezed, Direction: d, Device: id, Delay: use.MeanWait()})
			}
			if isCapped(use, in.Before.Direction(d), is, s.length) {
				findings = append(findings, quality.Finding{Symptom: quality.Capped, Direction: d, Device: id})
			}
		}
	}
	return findings
}

func lightIsLate(use *inside.Use) bool {
	return use.LateLight >= leastHarmed && float64(use.LateLight) >= lateShare*float64(use.Light)
}

func isCapped(use *inside.Use, was, is *snapshot.Direction, length time.Duration) bool {
	if use.Sent == 0 || int(use.Class) >= len(is.Classes) {
		return false
	}
	class := &is.Classes[use.Class]
	reaches := func(sent units.Bytes, limit units.Rate) bool {
		return limit.Paced() && units.RateOf(sent, length) >= limit.Scale(cappedShare)
	}
	return reaches(use.Sent, class.MaxEach) || reaches(sentSince(was, class), class.Max)
}
