// Package when reads times as people type them, and writes them as people read them.
package when

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Span is the time that some words mean: a whole day for "yesterday", a minute for "14:05", and an instant for "14:05:30".
type Span struct {
	From time.Time `json:"from"`
	To   time.Time `json:"to"`
}

const longestText = 64

var (
	lengthPattern = regexp.MustCompile(`^(\d+(?:[.,]\d+)?|an? ) ?([a-z]+)$`)
	// A bare hour needs am or pm.
	clockPattern = regexp.MustCompile(`(?:^| |t)(\d{1,2})(?:[:.h](\d\d)(?::(\d\d)(?:\.\d+)?)?(?: ?([ap])\.?m\.?)?| ?([ap])\.?m\.?)(?:$| )`)
)

// Parse reads a time in now's zone. Words without a date mean the latest such time. It refuses the future.
func Parse(text string, now time.Time) (Span, error) {
	words := strings.Fields(strings.ToLower(strings.ReplaceAll(text[:min(len(text), longestText+1)], ", ", " ")))
	words = slices.DeleteFunc(words, func(word string) bool { return word == "at" || word == "on" || word == "from" })
	s, understood := parseRange(phrases.Replace(strings.Join(words, " ")), now)
	if !understood || len(text) > longestText {
		return Span{}, fmt.Errorf(`%.64q is not a time such as 14:05, "yesterday 14:05", "monday 2pm", "10 minutes ago" or "2026-03-31 14:05"`, text)
	}
	// A clock that is a little ahead, as a phone's may be, still means now.
	if s.From.After(now.Add(time.Minute)) {
		return Span{}, fmt.Errorf("%q is in the future: it is %s here", text, now.Format("Monday 2006-01-02 15:04 MST"))
	}
	return s, nil
}

// phrases puts common ones in words that the rest reads.
var phrases = strings.NewReplacer(
	"half an hour", "30 min", "last night", "yesterday 18:00-6:00", "this ", "today ", "tonight", "today 18:00-0:00",
	"morning", "6:00-12:00", "afternoon", "12:00-18:00", "evening", "18:00-0:00", "noon", "12:00", "midnight", "0:00",
)

// rangePattern ends in a time of day.
var rangePattern = regexp.MustCompile(`^(.*(?:[:.h]\d\d|[ap]m)) ?(?:-|–| to | until ) ?(\d{1,2}(?:[:.h]\d\d ?(?:[ap]m)?| ?[ap]m))$`)

func parseRange(text string, now time.Time) (s Span, understood bool) {
	ends := rangePattern.FindStringSubmatch(text)
	// In "14:05:30-05:00" the second part is a zone's offset.
	if s, understood = parse(text, now); understood || ends == nil {
		return s, understood
	}
	s, understood = parse(ends[1], now)
	end, isClock := parseClock(clockPattern.FindStringSubmatch(ends[2]))
	if s.To = end.on(s.From).From; !s.To.After(s.From) {
		s.To = end.on(s.From.AddDate(0, 0, 1)).From
	}
	return s, understood && isClock
}

func parse(text string, now time.Time) (s Span, understood bool) {
	if text == "now" {
		return Span{From: now, To: now}, true
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02 15:04:05Z07:00", "2006-01-02T15:04Z07:00"} {
		if at, err := time.Parse(layout, strings.ToUpper(text)); err == nil {
			return Span{From: at, To: at}, true
		}
	}
	if s, found := parseAgo(text, now); found {
		return s, true
	}
	at := clockPattern.FindStringSubmatchIndex(text)
	if at == nil {
		date, _, found := parseDate(text, now)
		return Span{From: date, To: date.AddDate(0, 0, 1)}, found && text != ""
	}
	date, repeats, found := parseDate(strings.TrimSpace(text[:at[0]]+" "+text[at[1]:]), now)
	c, isClock := parseClock(clockPattern.FindStringSubmatch(text))
	if c.on(date).From.After(now.Add(time.Minute)) {
		date = date.AddDate(0, 0, -repeats)
	}
	return c.on(date), found && isClock
}

var unitLengths = []struct {
	names  []string
	length time.Duration
}{
	{names: []string{"s", "sec", "secs", "second", "seconds"}, length: time.Second},
	{names: []string{"m", "min", "mins", "minute", "minutes"}, length: time.Minute},
	{names: []string{"h", "hr", "hrs", "hour", "hours"}, length: time.Hour},
	{names: []string{"d", "day", "days"}, length: 24 * time.Hour},
	{names: []string{"w", "week", "weeks"}, length: 7 * 24 * time.Hour},
	{names: []string{"month", "months"}, length: 30 * 24 * time.Hour},
	{names: []string{"y", "year", "years"}, length: 365 * 24 * time.Hour},
}

