package sched

import (
	"testing"
	"time"

	"aqmd/units"
)

func TestAJobGivesWayButNotForLong(t *testing.T) {
	for othersRun, want := range map[time.Duration]int{50 * time.Microsecond: 10, 4 * time.Millisecond: 1} {
		var clock units.Time
		yields := 0
		afterStep := GivingWay(func() units.Time { return clock }, func() {
			yields++
			clock = clock.Add(othersRun)
		})
		for range 10 * stepsPerYield {
			afterStep()
		}
		if yields != want {
			t.Errorf("where others run for %v: %d yields, want %d", othersRun, yields, want)
		}
	}
}
