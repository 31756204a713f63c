package shaper

import (
	"testing"
	"time"

	"pgregory.net/rapid"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

const ms = time.Millisecond

func settings(words string, rate qdisc.Rate) Settings {
	spec, err := qdisc.Parse(words)
	if err != nil {
		panic(err)
	}
	return Settings{Line: qdisc.Line{Rate: rate, MTU: 1500}, Qdisc: spec, IdleCredit: ms / 2}
}

type linkRig struct {
	*Link
	pool   *packet.Pool
	header []byte
	now    Time
}

func newLinkRig(s Settings) *linkRig {
	r := &linkRig{pool: packettest.NewPool(), header: packettest.Frame{Link: packet.RawIP}.Bytes()}
	r.Link = NewLink(s, packettest.Random(1), func(p *packet.Packet, _ qdisc.Reason) { r.pool.Release(p) }, 0)
	return r
}

func (r *linkRig) fill(count int) {
	for range count {
		r.Arrive(r.pool.Captured(packet.RawIP, r.header, 1500), r.now)
	}
}

// after moves the clock, and returns how many packets then leave.
func (r *linkRig) after(d time.Duration) (sent int) {
	r.now = r.now.Add(d)
	for p := r.Depart(r.now); p != nil; p = r.Depart(r.now) {
		r.pool.Release(p)
		sent++
	}
	return sent
}

func TestLatenessLosesNoTokens(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rate := qdisc.Rate(rapid.Int64Range(1e5, 4e7).Draw(t, "rate"))
		s := settings("pfifo limit 10000", rate)
		s.IdleCredit = 0
		r := newLinkRig(s)
		r.fill(5000)
		sent := r.after(0)
		for r.now < Time(time.Second) {
			sent += r.after(time.Duration(rapid.Int64Range(1e6, 1e8).Draw(t, "lateness")))
		}
		if want := int(rate.BytesIn(r.now.Sub(0))/1500) + 1; sent < want-1 || sent > want {
			t.Fatalf("%d packets left, want %d", sent, want)
		}
	})
}

func TestIdlenessEarnsLittle(t *testing.T) {
	for rate, want := range map[qdisc.Rate]int{2 * units.Mbit: 1, 100 * units.Mbit: 5, units.Gbit: 42} {
		r := newLinkRig(settings("pfifo", rate))
		r.after(time.Hour)
		r.fill(500)
		if got := r.after(0); got != want {
			t.Errorf("at %v a burst of %d packets, want %d", rate, got, want)
		}
	}
}

func TestAHangBeyondTheLeaseIsNotMadeUp(t *testing.T) {
	r := newLinkRig(settings("pfifo", 12*units.Mbit))
	r.fill(1000)
	r.after(0)
	if got := r.after(time.Minute); got != 251 {
		t.Errorf("%d packets left at once, want one lease's worth", got)
	}
}

func TestTBFBurstAndPeakRate(t *testing.T) {
	r := newLinkRig(settings("tbf burst 15000 limit 1m", 12*units.Mbit))
	r.fill(100)
	if burst, later := r.after(0), r.after(10*ms); burst != 10 || later != 10 {
		t.Errorf("a burst of %d and then %d, want 10 and 10", burst, later)
	}
	r = newLinkRig(settings("tbf rate 12mbit burst 15000 limit 1m peakrate 24mbit mtu 1500", 12*units.Mbit))
	r.fill(100)
	if first, atPeak, steady := r.after(0), r.after(9*ms), r.after(20*ms); first != 1 || atPeak != 18 || steady != 20 {
		t.Errorf("%d, %d and %d packets, want 1, 18 and 20", first, atPeak, steady)
	}
}

func TestANewRateAppliesAtOnce(t *testing.T) {
	r := newLinkRig(settings("pfifo", 12*units.Kbit))
	r.fill(100)
	r.after(0)
	r.SetRate(12*units.Mbit, r.now)
	if got := r.after(10 * ms); got != 10 {
		t.Errorf("%d packets in 10 ms, want 10", got)
	}
}