// ParseLength reads a length of time, such as "90min", "2 hours" or "1h30m".
func ParseLength(text string) (time.Duration, error) {
	length, found := parseLength(strings.Join(strings.Fields(strings.ToLower(text)), " "))
	if !found || length <= 0 {
		return 0, fmt.Errorf(`%.64q is not a length of time, such as 30min or "2 hours"`, text)
	}
	return length, nil
}

func parseLength(text string) (length time.Duration, found bool) {
	const longest = 100 * 365 * 24 * time.Hour
	length, err := time.ParseDuration(text)
	found = err == nil && length > 0
	if parts := lengthPattern.FindStringSubmatch(text); parts != nil {
		count, err := strconv.ParseFloat(strings.Replace(parts[1], ",", ".", 1), 64)
		if err != nil {
			count = 1 // "an hour"
		}
		for _, unit := range unitLengths {
			if slices.Contains(unit.names, parts[2]) {
				length, found = time.Duration(min(count*float64(unit.length), float64(longest))), true
			}
		}
	}
	return length, found
}

func parseAgo(text string, now time.Time) (s Span, found bool) {
	ago, found := parseLength(strings.TrimPrefix(strings.TrimSuffix(text, " ago"), "-"))
	s = Span{From: now.Add(-ago), To: now.Add(-ago)}
	if ago >= time.Minute {
		s.To = s.From.Add(time.Minute)
	}
	return s, found
}

// parseDate returns a midnight, and after how many days the words come true again, or 0.
func parseDate(text string, now time.Time) (date time.Time, repeats int, found bool) {
	const week, shortestName = 7, 3
	year, month, day := now.Date()
	today := time.Date(year, month, day, 0, 0, 0, 0, now.Location())
	switch text {
	case "":
		return today, 1, true
	case "today":
		return today, 0, true
	case "yesterday":
		return today.AddDate(0, 0, -1), 0, true
	}
	name, isLast := strings.CutPrefix(text, "last ")
	for back := range week + 1 {
		date = today.AddDate(0, 0, -back)
		if len(name) >= shortestName && strings.HasPrefix(strings.ToLower(date.Weekday().String()), name) && (back > 0 || !isLast) {
			return date, week, true
		}
	}
	for _, layout := range []string{"2006-1-2", "2.1.2006", "2 Jan 2006", "2 January 2006", "Jan 2 2006", "January 2 2006"} {
		if date, err := time.ParseInLocation(layout, text, now.Location()); err == nil {
			return date, 0, true
		}
		for _, year := range []int{year, year - 1} {
			if date, err := time.ParseInLocation(layout, fmt.Sprint(text, " ", year), now.Location()); err == nil && !date.After(now) {
				return date, 0, true
			}
		}
	}
	return today, 0, false
}

// clock is a time of day. Its length is a minute, or 0 if it has seconds.
type clock struct {
	hour, minute, second int
	length               time.Duration
}

// parseClock takes the parts of clockPattern.
func parseClock(parts []string) (c clock, valid bool) {
	const halfDay = 12
	// A part that is absent counts as 0.
	c.hour, _ = strconv.Atoi(parts[1])
	c.minute, _ = strconv.Atoi(parts[2])
	c.second, _ = strconv.Atoi(parts[3])
	if parts[3] == "" {
		c.length = time.Minute
	}
	valid = c.hour < 2*halfDay && c.minute < 60 && c.second < 60
	if half := parts[4] + parts[5]; half != "" {
		valid = valid && c.hour >= 1 && c.hour <= halfDay
		c.hour %= halfDay
		if half == "p" {
			c.hour += halfDay
		}
	}
	return c, valid
}

func (c clock) on(date time.Time) Span {
	year, month, day := date.Date()
	at := time.Date(year, month, day, c.hour, c.minute, c.second, 0, date.Location())
	return Span{From: at, To: at.Add(c.length)}
}

// Day names t's day, in now's zone.
func Day(t, now time.Time) string {
	t = t.In(now.Location())
	isOn := func(other time.Time) bool { return t.Format(time.DateOnly) == other.Format(time.DateOnly) }
	switch {
	case isOn(now):
		return "today"
	case isOn(now.AddDate(0, 0, -1)):
		return "yesterday"
	}
	return t.Format(time.DateOnly)
}

// Format writes a time in now's zone, so that Parse reads it back. It leaves out seconds that are 0.
func Format(t, now time.Time) string {
	return Day(t, now) + " " + strings.TrimSuffix(t.In(now.Location()).Format(time.TimeOnly), ":00")
}

// Length writes a duration in its largest units.
func Length(d time.Duration) string {
	seconds := int64(d.Round(time.Second) / time.Second)
	minutes := int64(d.Round(time.Minute) / time.Minute)
	switch {
	case d < 2*time.Minute:
		return fmt.Sprint(seconds, " s")
	case d < 2*time.Hour:
		return fmt.Sprint(minutes, " min")
	}
	return fmt.Sprint(minutes/60, " h ", minutes%60, " min")
}
