package schedule

import (
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"aqmd/units"
)

const ms = time.Millisecond

func load(t *testing.T, contents string) (*Schedule, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "line")
	if err := os.WriteFile(path, []byte(contents), 0o644); err != nil {
		t.Fatal(err)
	}
	return Load(path)
}

type moment struct {
	at, until time.Duration
	rate      units.Rate
}

func expect(t *testing.T, contents string, moments ...moment) {
	t.Helper()
	s, err := load(t, contents)
	if err != nil {
		t.Fatalf("%q: %v", contents, err)
	}
	for _, m := range moments {
		if rate, until := s.At(m.at); rate != m.rate || until != m.until {
			t.Errorf("%q at %v: %v until %v, want %v until %v", contents, m.at, rate, until, m.rate, m.until)
		}
	}
}

func TestCSVAsPeopleWriteIt(t *testing.T) {
	for _, contents := range []string{
		"time,rate\n0,20mbit\n1.5,2.5mbit\n3,0\n",
		"0,20M\n1.5,2500 kbit/s\n3s,0mbit",
		"0;20 Mbps\n1,5;2,5 Mbps\n3;0\n",
		"\ufeffOur LTE line\r\n\r\nRate (Mbit/s);Time (ms)\r\n20;0\r\n2,5;1500\r\n0;3000\r\n",
	} {
		expect(t, contents,
			moment{at: 0, until: 1500 * ms, rate: 20 * units.Mbit},
			moment{at: 1500 * ms, until: 3000 * ms, rate: 2500 * units.Kbit},
			moment{at: time.Hour, until: math.MaxInt64, rate: units.MinRate})
	}
}

func TestMahimahiLoops(t *testing.T) {
	expect(t, "1\n", moment{at: 5 * ms, until: 6 * ms, rate: 12 * units.Mbit})
	expect(t, "0\n1\n1\n2\n\n12\n", moment{at: 0, until: ms, rate: 36 * units.Mbit}, moment{at: ms, until: 2 * ms, rate: 12 * units.Mbit},
		moment{at: 11 * ms, until: 12 * ms, rate: 1200 * units.Kbit}, moment{at: 12 * ms, until: 13 * ms, rate: 36 * units.Mbit})
}

func TestBadFilesAreNamedWithTheirLine(t *testing.T) {
	for contents, want := range map[string]string{
		"time,rate\n0,20\n":        "line 2: the rate \"20\" needs a unit",
		"time;kbps\n0;20.000\n":    "could mark thousands or decimals",
		"0,1mbit\n0,2mbit\n":       "line 2: time does not run forwards",
		"1\n2\n1\n":                "line 3: time runs backwards",
		"1\n2.5\n":                 "line 2: \"2.5\" is not a whole number",
		"0\n":                      "no rate over any time",
		"time,rate\n":              "no rate over any time",
		"when,speed\n0,20mbit\n":   "found no header row",
		"time,rate\n0,unlimited,1": "line 2: the row has 3 cells",
	} {
		if _, err := load(t, contents); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: error %v, want %q in it", contents, err, want)
		}
	}
}

func TestALongSeriesGivesEachStepBack(t *testing.T) {
	const count = 3*stepsPerBlock + 5
	var series steps
	stepOf := func(i int) step { return step{from: time.Duration(i*i) * ms, rate: units.Rate(1+i%7) * units.Mbit} }
	for i := range count {
		series.add(stepOf(i))
	}
	for i := range count {
		want, after := stepOf(i), stepOf(i+1)
		for _, at := range []time.Duration{want.from, after.from - 1} {
			rate, next, hasNext := series.at(at)
			if rate != want.rate || hasNext != (i < count-1) || hasNext && next != after.from {
				t.Errorf("at %v: %v until %v (%v)", at, rate, next, hasNext)
			}
		}
	}
}
