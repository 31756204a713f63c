package qdisc

import (
	"testing"

	"aqmd/packet"
)

const classicECN, scalableECN = packet.TrafficClass(packet.ECT0), packet.TrafficClass(packet.ECT1)

func dualOf(r *rig) *dualPI2 {
	d, _ := r.discipline.(*dualPI2)
	return d
}

func TestDualPI2Coupling(t *testing.T) {
	for _, c := range []struct {
		p               float64
		class           packet.TrafficClass
		dropped, marked float64
	}{
		{0.2, 0, 0.04, 0}, {0.2, classicECN, 0, 0.04}, {0.2, scalableECN, 0, 0.4},
		{0.6, classicECN, 0.36, 0}, {0.6, scalableECN, 0.36, 0.64},
	} {
		r := newRig("dualpi2", tenMbit)
		r.fill(flow{}, 3, 1500)
		dualOf(r).probability = c.p
		var dropped, marked float64
		for range 50_000 {
			p := r.packet(flow{class: c.class}, 100)
			dropped += oneIf(!dualOf(r).survives(p, c.class == scalableECN)) / 50_000
			marked += oneIf(p.Marked()) / 50_000
			r.pool.Release(p)
		}
		near(t, "the share dropped", dropped, c.dropped, 0.008)
		near(t, "the share marked", marked, c.marked, 0.008)
	}
}

func TestDualPI2Updates(t *testing.T) {
	r := newRig("dualpi2", tenMbit)
	r.fill(flow{}, 1, 1500)
	r.wait(16 * ms)
	near(t, "p after one update", r.reading(DropProbability), 41.0/256*0.001+819.0/256*0.016, 1e-9)
	r.wait(10_000 * ms)
	near(t, "p at its ceiling", r.reading(DropProbability), 1, 0)
	r.next()
	r.wait(1e9 * ms)
	near(t, "p after a long rest", r.reading(DropProbability), 0, 0)
}

func TestDualPI2StepAndScheduler(t *testing.T) {
	for words, want := range map[string][3]bool{
		"dualpi2": {false, true, true}, "dualpi2 min_qlen_step 2": {false, false, true}, "dualpi2 step_thresh 1p": {true, false, false},
	} {
		r := newRig(words, tenMbit)
		r.fill(flow{class: scalableECN}, 3, 100)
		for i := range want {
			r.wait(ms)
			if r.next().Marked() != want[i] {
				t.Errorf("%s: packet %d's mark is not %v", words, i, want[i])
			}
		}
	}
	got := newRig("dualpi2 target 1s classic_protection 20", tenMbit).share(flow{port: 1, class: classicECN}, flow{port: 2, class: scalableECN})
	near(t, "the classic queue's Mbit/s", got[0], 2, 0.02)
}
