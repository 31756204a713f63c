// Package hours reads the times of the week at which a class applies, and finds the router's local time.
package hours

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"aqmd/internal/text/suggest"
)

const (
	day  = 24 * time.Hour
	week = 7
)

// Span is a time of day, on some days of the week. It goes by the clock on the wall,
// so at a change of summer time it is an hour shorter or longer.
type Span struct {
	// days is indexed by time.Weekday. A span that passes midnight belongs to the day on which it begins.
	days [week]bool
	// from and until are the times since midnight that the clock shows.
	from, until time.Duration
}

// Hours is spans. Without any, it is all the time.
type Hours []Span

// Holds reports whether a time, in its own zone, is within the hours.
func (all Hours) Holds(t time.Time) bool {
	return len(all) == 0 || slices.ContainsFunc(all, func(s Span) bool { return s.holds(t) })
}

// SplitsDaysFromTimes reports whether one span has only days and another only times, which were likely meant as one.
func (all Hours) SplitsDaysFromTimes() bool {
	isAllDay := func(s Span) bool { return s.from == 0 && s.until == day }
	return slices.ContainsFunc(all, func(s Span) bool { return isAllDay(s) && !s.isDaily() }) &&
		slices.ContainsFunc(all, func(s Span) bool { return !isAllDay(s) && s.isDaily() })
}

func (s Span) isDaily() bool { return !slices.Contains(s.days[:], false) }

func (s Span) holds(t time.Time) bool {
	clock := time.Duration(t.Hour())*time.Hour + time.Duration(t.Minute())*time.Minute
	today, yesterday := s.days[t.Weekday()], s.days[(t.Weekday()+week-1)%week]
	if s.from < s.until {
		return today && s.from <= clock && clock < s.until
	}
	return today && clock >= s.from || yesterday && clock < s.until
}

var (
	dashes    = regexp.MustCompile(`\s*(?:-|–|—|\.\.|\bto\b)\s*`)
	timeOfDay = regexp.MustCompile(`^(\d{1,2})(?:[:.](\d\d))?\s*(am|pm)?$`)
	errForm   = errors.New(`write days, times or both, such as "mon-fri 08:00-18:00", "21:00-07:00" or "sat,sun"`)
)

// Parse reads days, times or both, such as "mon-fri 08:00-18:00".
func Parse(text string) (Span, error) {
	s, err := parse(dashes.ReplaceAllString(strings.ToLower(text), "-"))
	if err != nil {
		return s, fmt.Errorf("%.64q: %w", text, err)
	}
	return s, nil
}

func parse(text string) (s Span, err error) {
	timesAt := strings.IndexAny(text, "0123456789")
	if timesAt < 0 {
		timesAt = len(text)
	}
	dayWords := strings.Fields(strings.ReplaceAll(text[:timesAt], ",", " "))
	times := strings.TrimSpace(text[timesAt:])
	if len(dayWords) == 0 && times == "" {
		return s, errForm
	}
	if len(dayWords) == 0 {
		dayWords = []string{"daily"}
	}
	for _, word := range dayWords {
		if err := s.addDays(word); err != nil {
			return s, err
		}
	}
	if times == "" {
		s.until = day
		return s, nil
	}
	return s, s.setTimes(times)
}

// dayGroups has the words that stand for a range of days.
var dayGroups = map[string]string{"daily": "mon-sun", "weekdays": "mon-fri", "weekend": "sat-sun", "weekends": "sat-sun"}

func (s *Span) addDays(word string) error {
	if days, isGroup := dayGroups[word]; isGroup {
		word = days
	}
	firstText, lastText, isRange := strings.Cut(word, "-")
	if !isRange {
		lastText = firstText
	}
	first, err := parseDay(firstText)
	if err != nil {
		return err
	}
	last, err := parseDay(lastText)
	if err != nil {
		return err
	}
	for d := first; d != last; d = (d + 1) % week {
		s.days[d] = true
	}
	s.days[last] = true
	return nil
}

// parseDay takes a day's English name, or its first two letters or more.
func parseDay(text string) (time.Weekday, error) {
	choices := []string{"daily", "weekdays", "weekends"}
	for d := range time.Weekday(week) {
		if len(text) >= 2 && strings.HasPrefix(strings.ToLower(d.String()), text) {
			return d, nil
		}
		choices = append(choices, dayWord(d))
	}
	if text == "" {
		return 0, errForm
	}
	return 0, suggest.Unknown("day", text, choices)
}

func (s *Span) setTimes(text string) (err error) {
	fromText, untilText, isRange := strings.Cut(text, "-")
	if !isRange {
		return errForm
	}
	if strings.Contains(untilText, "-") {
		return errors.New("an entry has one span of time, after its days: give each span an entry of its own")
	}
	if hasHalf(fromText) != hasHalf(untilText) {
		return errors.New("give am or pm for both times, or for neither")
	}
	s.from, err = parseTime(fromText)
	if err != nil {
		return err
	}
	s.until, err = parseTime(untilText)
	if err != nil {
		return err
	}
	if s.from == day {
		return errors.New("24:00 is the end of a day: begin at 00:00 of the next")
	}
	if s.from == s.until {
		return errors.New("it ends when it begins: for whole days, leave the times out")
	}
	// "9-5" more likely ends in the afternoon than on the next morning.
	if s.until < s.from && s.from <= day/2 && untilText[0] != '0' && !hasHalf(untilText) {
		return errors.New("the clock has 24 hours: write 09:00-17:00 or 9am-5pm for a day, and 09:00-05:00 to go on until the next morning")
	}
	if s.until == 0 {
		s.until = day
	}
	return nil
}

func hasHalf(text string) bool { return strings.HasSuffix(text, "am") || strings.HasSuffix(text, "pm") }

func parseTime(text string) (time.Duration, error) {
	notATime := fmt.Errorf("%.20q is not a time of day, such as 07:30, 21:00 or 9pm", text)
	parts := timeOfDay.FindStringSubmatch(text)
	if parts == nil {
		return 0, notATime
	}
	hour, _ := strconv.Atoi(parts[1])
	minute, _ := strconv.Atoi(parts[2]) // 0 if it is left out
	if half := parts[3]; half != "" {
		if hour < 1 || hour > 12 {
			return 0, notATime
		}
		hour %= 12
		if half == "pm" {
			hour += 12
		}
	}
	clock := time.Duration(hour)*time.Hour + time.Duration(minute)*time.Minute
	if minute >= 60 || clock > day {
		return 0, notATime
	}
	return clock, nil
}

func dayWord(d time.Weekday) string { return strings.ToLower(d.String()[:3]) }

// String returns a text that Parse reads back.
func (s Span) String() string {
	clock := func(d time.Duration) string { return fmt.Sprintf("%02d:%02d", d/time.Hour, d%time.Hour/time.Minute) }
	times := clock(s.from) + "-" + clock(s.until)
	if s.isDaily() {
		return times
	}
	var runs []string
	// Monday is 1 here, and Sunday 7.
	for first := time.Monday; first <= week; first++ {
		if !s.days[first%week] {
			continue
		}
		last := first
		for last < week && s.days[(last+1)%week] {
			last++
		}
		run := dayWord(first % week)
		if last > first {
			run += "-" + dayWord(last%week)
		}
		runs = append(runs, run)
		first = last
	}
	return strings.Join(runs, ",") + " " + times
}
