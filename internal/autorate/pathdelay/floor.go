package pathdelay

import (
	"time"

	"aqmd/units"
)

// smallQueue is more than the jitter of a healthy line. A floor never creeps up under a longer delay,
// or a queue that stands for minutes would become part of the path.
const smallQueue = 15 * time.Millisecond

// drift is how fast a floor may creep up, as the divisor of the time that has passed.
type drift time.Duration

const (
	// routeDrift, 200 parts in a million, takes in a slightly longer route within a minute.
	routeDrift drift = 5000
	// clockDrift, 1000 parts in a million, is twice what NTP may slew a clock by.
	clockDrift drift = 1000
)

// floor is the least of a series of delays: the path's own, without a queue.
type floor struct {
	value time.Duration
	// lastRise is how far the latest delay lay above the floor, and at when that was. at is 0 before the first.
	lastRise time.Duration
	at       units.Time
}

// floorAtMost starts a floor with a first delay that may have met a queue.
func floorAtMost(most, delay time.Duration, now units.Time) floor {
	value := min(most, delay)
	return floor{value: value, lastRise: delay - value, at: now}
}

// rise takes a delay, and returns how far it lies above the floor.
func (f *floor) rise(delay time.Duration, now units.Time, creep drift, line *line) time.Duration {
	if f.at == 0 {
		f.value = delay
	} else {
		f.value += f.lift(delay, now, creep, line)
	}
	f.value = min(f.value, delay)
	f.at = now
	f.lastRise = delay - f.value
	return f.lastRise
}

// lift returns how much of a delay's rise is no queue's.
func (f *floor) lift(delay time.Duration, now units.Time, creep drift, line *line) (lift time.Duration) {
	// Without bulk traffic there can be no standing queue either.
	if f.lastRise < smallQueue || !line.loaded {
		lift = now.Sub(f.at) / time.Duration(creep)
	}
	step := max(min(delay-f.value-lift-f.lastRise, line.excuse(f.at, now)), 0)
	if step > shortestSilence && f.lastRise < smallQueue {
		step += f.lastRise // that queue shortened the gap, and has drained in it
	}
	return lift + step
}

// shift moves the floor up, or with a negative time down.
func (f *floor) shift(by time.Duration) {
	f.value += by
	f.lastRise -= by
}
