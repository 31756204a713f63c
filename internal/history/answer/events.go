package answer

import (
	"fmt"
	"strings"
	"time"

	"aqmd/internal/health"
	"aqmd/internal/history"
	"aqmd/internal/quality"
	"aqmd/internal/text/when"
)

// The kinds of event that are no problem's.
const (
	NotShaping = "not_shaping"
	OverQuota  = "over_quota"
	Favoured   = "favoured"
	Limited    = "limited"
)

// Event is something that has happened.
type Event struct {
	Kind  string    `json:"kind"`
	Start time.Time `json:"start"`
	// End is the present for one that is Ongoing.
	End       time.Time `json:"end"`
	Ongoing   bool      `json:"ongoing,omitempty"`
	Direction string    `json:"direction,omitempty"`
	Device    string    `json:"device,omitempty"`
	Class     string    `json:"class,omitempty"`
	Text      string    `json:"text"`
}

// Events has the earliest first.
type Events []Event

// EventsSince returns those that did not end before a time, with their own times in a zone.
func EventsSince(l *history.Log, since time.Time, about Subject, zone *time.Location) (all Events) {
	for _, v := range l.Events(since) {
		if v.Device != nil && !about.isAmong([]quality.Device{v.Device.ID}) {
			continue
		}
		if about.Discreet {
			v.Device = nil
		}
		e := Event{Kind: v.Kind, Start: v.Start.In(zone), End: v.End.In(zone), Ongoing: v.Ongoing, Direction: v.Direction, Class: v.Class, Text: describe(&v)}
		if v.Device != nil {
			e.Device = v.Device.Label()
		}
		all = append(all, e)
	}
	return all
}

func describe(v *history.Event) string {
	switch v.Kind {
	case NotShaping:
		return "aqmd was not shaping the " + v.Direction + "."
	case Favoured, Limited:
		return "Someone " + v.Kind + " " + nameOf(v.Device) + "."
	case OverQuota:
		return fmt.Sprintf("The class %q had used up its quota.", v.Class)
	}
	switch health.ProblemKind(v.Kind) {
	case health.LineDown:
		return "The line was down."
	case health.Lossy:
		return "The line lost packets of the " + v.Direction + "."
	case health.SlowInside:
		return "Packets queued between the router and " + nameOf(v.Device) + ", most likely in its Wi-Fi."
	case health.CallSqueezed:
		return "aqmd delayed or dropped the " + v.Direction + " of a call."
	case health.BottleneckElsewhere:
		return "Something outside aqmd, most likely the line, kept the " + v.Direction + " below its rate."
	case health.Overloaded:
		return "One device overloaded the " + v.Direction + "'s queue."
	case health.Blind:
		return "The " + v.Direction + "'s automatic rate could not see the line's delay."
	case health.CPUBound:
		return "aqmd was short of CPU for the " + v.Direction + "."
	case health.Bypassed:
		return "Some of the " + v.Direction + " went around aqmd."
	case health.LosingPackets:
		return "Packets vanished on their way through aqmd, so it let the " + v.Direction + " pass unshaped."
	}
	return v.Kind
}

// Length says how long it has lasted.
func (e *Event) Length() string {
	length := "for " + when.Length(e.End.Sub(e.Start))
	if e.Ongoing {
		return length + " so far"
	}
	return length
}

// Sentences returns a line for each, with times in now's zone.
func (all Events) Sentences(since, now time.Time) string {
	if len(all) == 0 && since.IsZero() {
		return "No outage or problem is on record.\n"
	}
	if len(all) == 0 {
		return "No outage or problem is on record since " + when.Format(since, now) + ".\n"
	}
	var out strings.Builder
	for _, e := range all {
		start := e.Start.In(now.Location())
		fmt.Fprintf(&out, "%-10s %s  %-12s  %s\n", when.Day(start, now), start.Format(time.TimeOnly), e.Length(), e.Text)
	}
	return out.String()
}
