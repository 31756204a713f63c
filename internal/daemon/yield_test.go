package daemon

import (
	"testing"
	"time"

	"aqmd/internal/detour"
	"aqmd/units"
)

func TestReadingSamplesGivesWayButNotForLong(t *testing.T) {
	const samples = 10 * samplesPerYield
	for othersRun, want := range map[time.Duration]int{50 * time.Microsecond: 10, 4 * time.Millisecond: 1} {
		var clock units.Time
		taken, yields := 0, 0
		take := yielding(func(detour.Sample) { taken++ }, func() units.Time { return clock }, func() {
			yields++
			clock = clock.Add(othersRun)
		})
		for range samples {
			take(detour.Sample{})
		}
		if taken != samples || yields != want {
			t.Errorf("where others run for %v: %d samples were taken with %d yields, want %d with %d", othersRun, taken, yields, samples, want)
		}
	}
}
