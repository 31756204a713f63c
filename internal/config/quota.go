package config

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"aqmd/internal/text/suggest"
	"aqmd/packet"
	"aqmd/units"
)

// Period is the time after which a quota starts anew.
type Period string

// The periods.
const (
	Day   Period = "day"
	Week  Period = "week"
	Month Period = "month"
)

// DayOfMonth counts from 1.
type DayOfMonth int

// Start returns the midnight, in now's zone, at which the present period began. A week begins on Monday.
// A month begins on monthStarts, or on its last day if it is shorter.
func (p Period) Start(now time.Time, monthStarts DayOfMonth) time.Time {
	year, month, day := now.Date()
	switch p {
	case Day:
	case Week:
		const days = 7
		day -= (int(now.Weekday()-time.Monday) + days) % days
	case Month:
		if day < monthStarts.in(year, month) {
			month--
		}
		day = monthStarts.in(year, month)
	}
	return time.Date(year, month, day, 0, 0, 0, 0, now.Location())
}

func (d DayOfMonth) in(year int, month time.Month) int {
	last := time.Date(year, month+1, 0, 0, 0, 0, 0, time.UTC).Day()
	return min(int(d), last)
}

func parseDayOfMonth(text string) (DayOfMonth, error) {
	const longestMonth = 31
	day, err := strconv.Atoi(text)
	if err != nil || day < 1 || day > longestMonth {
		return 0, fmt.Errorf("%.64q is not a day of the month, from 1 to %d", text, longestMonth)
	}
	return DayOfMonth(day), nil
}

// Quota is how much a class may move in both directions together.
type Quota struct {
	Volume units.Bytes
	Period Period
	// Over is the class's cap once the volume is used up, or 0 for none.
	Over units.Rate
}

// word returns the volume and the period as they are written in the settings file.
func (q Quota) word() string {
	count, unit := q.Volume, "B"
	for _, larger := range []string{"kB", "MB", "GB"} {
		if count%1000 != 0 {
			break
		}
		count, unit = count/1000, larger
	}
	return fmt.Sprintf("%d%s/%s", count, unit, q.Period)
}

func parseOverQuota(text string) (units.Rate, error) {
	if strings.TrimSpace(text) == "0" {
		return 0, errors.New("aqmd blocks nothing: give a low rate, such as 64kbit")
	}
	return parseRate(text)
}

// doubtQuotas warns if they would count only half of the traffic.
func (c *Config) doubtQuotas() {
	hasQuota := slices.ContainsFunc(c.Rules, func(r Rule) bool { return r.Quota.Volume != 0 })
	for _, direction := range packet.Directions {
		if hasQuota && !c.Directions[direction].Shaped() {
			c.Warnings = append(c.Warnings, fmt.Sprintf(`the %s has no rate, so no quota counts or caps it: give it one, or "unlimited"`, direction))
		}
	}
}

var volumePerPeriod = regexp.MustCompile(`^(?i)(.+?)(?:/|[\s\p{Zs}](?:per|a|each)[\s\p{Zs}])(.+)$`)

func parseQuota(text string) (q Quota, err error) {
	if isOff(text) {
		return q, nil
	}
	parts := volumePerPeriod.FindStringSubmatch(text)
	if parts == nil {
		return q, fmt.Errorf(`%.64q is not a volume and a period, such as "200GB/month"`, text)
	}
	q.Period = Period(strings.ToLower(strings.TrimSpace(parts[2])))
	if q.Period != Day && q.Period != Week && q.Period != Month {
		return q, suggest.Unknown("period", string(q.Period), []string{string(Day), string(Week), string(Month)})
	}
	q.Volume, err = units.ParseVolume(parts[1])
	return q, err
}

func (c *Config) resolveQuota(draft *classDraft, rule *Rule) error {
	quota, over := draft.quota, draft.overQuota
	switch {
	case quota.value.Volume == 0 && quota.setting == nil && over.value != 0:
		return over.setting.fail(errors.New("it needs a quota, as in " + over.setting.example("quota", "200GB/month")))
	case quota.value.Volume == 0:
		return nil
	case c.State == StateOff:
		return quota.setting.fail(errors.New("a quota is counted in the history, and state is off"))
	case over.setting == nil:
		c.Warnings = append(c.Warnings, fmt.Sprintf("%s: the class %q is only counted; to slow it down beyond its quota, add %s",
			quota.setting.Origin, rule.Name, quota.setting.example("over_quota", "1mbit")))
	}
	rule.Quota = quota.value
	if over.value.Paced() {
		rule.Quota.Over = over.value
	}
	return nil
}
