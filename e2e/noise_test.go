package e2e

import (
	"strings"
	"testing"
	"time"

	"aqmd/internal/lab"
)

func stolen(t *testing.T) time.Duration {
	t.Helper()
	d, err := lab.Stolen()
	check(t, err)
	return d
}

// figures is the outcome of one measurement.
type figures struct {
	lines  []string
	missed bool
}

// expect records a figure, and whether it met its mark.
func (f *figures) expect(met bool, figure string) {
	if !met {
		f.missed, figure = true, "MISSED: "+figure
	}
	f.lines = append(f.lines, figure)
}

// measure runs a measurement in real time. One that misses a mark while a
// hypervisor was stopping the machine says little about aqmd, and is repeated:
// a few times, or for some minutes if much was stolen. A miss on a quiet machine
// fails at once. The marks are the same each time.
func measure(t *testing.T, measurement func(*figures)) {
	t.Helper()
	const fairAttempts, patience = 4, 10 * time.Minute
	for fair, first := 0, time.Now(); ; {
		var f figures
		before, start := stolen(t), time.Now()
		measurement(&f)
		lost := stolen(t) - before
		t.Logf("%s (%v stolen)", strings.Join(f.lines, "; "), lost)
		if !f.missed {
			return
		}
		if lost < time.Since(start)/100 {
			fair++
		}
		if lost == 0 || fair == fairAttempts || time.Since(first) > patience {
			t.Fatal("the marks were missed")
		}
	}
}
