package sched

import (
	"testing"
	"time"

	"aqmd/units"
)

func TestALoopGivesWayWhileItWorksTooMuch(t *testing.T) {
	for _, c := range []struct {
		cores      int
		asleep     float64
		overworked bool
	}{{1, 0.7, false}, {1, 0.5, true}, {2, 0.5, false}, {8, 0.1, true}} {
		var m WorkMeter
		asleep := time.Duration(c.asleep * float64(workWindow))
		if m.Update(units.Time(workWindow/2), 0, c.cores); m.Overworked {
			t.Errorf("%+v: it is overworked before a window has passed", c)
		}
		if m.Update(units.Time(workWindow), asleep, c.cores); m.Overworked != c.overworked {
			t.Errorf("%+v: overworked is %v", c, m.Overworked)
		}
		if m.Update(units.Time(2*workWindow), asleep+workWindow, c.cores); m.Overworked {
			t.Errorf("%+v: it is still overworked after a rest", c)
		}
	}
}
