package when

import (
	"strings"
	"testing"
	"time"
	_ "time/tzdata"
)

// now is a Tuesday, two days after the clocks went forward.
func now(t *testing.T) time.Time {
	t.Helper()
	berlin, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		t.Fatal(err)
	}
	return time.Date(2027, time.March, 30, 15, 30, 20, 0, berlin)
}

func TestTimesAsPeopleTypeThem(t *testing.T) {
	for want, texts := range map[string][]string{
		"03-30 14:05:00 1m0s":    {"14:05", " 14.05 ", "14h05", "2:05pm", "2:05 PM", "2:05 p.m.", "today 14:05", "at 14:05", "tue 14:05", "2027-03-30 14:05", "2027-03-30T14:05"},
		"03-29 14:05:00 1m0s":    {"yesterday 14:05", "Yesterday, 14:05", "yesterday at 14:05", "14:05 yesterday", "monday 14:05", "last mon 2:05pm", "29 March 14:05", "mar 29 14:05"},
		"03-29 21:00:00 1m0s":    {"21:00", "9pm", "9\u00a0PM"},
		"03-23 21:00:00 1m0s":    {"tuesday 21:00"},
		"03-30 00:10:00 1m0s":    {"12:10am", "0:10"},
		"03-30 14:05:30 0s":      {"14:05:30", "2027-03-30T14:05:30", "2027-03-30T12:05:30Z", "2027-03-30 14:05:30+02:00", "2027-03-30T13:05:30.000+01:00"},
		"03-30 15:30:20 0s":      {"now"},
		"03-30 15:29:50 0s":      {"30s", "30 seconds ago"},
		"03-30 14:30:20 1m0s":    {"1h", "-1h", "an hour ago", "60 min ago", "0h60m"},
		"03-30 14:00:20 1m0s":    {"1,5 hours ago", "1.5h", "1h30m ago"},
		"03-29 00:00:00 24h0m0s": {"yesterday", "Monday", "2027-03-29", "2027-3-29"},
		"03-28 00:00:00 23h0m0s": {"sunday", "28 mar"},
		"03-30 07:00:00 1h30m0s": {"7:00-8:30", "from 7am to 8:30am", "today 07:00 – 08:30"},
		"03-29 18:00:00 12h0m0s": {"last night"},
		"03-30 12:00:00 6h0m0s":  {"this afternoon"},
		"03-30 12:00:00 1m0s":    {"noon", "30.3.2027 12:00"},
		"03-30 15:00:20 1m0s":    {"half an hour ago"},
		"03-23 00:00:00 24h0m0s": {"last tuesday"},
		"03-27 14:05:00 1m0s":    {"saturday 14:05"},
		"12-24 00:00:00 24h0m0s": {"24 dec", "December 24, 2026"},
	} {
		for _, text := range texts {
			s, err := Parse(text, now(t))
			if got := s.From.In(now(t).Location()).Format("01-02 15:04:05 ") + s.To.Sub(s.From).String(); err != nil || got != want {
				t.Errorf("%q gives %s, %v; want %s", text, got, err, want)
			}
		}
	}
}

func TestWhatIsNoTimeIsRefused(t *testing.T) {
	for want, texts := range map[string][]string{
		"is not a time": {"", "14", "25:00", "14:60", "13pm", "soon", "3/4/2027", "2027-02-30", "14:05 15:05", "5 fortnights ago", "m", strings.Repeat(" ", 70) + "14:05"},
		"in the future": {"today 16:00", "2027-04-01", "2027-03-30T15:30:20Z"},
	} {
		for _, text := range texts {
			if s, err := Parse(text, now(t)); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%q gives %v, %v", text, s, err)
			}
		}
	}
}

func TestWhatIsWrittenReadsBack(t *testing.T) {
	for ago := time.Duration(0); ago < 100*time.Hour; ago += 7*time.Minute + 20*time.Second {
		at := now(t).Add(-ago)
		if s, err := Parse(Format(at.UTC(), now(t)), now(t)); err != nil || !s.From.Equal(at) {
			t.Errorf("%v is written %q, and read as %v, %v", at, Format(at, now(t)), s.From, err)
		}
	}
}
