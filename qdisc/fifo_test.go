package qdisc

import "testing"

func TestFifoLimits(t *testing.T) {
	for _, c := range []struct {
		words  string
		kept   Packets
		oldest Bytes
		stage  Stage
	}{
		{"pfifo limit 3", 3, 1000, BeforeEnqueue},
		{"pfifo_head_drop limit 3", 3, 1002, AfterDequeue},
		{"bfifo limit 2001", 2, 1000, BeforeEnqueue},
		{"bfifo limit 2000", 1, 1000, BeforeEnqueue},
	} {
		r := newRig(c.words, tenMbit)
		for i := range Bytes(5) {
			r.fill(flow{}, 1, 1000+i)
		}
		if r.Backlog().Packets != c.kept || r.counters.Dropped[c.stage][Overlimit].Packets != 5-c.kept || r.next().Len != c.oldest {
			t.Errorf("%s: wrong packets kept: %+v", c.words, r.Stats(r.now))
		}
	}
}

func TestTBFLatencyBecomesALimitThatFollowsTheRate(t *testing.T) {
	r := newRig("tbf rate 10mbit burst 10kb latency 50ms", tenMbit)
	r.fill(flow{}, 3000, 40)
	near(t, "the backlog", float64(r.Backlog().Bytes), 72740, 39)
	r.SetRate(2 * tenMbit.Rate)
	r.fill(flow{}, 3000, 40)
	near(t, "the backlog at twice the rate", float64(r.Backlog().Bytes), 135240, 39)
}

func TestAFullPacketIsChargedAsInLinux(t *testing.T) {
	if memoryCost(1500) != 2304 || memoryCost(1514) != 2304 || memoryCost(66) != 768 {
		t.Errorf("charges are %d, %d and %d", memoryCost(1500), memoryCost(1514), memoryCost(66))
	}
}
