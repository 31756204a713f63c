// Package answer turns the history into the answers of "aqmd why", "events" and "devices", as JSON and in words.
package answer

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"aqmd/internal/health"
	"aqmd/internal/history"
	"aqmd/internal/quality"
	"aqmd/internal/text/when"
	"aqmd/units"
)

// around is how far to each side of an instant the evidence is taken from.
const around = 5 * time.Second

// Why says where the trouble was at some time.
type Why struct {
	Cause quality.Cause `json:"cause"`
	// IsTroubled tells trouble of an unknown cause from a want of evidence.
	IsTroubled bool `json:"trouble"`
	// From and To are the time that was looked at.
	when.Span
	// Device is the one that was asked about, or else the one that the cause is about, if any.
	Device string `json:"device,omitempty"`
	Text   string `json:"text"`
	Advice string `json:"advice,omitempty"`
	// Evidence has what supports the cause first.
	Evidence []Evidence `json:"evidence"`
}

// Evidence is one thing that was measured.
type Evidence struct {
	// Cause is where it points: none for a sign of health, and unknown for something that could not be seen.
	Cause     quality.Cause `json:"cause"`
	Text      string        `json:"text"`
	Direction string        `json:"direction,omitempty"`
	Device    string        `json:"device,omitempty"`
	Lasted    Seconds       `json:"seconds,omitempty"`
	Delay     Seconds       `json:"delay_seconds,omitempty"`
	Loss      float64       `json:"lost_share,omitempty"`
}

// Seconds is a duration that JSON shows as a number of seconds.
type Seconds float64

func secondsOf(d time.Duration) Seconds { return Seconds(d.Seconds()) }

func (s Seconds) duration() time.Duration { return time.Duration(float64(s) * float64(time.Second)) }

// Subject is a device that is asked about. It may have had several MACs, or none that is known. The zero Subject is the whole home.
type Subject struct {
	Name string
	IDs  []quality.Device
	// Discreet leaves the names and addresses of all devices out of the answer.
	Discreet bool
}

func (s Subject) suffers(t history.Trouble) bool {
	if s.Name == "" {
		return t.Symptom != quality.Capped // a cap is no trouble of the home's
	}
	return t.Shared || t.Device != nil && slices.Contains(s.IDs, t.Device.ID)
}

func (s Subject) isAmong(devices []quality.Device) bool {
	return slices.ContainsFunc(devices, func(d quality.Device) bool { return s.Name == "" || slices.Contains(s.IDs, d) })
}

// widened returns the seconds around an instant, and the last ones for a time that has hardly begun.
func widened(s when.Span, now time.Time) when.Span {
	if s.From.Equal(s.To) {
		s = when.Span{From: s.From.Add(-around), To: s.To.Add(around)}
	}
	if s.To.After(now) {
		s.To = now
	}
	if s.To.Sub(s.From) < 2*around {
		s.From = s.To.Add(-2 * around)
	}
	return when.Span{From: s.From.Truncate(time.Second).In(now.Location()), To: s.To.Truncate(time.Second).In(now.Location())}
}

// Explain says where the trouble of the home, or of a device, was at some time.
func Explain(l *history.Log, at when.Span, about Subject, now time.Time) *Why {
	why := &Why{Span: widened(at, now), Device: about.Name, Evidence: []Evidence{}}
	w := l.Window(why.From, why.To)
	if w.Observed == 0 {
		why.Cause, why.Text = quality.CauseUnknown, "aqmd has no record of that time."
		why.Advice = "It was not running then, or has started again since without a folder for its history."
		return why
	}
	troubles := slices.DeleteFunc(w.Troubles, func(t history.Trouble) bool { return !about.suffers(t) })
	for i := range troubles {
		if about.Discreet {
			troubles[i].Device = nil
		}
		if troubles[i].Symptom == quality.LineDown {
			troubles[i].For = cmp.Or(downFor(l, why.Span), troubles[i].For)
		}
	}
	lasting := slices.DeleteFunc(slices.Clone(troubles), func(t history.Trouble) bool { return t.For < t.Symptom.CountsFrom() })
	if len(lasting) == 0 {
		why.judgeCalm(&w, about, troubles)
		why.addBottlenecks(l)
		return why
	}
	main := mainTrouble(lasting)
	why.Cause, why.IsTroubled = main.Symptom.Cause(), true
	why.Text, why.Advice = verdictOn(main), adviceOn(main)
	if why.Device == "" && main.Device != nil {
		why.Device = main.Device.Label()
	}
	why.addTroubles(slices.Concat([]history.Trouble{main}, slices.DeleteFunc(lasting, func(t history.Trouble) bool { return t == main })))
	return why
}

// downFor returns how much of a time the line was down, by the events. They include the seconds before an outage was noticed.
func downFor(l *history.Log, s when.Span) (down time.Duration) {
	for _, e := range l.Events(s.From) {
		if e.Kind == string(health.LineDown) {
			seconds := min(e.End.Unix(), s.To.Unix()) - max(e.Start.Unix(), s.From.Unix())
			down += time.Duration(max(seconds, 0)) * time.Second
		}
	}
	return down
}

