package main

import (
	"bytes"
	"encoding/csv"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// sheet is a CSV file of the simulator, with its heading first.
type sheet [][]string

func readSheet(t *testing.T, path string) sheet {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	rows, err := csv.NewReader(bytes.NewReader(text)).ReadAll()
	must(t, err)
	return rows
}

// where keeps the rows whose cell in a column passes.
func (s sheet) where(column string, passes func(string) bool) sheet {
	at := slices.Index(s[0], column)
	return append(sheet{s[0]}, slices.DeleteFunc(slices.Clone(s[1:]), func(row []string) bool { return !passes(row[at]) })...)
}

func (s sheet) with(column, value string) sheet {
	return s.where(column, func(cell string) bool { return cell == value })
}

func (s sheet) between(from, to float64) sheet {
	return s.where("time_seconds", func(cell string) bool { return number(cell) > from && number(cell) <= to })
}

func number(cell string) float64 {
	value, err := strconv.ParseFloat(cell, 64)
	if err != nil {
		return math.NaN()
	}
	return value
}

func (s sheet) numbers(column string) (values []float64) {
	for _, row := range s[1:] {
		values = append(values, number(row[slices.Index(s[0], column)]))
	}
	return values
}

func (s sheet) sum(column string) (total float64) {
	for _, value := range s.numbers(column) {
		total += value
	}
	return total
}

func (s sheet) mean(column string) float64 { return s.sum(column) / float64(len(s)-1) }

func expectWithin(t *testing.T, what string, got, least, most float64) {
	t.Helper()
	if !(got >= least && got <= most) {
		t.Errorf("%s is %g, want %g to %g", what, got, least, most)
	}
}

func TestTheChartsInTheDocsShowWhatTheyClaim(t *testing.T) {
	root, err := filepath.Abs("../..")
	must(t, err)
	t.Chdir(t.TempDir())
	if said, err := exec.Command(root+"/scripts/charts", ".").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, said)
	}
	t.Run("they are current", func(t *testing.T) { checkChartsAreCurrent(t, root) })
	t.Run("RED's queue grows with the load", checkREDUnderLoad)
	t.Run("Adaptive RED holds its band", checkAdaptiveBand)
	t.Run("CoDel's control law", checkControlLaw)
	t.Run("PIE's burst allowance", checkBurstAllowance)
}

func checkChartsAreCurrent(t *testing.T, root string) {
	t.Helper()
	if runtime.GOARCH != "amd64" {
		t.Skip("other processors round floats differently")
	}
	drawn, err := filepath.Glob("charts/*.svg")
	must(t, err)
	if !slices.Contains(drawn, "charts/pie-burst.svg") {
		t.Fatalf("only %q were drawn", drawn)
	}
	for _, path := range drawn {
		fresh, err := os.ReadFile(path)
		must(t, err)
		if kept, err := os.ReadFile(filepath.Join(root, "docs", path)); err != nil || !bytes.Equal(fresh, kept) {
			t.Errorf(`docs/%s is out of date: run "make charts"`, path)
		}
	}
}

func checkREDUnderLoad(t *testing.T) {
	t.Helper()
	summary := readSheet(t, "red-load/summary.csv").with("phase", "steady")
	red := summary.with("qdisc", "red").numbers("median_delay_seconds")
	if len(red) != 5 || !slices.IsSorted(red) || red[4] < 3*red[0] {
		t.Errorf("RED's medians are %v", red)
	}
	for _, median := range summary.with("qdisc", "pie").numbers("median_delay_seconds") {
		expectWithin(t, "PIE's median", median, 0.0135, 0.0165)
	}
}

func checkAdaptiveBand(t *testing.T) {
	t.Helper()
	const low, high = 54 << 10, 66 << 10
	series := readSheet(t, "ared-band/series.csv")
	adapts := func(words string) bool { return strings.HasSuffix(words, "adaptive") }
	adaptive := series.where("qdisc", adapts)
	plain := series.where("qdisc", func(words string) bool { return !adapts(words) })
	const average = "average_queue_bytes"
	expectWithin(t, "RED's average with 10 flows", plain.between(10, 60).mean(average), 0, low)
	expectWithin(t, "RED's average with 30", plain.between(70, 120).mean(average), high, math.Inf(1))
	expectWithin(t, "Adaptive RED's with 10", adaptive.between(10, 60).mean(average), low, high)
	expectWithin(t, "Adaptive RED's soon after the change", adaptive.between(70, 80).mean(average), low, high)
	expectWithin(t, "Adaptive RED's with 30", adaptive.between(70, 120).mean(average), low, high)
}

func checkControlLaw(t *testing.T) {
	t.Helper()
	for words, interval := range map[string]float64{"codel interval 100ms": 0.1, "codel interval 200ms": 0.2} {
		series := readSheet(t, "codel-law/series.csv").with("qdisc", words)
		for _, seconds := range []float64{2, 2.5, 3} {
			parabola := seconds * seconds / (4 * interval * interval)
			expectWithin(t, words+": the drops", series.between(0, seconds).sum("dropped_packets"), 0.85*parabola, 1.15*parabola)
		}
	}
}

func checkBurstAllowance(t *testing.T) {
	t.Helper()
	series := readSheet(t, "pie-burst/series.csv")
	pie, codel := series.with("qdisc", "pie"), series.with("qdisc", "codel")
	allowed := pie.between(0, 0.15)
	due := allowed.mean("drop_probability") * allowed.sum("received_packets")
	expectWithin(t, "the drops that PIE's probability asks for in 150 ms", due, 2, math.Inf(1))
	expectWithin(t, "PIE's drops in 150 ms", allowed.sum("dropped_packets"), 0, 0)
	expectWithin(t, "CoDel's in 100 ms", codel.between(0, 0.1).sum("dropped_packets"), 0, 0)
	expectWithin(t, "CoDel's in 150 ms", codel.between(0, 0.15).sum("dropped_packets"), 1, 1)
	expectWithin(t, "PIE's in all", pie.sum("dropped_packets"), 5*codel.sum("dropped_packets"), math.Inf(1))
}
