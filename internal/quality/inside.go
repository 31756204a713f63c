package quality

import (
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
