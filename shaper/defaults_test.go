package shaper

import (
	"testing"
	"time"

	"aqmd/qdisc"
	"aqmd/units"
)

// wordsOnly returns settings that have nothing but a discipline.
func wordsOnly(words string) Settings { return Settings{Qdisc: settings(words, 0).Qdisc} }

// sentIn10ms offers 50 packets of 1500 bytes, and returns how many leave in the 10 ms after the first burst.
func (r *linkRig) sentIn10ms() int {
	r.fill(50)
	r.after(0)
	return r.after(10*ms + ms/10)
}

func TestTheWordsGiveTheRateAndTheFraming(t *testing.T) {
	for words, want := range map[string]int{
		"cake bandwidth 12mbit":                10,
		"cake bandwidth 12mbit overhead 250":   8,
		"tbf rate 12mbit burst 1514 limit 1mb": 10,
	} {
		if got := newLinkRig(wordsOnly(words)).sentIn10ms(); got != want {
			t.Errorf("%s: %d packets left a new link, want %d", words, got, want)
		}

		r := newLinkRig(wordsOnly("cake bandwidth 1gbit"))
		r.Configure(wordsOnly(words), r.now)
		if got := r.sentIn10ms(); got != want {
			t.Errorf("%s: %d packets left after Configure, want %d", words, got, want)
		}

		r = newLinkRig(settings(words, units.Gbit))
		r.SetRate(0, r.now)
		if got := r.sentIn10ms(); got < want || got > want+1 { // this link has half a packet of idle credit
			t.Errorf("%s: %d packets left after SetRate(0), want %d", words, got, want)
		}
	}
}

func TestTheSettingsWinOverTheWords(t *testing.T) {
	s := wordsOnly("cake bandwidth 1mbit overhead 250")
	s.Rate = 12 * units.Mbit
	s.Framing = qdisc.Framing{FromIP: true}
	if got := newLinkRig(s).sentIn10ms(); got != 10 {
		t.Errorf("%d packets left, want 10", got)
	}
}

func TestALinkWithoutARateIsUnlimited(t *testing.T) {
	negative := Settings{Line: qdisc.Line{Rate: -1, MTU: -1}, IdleCredit: -time.Second}
	for _, s := range []Settings{{}, negative} {
		r := newLinkRig(s)
		r.Link = NewLink(s, nil, nil, r.now)
		r.fill(50)
		if got := r.after(0); got != 50 {
			t.Errorf("%d of 50 packets left at once from %+v", got, s)
		}
	}
	r := newLinkRig(settings("pfifo", units.MinRate))
	r.fill(50)
	r.after(0)
	r.SetRate(0, r.now)
	if got := r.after(0); got != 49 {
		t.Errorf("%d of 49 packets left at once after SetRate(0)", got)
	}
}

// steady is a schedule that never says when it changes. As a slice, it cannot be compared with ==.
type steady []qdisc.Rate

func (s steady) At(time.Duration) (qdisc.Rate, time.Duration) { return s[0], 0 }

func TestAScheduleWithoutANextChangeHolds(t *testing.T) {
	s := Settings{Schedule: steady{12 * units.Mbit}}
	r := newLinkRig(s)
	r.Configure(s, r.now)
	if got := r.sentIn10ms(); got != 10 {
		t.Errorf("%d packets left, want 10", got)
	}
}

func TestAPumpWithoutSettingsPassesPackets(t *testing.T) {
	for _, s := range []PumpSettings{{}, {Delay: -time.Second, Buffers: -1}} {
		p := NewPump(s, nil, 0)
		port := new(fakePort)
		p.Attach(port, 0)
		port.offer(1, 2, 3)
		p.Turn(0)
		p.Configure(s, 0)
		port.offer(4, 5, 6)
		p.Turn(0)
		if len(port.written) != 6 {
			t.Errorf("written %v with %+v", port.written, s)
		}
		p.Attach(nil, 0)
		if p.Attached() {
			t.Error("a nil port counts as attached")
		}
	}
}

func TestTheDefaultBuffersHoldTheQueueAndTheDelayLine(t *testing.T) {
	s := PumpSettings{Settings: settings("pfifo limit 100000", units.Gbit), Delay: time.Second}
	need := s.Qdisc.Capacity(s.Line) + s.Rate.BytesIn(s.Delay)
	if got := s.withDefaults().Buffers; got < need {
		t.Errorf("the buffers are %v, want at least %v", got, need)
	}
}

func TestALoopNeedsARealPump(t *testing.T) {
	for _, pump := range []*Pump{nil, {}} {
		if _, err := StartLoop(pump); err == nil {
			t.Errorf("a loop started on %v", pump)
		}
	}
}
