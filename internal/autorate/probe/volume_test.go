package probe

import (
	"math"
	"testing"
	"time"

	"aqmd/units"
)

func TestAVolumeDecaysExponentially(t *testing.T) {
	for _, gap := range []time.Duration{62 * time.Microsecond, 3 * time.Millisecond, bulkSpan} {
		var v Volume
		var want float64
		var now units.Time
		for range 5000 {
			now = now.Add(gap)
			v.Add(1500, now)
			want = want*math.Exp(-gap.Seconds()/bulkSpan.Seconds()) + 1500
		}
		if got := v.Recent(now.Add(bulkSpan)); math.Abs(got*math.E/want-1) > 0.01 {
			t.Errorf("packets %v apart leave %.0f bytes, want %.0f", gap, got, want/math.E)
		}
		if got := v.Recent(now.Add(time.Hour)); got != 0 {
			t.Errorf("%.0f bytes are left after an hour", got)
		}
	}
}
