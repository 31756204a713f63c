package quality

import (
	"cmp"
	"slices"
	"time"

	"aqmd/internal/autorate/pathdelay"
	"aqmd/internal/quality/meter"
	"aqmd/packet"
)

// Evidence is what about a second has shown. Its arrays are indexed by packet.Direction.
type Evidence struct {
	Down       bool
	Directions [2]DirectionEvidence
	// Inside has the least of each device's InsideDelays.
	Inside map[Device]InsideDelay
	// Heavier returns the direction in which a device has had more traffic.
	Heavier  func(Device) packet.Direction
	DeviceOf func(packet.Addr) Device
	// Own is what the caller has found by itself.
	Own []Finding
}

// DirectionEvidence is the upload's or the download's part.
type DirectionEvidence struct {
	Reports []meter.Report
	// Incomplete is set if packets have passed aqmd by, and so would seem lost.
	Incomplete bool
	// Wait is the mean in aqmd's queue.
	Wait time.Duration
	// Queue is the mean beyond aqmd, if QueueKnown is set. Lone says that only one remote host showed it.
	Queue            time.Duration
	QueueKnown, Lone bool
	// Contested is set if flows that show no delay compete for the line.
	Contested bool
	// SlowHosts has the queues that some hosts have of their own, by pathdelay.VoterOf.
	SlowHosts map[packet.Addr]time.Duration
}

// Judge follows one line. The zero Judge is ready to use.
type Judge struct {
	losses [2]lossHistory
	// insideLosses is the packets that were lost between the router and each device.
	insideLosses map[insideWay]*insideLoss
}

// Observe takes the next second.
func (j *Judge) Observe(e *Evidence) Verdict {
	v := Verdict{Findings: slices.Clone(e.Own), Inside: map[Device]time.Duration{}}
	if e.Down {
		*j = Judge{}
		v.Findings = append(v.Findings, Finding{Symptom: LineDown})
		return v
	}
	for device, inside := range e.Inside {
		v.Inside[device] = inside.Delay
		if inside.Delay >= SlowInside {
			v.Findings = append(v.Findings, Finding{Symptom: InsideQueue, Direction: e.Heavier(device), Device: device, Delay: inside.Delay})
		}
	}
	for _, d := range packet.Directions {
		v.judgeQueues(e, d)
		j.judgeLoss(&v, e, d)
		v.judgeJitter(e, d)
		// Flows that lose packets trade shares too.
		if own := &e.Directions[d]; own.Contested && !own.QueueKnown && !v.has(LineLoss) {
			v.Findings = append(v.Findings, Finding{Symptom: LineQueue, Direction: d})
		}
	}
	j.judgeInsideLoss(&v, e)
	v.Findings = distinct(v.Findings)
	return v
}

func (v *Verdict) judgeQueues(e *Evidence, d packet.Direction) {
	own := &e.Directions[d]
	v.LineSeen = v.LineSeen || own.QueueKnown
	v.Queue[d], v.Wait[d] = own.Queue, own.Wait
	if own.QueueKnown && own.Queue >= longQueue {
		f := Finding{Symptom: LineQueue, Direction: d, Delay: own.Queue}
		if own.Lone {
			f.Symptom = UnplacedQueue
		}
		v.Findings = append(v.Findings, f)
	}
	if len(own.SlowHosts) == 0 {
		return
	}
	for i := range own.Reports {
		r := &own.Reports[i]
		if queue := own.SlowHosts[pathdelay.VoterOf(r.Remote)]; queue >= longQueue {
			v.Findings = append(v.Findings, Finding{Symptom: FarQueue, Direction: d, Device: e.DeviceOf(r.Device), Delay: queue})
		}
	}
}

func (j *Judge) judgeLoss(v *Verdict, e *Evidence, d packet.Direction) {
	own := &e.Directions[d]
	if own.Incomplete {
		j.losses[d] = nil
		return
	}
	second := map[packet.Addr]meter.Count{}
	for i := range own.Reports {
		r := &own.Reports[i]
		v.Calls[d] = v.Calls[d].Plus(r.Call)
		count := r.TCP
		if d == packet.Download {
			count = count.Plus(r.Call) // what a call's upload lacks was lost inside
		}
		v.Loss[d] = v.Loss[d].Plus(count)
		host := pathdelay.VoterOf(r.Remote)
		second[host] = second[host].Plus(count)
	}
	j.losses[d].add(second)

	found := j.losses[d].judge()
	if found.line > 0 {
		v.Findings = append(v.Findings, Finding{Symptom: LineLoss, Direction: d, Loss: found.line})
	}
	if found.unplaced > 0 {
		v.Findings = append(v.Findings, Finding{Symptom: UnplacedLoss, Direction: d, Loss: found.unplaced})
	}
	for i := range own.Reports {
		r := &own.Reports[i]
		if share := found.far[pathdelay.VoterOf(r.Remote)]; share > 0 {
			v.Findings = append(v.Findings, Finding{Symptom: FarLoss, Direction: d, Device: e.DeviceOf(r.Device), Loss: share})
		}
	}
}

func (v *Verdict) judgeJitter(e *Evidence, d packet.Direction) {
	own := &e.Directions[d]
	symptom := UnplacedJitter
	if d == packet.Upload {
		symptom = InsideJitter
	} else if own.QueueKnown && !own.Lone && own.Queue < longQueue/2 {
		symptom = FarJitter
	}
	for i := range own.Reports {
		r := &own.Reports[i]
		v.Jitter[d] = max(v.Jitter[d], r.Jitter)
		if r.Jitter >= badJitter {
			v.Findings = append(v.Findings, Finding{Symptom: symptom, Direction: d, Device: e.DeviceOf(r.Device), Delay: r.Jitter})
		}
	}
}

// distinct keeps the worst finding of each symptom, direction and device.
func distinct(findings []Finding) []Finding {
	subject := func(a, b Finding) int {
		return cmp.Or(cmp.Compare(a.Symptom, b.Symptom), cmp.Compare(a.Direction, b.Direction),
			slices.Compare(a.Device.MAC[:], b.Device.MAC[:]), slices.Compare(a.Device.Address[:], b.Device.Address[:]))
	}
	slices.SortFunc(findings, func(a, b Finding) int {
		return cmp.Or(subject(a, b), cmp.Compare(b.Delay, a.Delay), cmp.Compare(b.Loss, a.Loss))
	})
	return slices.CompactFunc(findings, func(a, b Finding) bool { return subject(a, b) == 0 })
}
