package qdisc

import (
	"math"
	"testing"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

func redOf(r *rig) *red {
	d, _ := r.discipline.(*red)
	return d
}

func TestREDDerivesAsTCDoes(t *testing.T) {
	for words, want := range map[string]redTuning{
		"red limit 400000 avpkt 1000":  {limit: 400000, min: 33333, max: 100000, burst: 55, weight: 1.0 / 32, packetRate: 1250},
		"red limit 60000 avpkt 1500":   {limit: 60000, min: 5000, max: 15000, burst: 5, weight: 1.0 / 4, packetRate: 1250000.0 / 1500},
		"red limit 4000000 avpkt 1000": {limit: 4000000, min: 333333, max: 1000000, burst: 555, weight: 1.0 / 256, packetRate: 1250},
		"red":                          {limit: 150000, min: 12500, max: 37500, burst: 20, weight: 1.0 / 16, packetRate: 1250},
	} {
		if got := redOf(newRig(words, tenMbit)).tuning; got != want {
			t.Errorf("%s: %+v, want %+v", words, got, want)
		}
	}
}

func TestAutomaticThresholdsFollowTheRate(t *testing.T) {
	r := newRig("red auto", tenMbit)
	for _, c := range []struct {
		rate        Rate
		min, weight float64
	}{{10 * units.Mbit, 5000, 0.0008}, {100 * units.Mbit, 31250, 0.00008}} {
		r.SetRate(c.rate)
		near(t, "min", r.reading(MinThreshold), c.min, 0)
		near(t, "max", r.reading(MaxThreshold), 3*c.min, 0)
		near(t, "the weight", redOf(r).tuning.weight, c.weight, c.weight/1000)
	}
}

// signalShare holds the average still, and returns the share of arrivals that are signalled.
func signalShare(words string, average float64) float64 {
	d := redOf(newRig(words, tenMbit))
	signals := 0.0
	d.average = average
	for range 200_000 {
		if d.decide() != accepted {
			signals++
		}
	}
	return signals / 200_000
}

func TestREDSignalRates(t *testing.T) {
	const words = "red limit 400000 min 30000 max 90000 probability 0.04"
	near(t, "below min", signalShare(words, 29999), 0, 0)
	near(t, "at p_b = 0.02", signalShare(words, 60000), 0.039, 0.001)
	near(t, "at max", signalShare(words, 90000), 1, 0)
	near(t, "gentle, at max", signalShare(words+" gentle", 90000), 2/(1/0.04+1), 0.002)
	near(t, "gentle, at p_b = 0.2", signalShare(words+" gentle", 105000), 2/(1/0.2+1), 0.005)
	near(t, "gentle, at twice max", signalShare(words+" gentle", 180000), 1, 0)
}

func TestREDFlags(t *testing.T) {
	// The fates of: early and capable, early and not, forced and capable, forced and not.
	for flags, want := range map[string]string{
		"": "dddd", "harddrop": "dddd", "ecn": "mdmd", "ecn harddrop": "mddd", "ecn nodrop": "mama", "ecn nodrop harddrop": "madd",
	} {
		got := ""
		for _, average := range []float64{80000, 200000} {
			for _, class := range []packet.TrafficClass{2, 0} {
				r := newRig("red limit 400000 min 30000 max 90000 "+flags, tenMbit)
				d := redOf(r)
				d.average = average
				d.sinceSignal = 1000
				r.fill(flow{class: class}, 1, 1000)
				switch p := r.next(); {
				case p == nil:
					got += "d"
				case p.Marked():
					got += "m"
				default:
					got += "a"
				}
			}
		}
		if got != want {
			t.Errorf("%q: %s, want %s", flags, got, want)
		}
	}
}

func TestREDIdlenessStartsWhenTheLinkFindsItEmpty(t *testing.T) {
	r := newRig("red limit 400000 avpkt 1000", tenMbit)
	r.fill(flow{}, 1, 1000)
	redOf(r).average = 20000
	r.next()
	r.wait(time.Second)
	near(t, "the average before the link asks", r.reading(AverageQueue), 20000, 0)
	r.next()
	r.wait(17500 * time.Microsecond)
	near(t, "the average after one half-life", r.reading(AverageQueue), 10000, 50)
}

func TestMaxPStepsAndBounds(t *testing.T) {
	r := newRig("red limit 400000 min 30000 max 90000 adaptive", tenMbit)
	r.fill(flow{}, 1, 1000)
	redOf(r).average = 66001
	r.wait(adaptEvery)
	near(t, "max_p after a step up", r.reading(MaxProbability), 0.025, 1e-9)
	r.wait(1000 * time.Hour)
	near(t, "max_p at its ceiling", r.reading(MaxProbability), 0.505, 0.005)
	high := r.reading(MaxProbability)
	redOf(r).average = 53999
	r.wait(adaptEvery)
	near(t, "max_p after a step down", r.reading(MaxProbability), 0.9*high, 1e-9)
	r.wait(1000 * time.Hour)
	near(t, "max_p at its floor", r.reading(MaxProbability), 0.0095, 0.0005)
}

func TestAdaptiveREDReachesItsBandFromBothSides(t *testing.T) {
	// meanAverage offers 110% of the link for a minute, and gives the mean of the last ten seconds.
	meanAverage := func(words string) (mean float64) {
		r := newRig("red limit 400000 min 30000 max 90000 avpkt 1000 burst 55 "+words, tenMbit)
		const slots, measured = 75_000, 12_500
		for slot := range slots {
			r.fill(flow{}, 1+int(math.Floor(float64(slot%10)/9)), 1000)
			r.wait(800 * time.Microsecond)
			r.pool.Release(r.next())
			if slot >= slots-measured {
				mean += redOf(r).average / measured
			}
		}
		return mean
	}
	const low, high = 54000, 66000
	if above, below := meanAverage("probability 0.02"), meanAverage("probability 0.5"); above <= high || below >= low {
		t.Errorf("without adaptation the averages %.0f and %.0f should lie either side of the band", above, below)
	}
	near(t, "the average from above", meanAverage("probability 0.02 adaptive"), (low+high)/2, (high-low)/2)
	near(t, "the average from below", meanAverage("probability 0.5 adaptive"), (low+high)/2, (high-low)/2)
}
