package probe

import (
	"math"
	"time"

	"aqmd/units"
)

// A volume decays in ticks of about a millisecond, and in integers. Each sample adds to
// several volumes, and a router without floats takes thousands of instructions for an exponential.
const (
	tickShift = 20
	// A factor of 1 << factorShift keeps all.
	factorShift = 24
)

// remaining has the factor that is left after each number of ticks. After eight times bulkSpan, nothing is.
var remaining = func() (factors [8 * bulkSpan >> tickShift]int32) {
	oneTick := int64(math.Round(math.Exp(-float64(1<<tickShift)/float64(bulkSpan)) * (1 << factorShift)))
	factors[0] = 1 << factorShift
	for i := 1; i < len(factors); i++ {
		factors[i] = int32(int64(factors[i-1]) * oneTick >> factorShift)
	}
	return factors
}()

// Volume is the bytes of recent large packets, of which older ones count less.
type Volume struct {
	bytes units.Bytes
	// at is when the latest one passed, and began when the first did after a pause.
	at, began units.Time
}

// Add counts a packet, if it is large.
func (v *Volume) Add(size units.Bytes, now units.Time) {
	if size < LargePacket {
		return
	}
	if v.Idle(now) {
		v.began = now
	}
	v.bytes = v.decayed(now) + size
	v.at = now
}

// Idle reports whether its packets have paused.
func (v *Volume) Idle(now units.Time) bool { return now.Sub(v.at) > 2*bulkSpan }

// Lasted returns how long its packets have come without a pause.
func (v *Volume) Lasted() time.Duration { return v.at.Sub(v.began) }

// Recent returns the bytes, as they count now.
func (v *Volume) Recent(now units.Time) float64 { return float64(v.decayed(now)) }

func (v *Volume) decayed(now units.Time) units.Bytes {
	ticks := max(now>>tickShift-v.at>>tickShift, 0)
	if ticks >= units.Time(len(remaining)) {
		return 0
	}
	return v.bytes * units.Bytes(remaining[ticks]) >> factorShift
}

// Bulk reports whether enough is passing at this moment to fill a line.
func (v *Volume) Bulk(now units.Time) bool {
	return now.Sub(v.at) < bulkSpan && v.decayed(now) >= bulkBytes
}