func TestWireSizes(t *testing.T) {
	for _, c := range []struct {
		words    string
		ip, want qdisc.Bytes
	}{
		{"atm overhead 10", 28, 53}, {"atm overhead 10", 40, 106}, {"atm overhead 10", 1478, 1643},
		{"overhead 38 mpu 84", 21, 84}, {"overhead 38 mpu 84", 1492, 1530},
		{"ethernet", 1500, 1538}, {"pppoe-llcsnap", 1500, 1749}, {"pppoe-ptm", 1500, 1554}, {"docsis", 28, 64},
	} {
		framing, err := qdisc.ParseFraming(c.words)
		if err != nil {
			t.Fatal(err)
		}
		// One IP packet costs the same however it is wrapped.
		for _, f := range []packettest.Frame{{Link: packet.RawIP}, {}, {VLANs: 2, PPPoE: true}} {
			f.Payload = make([]byte, max(c.ip-28, 0))
			frame := f.Bytes()
			frame = frame[:len(frame)-int(max(28-c.ip, 0))]
			p := packettest.Take(packettest.NewPool(), f.Link, false, frame)[0]
			if got := wireSize(&framing, p); got != c.want {
				t.Errorf("%s: %d bytes of IP in a frame of %d cost %d, want %d", c.words, c.ip, p.Len, got, c.want)
			}
			if got := wireSize(new(qdisc.Framing), p); got != qdisc.Bytes(len(frame)) {
				t.Errorf("without framing a frame of %d costs %d", len(frame), got)
			}
		}
	}
}

func TestAFloodNeverStopsAnIngressLink(t *testing.T) {
	for guaranteed, want := range map[qdisc.Rate]int{0: 6667, 9 * units.Mbit: 9167} {
		s := settings("cake ingress memlimit 1mb", 12*units.Mbit)
		if guaranteed != 0 {
			absent := qdisc.Match{DSCPs: []packet.DSCP{46}}
			s.Qdisc = s.Qdisc.WithClasses([]qdisc.Class{{Name: "calls", Match: absent, Min: guaranteed, Qdisc: s.Qdisc}})
		}
		r := newLinkRig(s)
		r.fill(2)
		for range 30_000 { // a long busy spell, without drops
			r.fill(r.after(ms))
		}
		sent, pause := 0, 0
		for range 10_000 {
			r.fill(4)
			left := r.after(ms)
			sent += left
			pause++
			if left > 0 {
				pause = 0
			} else if pause > 4 {
				t.Fatalf("nothing left for %d ms", pause)
			}
		}
		if sent < want || sent > want+100 {
			t.Errorf("with %v guaranteed, %d packets left under a flood, want about %d", guaranteed, sent, want)
		}
	}
}

// blinking is 24 Mbit/s for 5 ms, and then 2.4 Mbit/s for as long.
type blinking struct{}

func (blinking) At(elapsed time.Duration) (qdisc.Rate, time.Duration) {
	start := elapsed.Truncate(5 * ms)
	return [...]qdisc.Rate{24 * units.Mbit, 2400 * units.Kbit}[start/(5*ms)%2], start + 5*ms
}

func TestAScheduleHoldsHoweverLateTheCaller(t *testing.T) {
	for _, step := range []time.Duration{ms / 10, 3 * ms, 50 * ms} {
		s := settings("pfifo limit 5000", units.Gbit)
		s.Schedule = blinking{}
		s.IdleCredit = 0
		r := newLinkRig(s)
		r.after(time.Hour)
		r.fill(5000)
		sent := 0
		for range 3 * time.Second / step {
			sent += r.after(step)
		}
		if sent < 3300 || sent > 3301 {
			t.Errorf("in steps of %v, %d packets left, want 3300", step, sent)
		}
	}
}
