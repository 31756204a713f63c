package quality

import (
	"cmp"
	"time"

	"aqmd/internal/quality/meter"
	"aqmd/packet"
	"aqmd/units"
)

// leastSamples of one connection show that its delay stands. One alone may be the first of a burst.
const leastSamples = 2

// InsideDelay is how long a device's packets have at least queued between it and the router.
type InsideDelay struct {
	Delay time.Duration
	// At is when that was measured.
	At units.Time
}

// insideBounds gathers the connections of one device.
type insideBounds struct {
	// standing is the longest delay that one connection has kept to, and glimpsed the longest that any has shown.
	standing, glimpsed meter.Timing
	// atMost is the quickest round trip of any connection. A queue that all of them share is no longer.
	atMost time.Duration
}

// InsideDelays returns the delay of each device for which the download's reports show one, or show that there is none.
func InsideDelays(reports []meter.Report, deviceOf func(packet.Addr) Device) map[Device]InsideDelay {
	bounds := map[Device]*insideBounds{}
	for i := range reports {
		for _, timing := range reports[i].Inside {
			if timing.Samples == 0 {
				continue
			}
			device := deviceOf(reports[i].Device)
			if bounds[device] == nil {
				bounds[device] = &insideBounds{atMost: timing.AtMost}
			}
			bounds[device].add(timing)
		}
	}
	delays := map[Device]InsideDelay{}
	for device, b := range bounds {
		switch {
		case b.atMost < SlowInside:
			delays[device] = InsideDelay{Delay: min(b.glimpsed.AtLeast, b.atMost), At: b.glimpsed.At}
		case b.standing.AtLeast >= b.atMost/2:
			delays[device] = InsideDelay{Delay: min(b.standing.AtLeast, b.atMost), At: b.standing.At}
		}
	}
	return delays
}

func (b *insideBounds) add(timing meter.Timing) {
	b.atMost = min(b.atMost, timing.AtMost)
	if timing.AtLeast >= b.glimpsed.AtLeast {
		b.glimpsed = timing
	}
	if timing.Samples >= leastSamples && timing.AtLeast >= b.standing.AtLeast {
		b.standing = timing
	}
}

// insideWay is one direction of one device's TCP, or of its calls.
type insideWay struct {
	device    Device
	direction packet.Direction
	ofCalls   bool
}

// insideLoss is its last seconds.
type insideLoss struct {
	history lossHistory
	second  meter.Count
}

// isLossy asks more of TCP, which also repeats data that was only late, or whose acknowledgement was lost.
func (w insideWay) isLossy(h hostLoss) bool {
	const leastTCPLost = 8
	if w.ofCalls {
		return h.isLossy() && h.recent && h.Share() >= plainLoss
	}
	return h.isLossy() && h.recent && h.Share() >= 2*plainLoss && h.Lost >= leastTCPLost && h.seconds > leastSeconds
}

// judgeInsideLoss finds the devices that lose packets on the way to the router or from it.
func (j *Judge) judgeInsideLoss(v *Verdict, e *Evidence) {
	earlier := j.insideLosses
	j.insideLosses = map[insideWay]*insideLoss{}
	add := func(way insideWay, count meter.Count) {
		if count.Packets > 0 && way.device != Router {
			l := cmp.Or(j.insideLosses[way], earlier[way], new(insideLoss))
			l.second = l.second.Plus(count)
			j.insideLosses[way] = l
		}
	}
	for _, d := range packet.Directions {
		if e.Directions[d].Incomplete {
			continue
		}
		for _, r := range e.Directions[d].Reports {
			// A connection that loses packets beyond aqmd also repeats some in vain.
			r.InsideTCP.Lost -= min(max(r.TCP.Lost, 0), max(r.InsideTCP.Lost, 0))
			add(insideWay{device: e.DeviceOf(r.Device), direction: d}, r.InsideTCP)
			if d == packet.Upload {
				add(insideWay{device: e.DeviceOf(r.Device), direction: d, ofCalls: true}, r.Call)
			}
		}
	}
	for way, l := range j.insideLosses {
		l.history.add(map[packet.Addr]meter.Count{{}: l.second})
		l.second = meter.Count{}
		if h := l.history.byHost()[packet.Addr{}]; way.isLossy(h) {
			v.Findings = append(v.Findings, Finding{Symptom: InsideLoss, Direction: way.direction, Device: way.device, Loss: h.Share()})
		}
	}
}
