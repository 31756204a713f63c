package health

import (
	"testing"
	"time"

	"aqmd/qdisc"
	"aqmd/units"
)

func TestDiagnosis(t *testing.T) {
	healthy := Interval{
		Length: time.Second, Rate: 45 * units.Mbit, Interface: 2_510_000, Own: qdisc.Tally{Packets: 1650, Bytes: 2_500_000},
		Carried: 2_500_000, Busy: 100 * time.Millisecond, PathQueue: 2 * time.Millisecond,
	}
	for name, c := range map[string]struct {
		change func(*Interval)
		want   string
	}{
		"bloat": {func(i *Interval) { i.PathQueue = 300 * time.Millisecond }, "upload is set to 45 Mbit/s, but the line queues at about 20 Mbit/s: try 19mbit"},
		"bloat that one host shows": {func(i *Interval) { i.PathQueue, i.OneRemoteHost = time.Second, true },
			"upload is set to 45 Mbit/s, but the line queues at about 20 Mbit/s: try 19mbit (only one remote host shows this, so check first that it is not just a slow one)"},
		"flows that trade shares": {func(i *Interval) { i.PathQueue, i.Shift = 0, 0.05 },
			"upload is set to 45 Mbit/s, but its flows compete for something else, probably the line, at about 20 Mbit/s: try 19mbit"},
		"one device's flows": {func(i *Interval) { i.PathQueue, i.Shift, i.OneDevice = 0, 0.05, true },
			"upload is set to 45 Mbit/s, but one device's flows compete at about 20 Mbit/s: that may be its Wi-Fi or cable and not the line, so see what a second device adds"},
		"steady streams":               {func(i *Interval) { i.PathQueue, i.Shift = 0, 0.002 }, ""},
		"videos that take turns":       {func(i *Interval) { i.PathQueue, i.Shift, i.LongestPause = 0, 0.3, 200*time.Millisecond }, ""},
		"flows that share aqmd's rate": {func(i *Interval) { i.PathQueue, i.Shift, i.Rate = 0, 0.05, 20*units.Mbit }, ""},
		"blind":                        {func(i *Interval) { i.Blind = "probes are off" }, "the upload's rate is auto, but probes are off"},
		"bypass": {func(i *Interval) { i.Interface *= 2 },
			"about 20 Mbit/s of the upload goes around aqmd: turn off flow offload, and look for tc or XDP programs that run before it"},
		"busy": {func(i *Interval) { i.Busy = i.Length },
			"the CPU cannot keep up with the upload, at about 20 Mbit/s: set a lower rate, keep offloads on, or give aqmd a core that is less busy"},
		"starved": {func(i *Interval) { i.Stalled = i.Length / 2 }, "the upload's packet loop often waits for the CPU, and its packets with it: " +
			"set realtime = true, lift any CPU quota, or give aqmd a core that is less busy"},
		"one late turn":            {func(i *Interval) { i.Stalled = 50 * time.Millisecond }, ""},
		"exempt traffic":           {func(i *Interval) { i.Interface, i.Exempt = 2*i.Interface, i.Own }, ""},
		"a few light packets late": {func(i *Interval) { i.LateLight = 0.1 }, ""},
		"light flows that wait": {func(i *Interval) { i.LateLight = 0.8 }, `the upload's queue is overloaded, and light flows wait in it: ` +
			`"aqmd status" names the host that fills it; limit that host's connections, or keep it apart with the default qdisc or a class`},
		"a call that loses a packet now and then": {func(i *Interval) { i.HarmedCall = 0.003 }, ""},
		"a call that does not go first": {func(i *Interval) { i.HarmedCall = 0.1 },
			"aqmd drops or delays the upload of a call, since calls do not go first, as with a qdisc of your own: set calls_first = true"},
		"busy at the full rate":        {func(i *Interval) { i.Busy, i.Rate = i.Length, 20*units.Mbit }, ""},
		"acknowledgements in a queue":  {func(i *Interval) { i.PathQueue, i.Own.Packets = time.Second, 40_000 }, ""},
		"an automatic rate on its way": {func(i *Interval) { i.PathQueue, i.Adjusting = time.Second, true }, ""},
		"a card that counts padding":   {func(i *Interval) { i.Own.Packets, i.Interface = 46_000, 3_300_000 }, ""},
	} {
		var m Monitor
		sick := healthy
		c.change(&sick)
		for _, i := range []Interval{sick, sick, healthy, healthy, healthy, healthy, healthy, healthy} {
			m.Observe(i)
			if m.Problems() != nil {
				t.Errorf("%s: two seconds of it raised %v", name, m.Problems())
			}
		}
		got, ended := "", 0
		for range 10 {
			began, _ := m.Observe(sick)
			for _, p := range began {
				got += p.Text
			}
		}
		for range 5 {
			_, over := m.Observe(healthy)
			ended += len(over)
		}
		if got != c.want || m.Problems() != nil || (ended == 1) != (c.want != "") {
			t.Errorf("%s: said %q, ended %d times, and left %v", name, got, ended, m.Problems())
		}
	}
}
