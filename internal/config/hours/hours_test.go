package hours

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

const centralEurope = "CET-1CEST,M3.5.0,M10.5.0/3"

func mustParse(t *testing.T, text string) Hours {
	t.Helper()
	span, err := Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	return Hours{span}
}

func TestHoursAsPeopleWriteThem(t *testing.T) {
	for text, want := range map[string]string{
		"21:00-07:00":                 "21:00-07:00",
		"22-6":                        "22:00-06:00",
		"09:00-05:00":                 "09:00-05:00",
		"9pm to 7am":                  "21:00-07:00",
		"12am - 12pm":                 "00:00-12:00",
		"Mon–Fri 8.30–18":             "mon-fri 08:30-18:00",
		"weekends":                    "sat-sun 00:00-24:00",
		"Sunday-Thursday 22:00-00:00": "mon-thu,sun 22:00-24:00",
		"mon, wed 7-8":                "mon,wed 07:00-08:00",
	} {
		got := mustParse(t, text)[0]
		if got.String() != want || mustParse(t, want)[0] != got {
			t.Errorf("%q is read as %q", text, got)
		}
	}
}

func TestAMistakeIsNamed(t *testing.T) {
	for text, want := range map[string]string{
		"":            "write days, times or both",
		"21:00":       "write days, times or both",
		"25:00-07:00": `"25:00" is not a time of day`,
		"9-7pm":       "am or pm for both",
		"9-5":         "the clock has 24 hours",
		"8-12,14-18":  "an entry of its own",
		"8:00-8:00":   "it ends when it begins",
		"mondy 8-9":   `unknown day "mondy"`,
		"24:00-07:00": "end of a day",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestANightBelongsToTheDayOnWhichItBegins(t *testing.T) {
	night := mustParse(t, "fri 21:00-07:00")
	for text, want := range map[string]bool{
		"2027-01-01 06:00": false, "2027-01-01 20:59": false, "2027-01-01 21:00": true, // a Friday
		"2027-01-02 00:00": true, "2027-01-02 06:59": true, "2027-01-02 07:00": false, "2027-01-02 22:00": false,
	} {
		at, err := time.Parse("2006-01-02 15:04", text)
		if err != nil || night.Holds(at) != want {
			t.Errorf("at %s it is %v; %v", text, !want, err)
		}
	}
}

func writeZone(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "TZ")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestANightFollowsSummerTimeWithoutZoneFiles(t *testing.T) {
	zone, err := ZoneSource{RuleFile: writeZone(t, centralEurope+"\n")}.Zone()
	if err != nil {
		t.Fatal(err)
	}
	night := mustParse(t, "21:00-07:00")
	for date, want := range map[string]time.Duration{"2027-01-09": 10 * time.Hour, "2027-03-27": 9 * time.Hour, "2027-10-30": 11 * time.Hour} {
		noon, _ := time.Parse(time.DateTime, date+" 12:00:00")
		var length time.Duration
		for at := noon; at.Before(noon.Add(day)); at = at.Add(time.Minute) {
			if night.Holds(at.In(zone)) {
				length += time.Minute
			}
		}
		if length != want {
			t.Errorf("the night after %s has %v", date, length)
		}
	}
}

func TestWhereTheZoneComesFrom(t *testing.T) {
	july := time.Date(2027, time.July, 1, 12, 0, 0, 0, time.UTC)
	for name, c := range map[string]struct {
		source       ZoneSource
		want, defect string
	}{
		"nowhere":           {source: ZoneSource{}, want: "12:00"},
		"TZ first":          {source: ZoneSource{Variable: "<+0530>-5:30", RuleFile: writeZone(t, centralEurope)}, want: "17:30"},
		"south":             {source: ZoneSource{Variable: "AEST-10AEDT,M10.1.0,M4.1.0/3"}, want: "22:00"},
		"an unknown name":   {source: ZoneSource{Variable: "Europe/Atlantis"}, want: "12:00", defect: "neither installed nor a POSIX rule"},
		"a damaged default": {source: ZoneSource{ZoneFile: writeZone(t, "no zone")}, want: "12:00", defect: "TZ: "},
	} {
		zone, err := c.source.Zone()
		if got := july.In(zone).Format("15:04"); got != c.want || (err != nil) != (c.defect != "") || err != nil && !strings.Contains(err.Error(), c.defect) {
			t.Errorf("%s: it is %s; %v", name, got, err)
		}
	}
}

func FuzzHours(f *testing.F) {
	f.Add("sun-thu,sat 9:30pm to 7am", centralEurope)
	f.Fuzz(func(t *testing.T, text, rule string) {
		if zone, _ := zoneOfRule(rule); zone == nil {
			t.Error("there is no zone")
		}
		span, err := Parse(text)
		if err == nil && mustParse(t, span.String())[0] != span {
			t.Errorf("%q does not read back as %q", text, span)
		}
	})
}
