package qdisc

import (
	"testing"
	"time"
)

func pieOf(r *rig) *pie {
	d, _ := r.discipline.(*pie)
	return d
}

func TestPIEUpdates(t *testing.T) {
	control := pieOf(newRig("pie", tenMbit)).control
	for name, c := range map[string]struct {
		before  pieState
		backlog Bytes
		want    float64
	}{
		"an ordinary step":      {pieState{probability: 0.05, delay: 30 * ms, oldDelay: 25 * ms}, 9000, 0.0540625},
		"a step from nothing":   {pieState{delay: 30 * ms, oldDelay: 25 * ms}, 9000, 0.008125 / 2048},
		"a capped step":         {pieState{probability: 0.2, delay: 100 * ms}, 9000, 0.22},
		"beyond 250 ms":         {pieState{probability: 0.2, delay: 300 * ms}, 9000, 0.24},
		"at the ceiling":        {pieState{probability: 0.99, delay: 300 * ms}, 9000, 1},
		"decay on an empty one": {pieState{probability: 0.5}, 0, (0.5 - 0.001875) * 63 / 64},
	} {
		control.update(&c.before, c.backlog)
		near(t, name, c.before.probability, c.want, 1e-12)
	}
	for probability, want := range map[float64]float64{5e-6: 512, 5e-5: 128, 5e-4: 32, 5e-3: 8, 0.05: 2, 0.1: 1} {
		near(t, "the auto-tuning's divisor", 1/pieScale(probability), want, 0)
	}
}

func TestPIEDerandomises(t *testing.T) {
	for _, c := range []struct {
		words string
		size  Bytes
		want  float64
	}{{"pie", 750, 0.0054}, {"pie bytemode", 750, 0.0027}} {
		r := newRig(c.words, tenMbit)
		state := pieState{probability: 0.01, delay: 20 * ms}
		p := r.packet(flow{}, c.size)
		drops := 0.0
		gap := 0
		for range 2_000_000 {
			gap++
			if pieOf(r).control.admits(&state, p, 9000) {
				continue
			}
			if gap < 84 {
				t.Fatalf("two drops only %d packets apart", gap)
			}
			drops++
			gap = 0
		}
		near(t, c.words+": the share dropped", drops/2e6, c.want, c.want/30)
	}
}

// firstDrop offers twice the link's rate, and returns when PIE first drops early.
func firstDrop(r *rig) time.Duration {
	start := r.now
	for r.dropped[Early] == 0 {
		r.fill(flow{}, 2, 1250)
		r.wait(ms)
		r.next()
	}
	return r.now.Sub(start)
}

func TestPIEAllowsABurst(t *testing.T) {
	usual, long := firstDrop(newRig("pie", tenMbit)), firstDrop(newRig("pie max_burst 600ms", tenMbit))
	if usual < 150*ms || usual > 400*ms || long < 600*ms || long > 620*ms {
		t.Errorf("first drops after %v and, with a longer allowance, %v", usual, long)
	}
}

func TestPIEMeasuresTheDrainRate(t *testing.T) {
	r := newRig("pie dq_rate_estimator", tenMbit)
	r.fill(flow{}, 100, 1024)
	for range 16 {
		r.wait(ms / 2)
		r.next()
	}
	near(t, "the first sample", r.reading(DrainRate), 16384/0.0075, 1)
	r.wait(7 * ms)
	near(t, "the delay", r.reading(DelayEstimate), 84*1024/(16384/0.0075), 1e-6)
}

func TestPIEActiveStates(t *testing.T) {
	r := newRig("pie active_states limit 3000", tenMbit)
	if got := firstDrop(r); got < 1150*ms {
		t.Errorf("dropped after %v, before a third of the limit and the allowance", got)
	}
	for r.next() != nil {
		r.wait(ms)
	}
	r.wait(time.Minute)
	r.next()
	if pieOf(r).active {
		t.Error("still active after a minute's rest")
	}
}