// mainTrouble takes the symptom that explains the most, unless another lasted far longer. An outage always comes first.
func mainTrouble(troubles []history.Trouble) history.Trouble {
	const farLonger = 4
	var longest time.Duration
	for _, t := range troubles {
		if t.Symptom != quality.Capped {
			longest = max(longest, t.For)
		}
	}
	first := slices.IndexFunc(troubles, func(t history.Trouble) bool { return t.Symptom == quality.LineDown || farLonger*t.For >= longest })
	return troubles[first]
}

func (why *Why) addTroubles(troubles []history.Trouble) {
	const mostListed = 8
	for _, t := range troubles[:min(len(troubles), mostListed)] {
		e := Evidence{Cause: t.Symptom.Cause(), Text: evidenceOf(t), Lasted: secondsOf(t.For), Delay: secondsOf(t.Delay), Loss: t.Loss}
		if t.Symptom != quality.LineDown {
			e.Direction = t.Direction.String()
		}
		if t.Device != nil {
			e.Device = t.Device.Label()
		}
		why.Evidence = append(why.Evidence, e)
	}
}

// judgeCalm says none only if both the line and the home's own network could be seen.
func (why *Why) judgeCalm(w *history.Window, about Subject, brief []history.Trouble) {
	why.Cause, why.Text = quality.CauseNone, "Nothing was wrong that aqmd can see."
	why.Advice = "If a call was bad all the same, the trouble was at the other person's end, in the device itself, or too brief to show."
	if len(brief) > 0 {
		why.Text = "Nothing was wrong for long, but there was brief trouble."
		why.Advice = "That comes and goes on any line, and can still freeze a call for a moment."
	}
	note := func(seen bool, ifSeen, ifNot string) {
		if seen {
			why.Evidence = append(why.Evidence, Evidence{Cause: quality.CauseNone, Text: ifSeen})
			return
		}
		why.Evidence = append(why.Evidence, Evidence{Cause: quality.CauseUnknown, Text: ifNot})
		why.Cause, why.Text = quality.CauseUnknown, "aqmd saw nothing wrong, but could not see everything."
		why.Advice = "It measures delay on TCP traffic. An idle device shows none, nor do QUIC, a VPN or a call, and downloads to Windows show only that inside the home. " +
			"While a call is bad, start a download on its device and ask again."
	}
	inside := "the devices"
	if about.Name != "" {
		inside = about.Name
	}
	note(w.LineSeen >= quality.LeastSeen, "The line had no lasting queue or loss.", "No traffic showed whether the line had a queue.")
	note(about.isAmong(w.Timed), "No lasting queue showed between the router and "+inside+".", "Nothing showed the delay between the router and "+inside+".")
	note(true, "aqmd's own queue did no lasting harm to calls or games.", "")
	if calls := w.Figures.Calls[0].Plus(w.Figures.Calls[1]); calls.Packets > 0 && about.Name == "" {
		jitter := max(w.Figures.Jitter[0], w.Figures.Jitter[1])
		why.Evidence = append(why.Evidence, Evidence{
			Cause: quality.CauseNone, Loss: calls.Share(), Delay: secondsOf(jitter),
			Text: fmt.Sprintf("Around that time, calls lost %s of their packets on the way to aqmd, with at most %s of jitter.", percent(calls.Share()), units.Delay(jitter)),
		})
		why.Advice += " aqmd cannot see what the line loses of a call's upload, so if only the other side had trouble, the line may still be at fault." +
			" It sees a device's Wi-Fi only while that device has TCP traffic."
	}
	why.addTroubles(brief)
	if missed := why.To.Sub(why.From) - w.Observed; missed > w.Observed {
		note(false, "", "aqmd ran for only "+when.Length(w.Observed)+" of that time.")
		why.Advice = ""
	}
}

// addBottlenecks mentions a sign of trouble that has no place, where nothing else is known.
func (why *Why) addBottlenecks(l *history.Log) {
	for _, e := range l.Events(why.From) {
		if why.Cause == quality.CauseUnknown && e.Kind == string(health.BottleneckElsewhere) && e.Start.Before(why.To) {
			why.Evidence = append(why.Evidence, Evidence{
				Cause: quality.CauseUnknown, Direction: e.Direction,
				Text: "Something kept the " + e.Direction + " below aqmd's rate: the line, or a device's own Wi-Fi or cable.",
			})
			return
		}
	}
}

// Period names the time that was looked at, in now's zone.
func (why *Why) Period(now time.Time) string {
	return "In the " + when.Length(why.To.Sub(why.From)) + " from " + when.Format(why.From, now)
}

// Sentences returns the answer for a terminal, with times in now's zone.
func (why *Why) Sentences(now time.Time) string {
	var out strings.Builder
	fmt.Fprintf(&out, "%s:\n%s\n", why.Period(now), why.Text)
	if len(why.Evidence) > 0 {
		out.WriteString("\n")
	}
	for _, e := range why.Evidence {
		out.WriteString("- " + e.Text + "\n")
	}
	if why.Advice != "" {
		out.WriteString("\n" + why.Advice + "\n")
	}
	return out.String()
}
