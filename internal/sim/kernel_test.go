package sim

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"aqmd/internal/sim/trace"
	"aqmd/qdisc"
	"aqmd/shaper"
	"aqmd/units"
)

func contender(tb testing.TB, words string, rate units.Rate) Contender {
	tb.Helper()
	spec, err := qdisc.Parse(words)
	check(tb, err)
	c := Contender{Label: words, Settings: shaper.Settings{Line: qdisc.Line{Rate: cmp.Or(spec.Link.Rate, rate), MTU: MTU}, Qdisc: spec}}
	if spec.Link.Framing != nil {
		c.Framing = *spec.Link.Framing
	}
	return c
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func open(t *testing.T, contents []byte) *trace.Reader {
	t.Helper()
	arrivals, err := trace.NewReader("trace", bytes.NewReader(contents))
	check(t, err)
	return arrivals
}

// recording is a case.json: what a Linux qdisc was given, and the bands that its figures lie in.
type recording struct {
	Qdisc    string                `json:"qdisc"`
	Rate     string                `json:"rate"`
	WindowMS int64                 `json:"window_ms"`
	Bands    map[string][2]float64 `json:"bands"`
}

type tally struct {
	sojourns               []float64 // ms
	dropped, marked, bytes float64
}

// figures measures fates by flow, by window of arrival, and in total.
func figures(t *testing.T, arrivals *trace.Reader, fates string, window time.Duration) map[string]float64 {
	t.Helper()
	groups := map[string]*tally{}
	first := units.Never
	for _, row := range strings.Fields(fates)[1:] {
		a, err := arrivals.Next()
		check(t, err)
		first = min(first, a.Time)
		flow := int(a.Header[20])<<8 + int(a.Header[21]) - 10000
		fate, depart, _ := strings.Cut(row, ",")
		for _, name := range []string{"total", fmt.Sprint("flow", flow), fmt.Sprint("window", int64(a.Time.Sub(first)/window))} {
			groups[name] = cmp.Or(groups[name], new(tally))
			g := groups[name]
			if fate == "dropped" {
				g.dropped++
				continue
			}
			if fate == "marked" {
				g.marked++
			}
			at, err := strconv.ParseInt(depart, 10, 64)
			check(t, err)
			g.sojourns = append(g.sojourns, units.Milliseconds(units.Time(at).Sub(a.Time)))
			g.bytes += float64(a.Size)
		}
	}
	if _, err := arrivals.Next(); !errors.Is(err, io.EOF) {
		t.Fatal("some arrivals have no fate")
	}
	all := map[string]float64{}
	for name, g := range groups {
		mean := 0.0
		for _, sojourn := range g.sojourns {
			mean += sojourn / float64(len(g.sojourns))
		}
		all[name+".dropped"] = g.dropped
		all[name+".marked"] = g.marked
		all[name+".signals"] = g.dropped + g.marked
		all[name+".bytes"] = g.bytes
		all[name+".mean_ms"] = mean
		all[name+".p99_ms"] = units.Percentile(g.sojourns, 0.99)
	}
	return all
}

func TestAgainstRecordingsOfLinux(t *testing.T) {
	cases, err := filepath.Glob("../../testdata/kernel/*/case.json")
	if err != nil || len(cases) == 0 {
		t.Fatal("no recordings", err)
	}
	for _, path := range cases {
		t.Run(filepath.Base(filepath.Dir(path)), func(t *testing.T) {
			t.Parallel()
			var r recording
			text, err := os.ReadFile(path)
			check(t, errors.Join(err, json.Unmarshal(text, &r)))
			arrivals, err := os.ReadFile(filepath.Join(filepath.Dir(path), "arrivals.csv.gz"))
			check(t, err)
			rate, err := units.ParseRate(cmp.Or(r.Rate, "unlimited"))
			check(t, err)

			var fates strings.Builder
			results, err := Replay(t.Context(), open(t, arrivals), []Run{{Contender: contender(t, r.Qdisc, rate), Seed: 1, Logs: Logs{Fates: &fates}}}, func() {})
			check(t, err)
			check(t, results[0].Check())
			got := figures(t, open(t, arrivals), fates.String(), time.Duration(r.WindowMS)*time.Millisecond)
			for name, band := range r.Bands {
				if value, ok := got[name]; !ok || value < band[0] || value > band[1] {
					t.Errorf("%s is %.3f, and Linux's lies within %v", name, value, band)
				}
			}
		})
	}
}
