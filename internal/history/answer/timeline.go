package answer

import (
	"time"

	"aqmd/internal/history"
	"aqmd/internal/quality"
	"aqmd/internal/text/when"
	"aqmd/units"
)

// Timeline is the last 24 hours and the last seven days, each with the present one last. It names no device.
type Timeline struct {
	Hours []Stretch `json:"hours"`
	Days  []Stretch `json:"days"`
}

// Stretch is an hour or a day.
type Stretch struct {
	when.Span
	IsObserved bool        `json:"observed"`
	Bytes      units.Bytes `json:"bytes"`
	// Cause is that of the trouble that is worth a mention, or none.
	Cause quality.Cause `json:"cause"`
}

// TimelineUntil reads the whole of the last week.
func TimelineUntil(l *history.Log, now time.Time) *Timeline {
	const hours, days = 24, 7
	year, month, day := now.Date()
	thisHour := now.Truncate(time.Minute).Add(-time.Duration(now.Minute()) * time.Minute)
	today := time.Date(year, month, day, 0, 0, 0, 0, now.Location())
	return &Timeline{
		Hours: stretches(l, hours, 20*time.Second, func(n int) time.Time { return thisHour.Add(time.Duration(n) * time.Hour) }),
		Days:  stretches(l, days, 5*time.Minute, func(n int) time.Time { return today.AddDate(0, 0, n) }),
	}
}

// stretches takes startOf(0) for the present one's. Trouble is worth a mention if it lasted so long, and an outage always is.
func stretches(l *history.Log, count int, least time.Duration, startOf func(int) time.Time) (all []Stretch) {
	var bounds []time.Time
	for n := range count + 1 {
		bounds = append(bounds, startOf(n+1-count))
	}
	for i, known := range l.Timeline(bounds) {
		s := Stretch{Span: when.Span{From: bounds[i], To: bounds[i+1]}, IsObserved: known.IsObserved, Bytes: known.Line.Total(), Cause: quality.CauseNone}
		for _, place := range quality.Places() {
			if known.Troubled[place] >= max(least, known.Troubled[s.Cause]) {
				s.Cause = place
			}
		}
		if known.Troubled[quality.CauseLineDown] > 0 {
			s.Cause = quality.CauseLineDown
		}
		all = append(all, s)
	}
	return all
}

// Text says in a few words how it was.
func (s Stretch) Text() string {
	if !s.IsObserved {
		return "no record"
	}
	how := map[quality.Cause]string{
		quality.CauseNone: "no lasting trouble", quality.CauseLineDown: "an outage", quality.CauseInside: "trouble inside the home",
		quality.CauseShaper: "trouble in aqmd", quality.CauseLineQueue: "a queue on the line", quality.CauseLineLoss: "loss on the line",
		quality.CauseFarEnd: "trouble at a far end",
	}
	return s.Bytes.Volume() + ", " + how[s.Cause]
}
