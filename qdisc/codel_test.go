package qdisc

import (
	"testing"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

func TestCodelInverseRootIsLinuxs(t *testing.T) {
	want := map[uint32]uint16{2: 32769, 3: 36864, 4: 31968, 5: 28935, 6: 26481, 8: 23037, 16: 16360, 100: 6553}
	s := codelState{count: 1, invSqrt: 0xffff}
	for s.count < 100 {
		s.count++
		s.refine()
		if r, listed := want[s.count]; listed && s.invSqrt != r {
			t.Errorf("at count %d: %d, want %d", s.count, s.invSqrt, r)
		}
	}
	s.count = 10
	s.refine()
	control := codelControl{codelParams: defaultCodelParams()}
	near(t, "the gap on re-entry at 10, in ms", units.Milliseconds(control.gap(&s).duration()), 14.5, 0.05)
}

func TestCodelSignalsOnSchedule(t *testing.T) {
	for _, c := range []struct {
		words string
		class packet.TrafficClass
		marks bool
	}{{"codel", 2, false}, {"codel ecn", 0, false}, {"codel ecn", 2, true}} {
		r := newRig(c.words, tenMbit)
		r.fill(flow{class: c.class}, 1000, 1000)
		start := r.now
		var signals []time.Duration
		for len(signals) < 4 {
			r.wait(ms / 2)
			before := r.dropped[Sojourn]
			if marked := r.next().Marked(); marked && c.marks || r.dropped[Sojourn] > before && !c.marks {
				signals = append(signals, r.now.Sub(start))
			}
		}
		for i, want := range []float64{105, 205, 255, 311.25} {
			near(t, c.words+": a signal's time in ms", units.Milliseconds(signals[i]), want+0.5, 0.6)
		}
	}
}

func TestCodelSparesTheLastMTU(t *testing.T) {
	r := newRig("codel", tenMbit)
	r.fill(flow{}, 1, 1500)
	for range 100 {
		r.fill(flow{}, 1, 1500)
		r.wait(50 * ms)
		r.next()
	}
	if len(r.dropped) > 0 {
		t.Errorf("dropped %v from a queue of two packets", r.dropped)
	}
}

func TestCEThresholdMarksAndNeverDrops(t *testing.T) {
	r := newRig("codel noecn ce_threshold 2ms", tenMbit)
	r.fill(flow{class: 1}, 2, 100)
	r.fill(flow{}, 1, 100)
	r.wait(ms)
	early := r.next()
	r.wait(2 * ms)
	if late, incapable := r.next(), r.next(); early.Marked() || late.TrafficClass().ECN() != packet.CE || incapable.Marked() {
		t.Error("only the late, capable packet should be marked")
	}
}
