package config

import (
	"strings"
	"testing"
	"time"

	"aqmd/units"
)

func TestQuotasAsPeopleWriteThem(t *testing.T) {
	for text, want := range map[string]Quota{
		"200GB/month": {Volume: 200e9, Period: Month}, "200 gb / Month": {Volume: 200e9, Period: Month}, "0,2 TB per month": {Volume: 200e9, Period: Month},
		"1.5G a day": {Volume: 1.5e9, Period: Day}, "10GiB/week": {Volume: 10 * units.GiB, Period: Week}, "500\u00a0MB/day": {Volume: 500e6, Period: Day},
	} {
		got, err := parseQuota(text)
		if again, _ := parseQuota(got.word()); err != nil || got != want || again != want {
			t.Errorf("%q gives %+v, %v, and is written %q", text, got, err, got.word())
		}
	}
}

func TestMistakesAboutTheHistoryAreNamed(t *testing.T) {
	const class = "[[class]]\nname = 'a'\nports = [1]\n"
	for settings, want := range map[string]string{
		class + "quota = '200GB'":                      "not a volume and a period",
		class + "quota = '200/month'":                  "needs a unit",
		class + "quota = '200gbit/month'":              "unknown unit",
		class + "quota = '0GB/month'":                  "outside",
		class + "quota = '1,000GB/month'":              "ambiguous",
		class + "quota = '200GB/moth'":                 `"month"`,
		class + "over_quota = '1mbit'":                 "needs a quota",
		class + "upload.max_each = 'auto'":             "auto is for the download",
		class + "download.max = 'auto'":                "not a rate",
		"state = 'off'\n" + class + "quota = '1G/day'": "state is off",
		"state = 'history'":                            "not a full path",
		"month_starts = 32":                            "from 1 to 31",
	} {
		if _, err := Parse("f", "wan = 'w'\nupload.rate = 'auto'\ndownload.rate = 'auto'\n"+settings); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", settings, err, want)
		}
	}
}

func TestWhenAPeriodBegan(t *testing.T) {
	for _, c := range []struct {
		period      Period
		monthStarts DayOfMonth
		now, want   string
	}{
		{Day, 1, "2027-03-14", "2027-03-14"},
		{Week, 1, "2027-03-14", "2027-03-08"},
		{Week, 1, "2027-03-15", "2027-03-15"},
		{Month, 15, "2027-03-15", "2027-03-15"},
		{Month, 15, "2027-01-14", "2026-12-15"},
		{Month, 31, "2027-03-30", "2027-02-28"},
		{Month, 31, "2027-04-30", "2027-04-30"},
	} {
		now, err := time.ParseInLocation(time.DateOnly, c.now, time.FixedZone("", -8*60*60))
		if got := c.period.Start(now.Add(23*time.Hour), c.monthStarts).Format(time.RFC3339); err != nil || got != c.want+"T00:00:00-08:00" {
			t.Errorf("%+v gives %s, %v", c, got, err)
		}
	}
}
