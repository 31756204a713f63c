package sim

import (
	"encoding/csv"
	"errors"
	"fmt"
	"math"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"aqmd/internal/sim/workload"
	"aqmd/units"
)

// outcome is the steady state of some flows.
type outcome struct {
	median, p99 time.Duration
	goodput     units.Rate
}

// realCase is a row that tools/recordtcp has printed.
type realCase struct {
	qdisc string
	rate  units.Rate
	flows workload.Group
	linux outcome
}

func readRealCases(t *testing.T) (cases []realCase) {
	t.Helper()
	text, err := os.ReadFile("../../testdata/tcp/linux-6.12.csv")
	check(t, err)
	rows, err := csv.NewReader(strings.NewReader(string(text))).ReadAll()
	check(t, err)
	for _, row := range rows[1:] {
		c := realCase{qdisc: row[0]}
		var failures [6]error
		c.rate, failures[0] = units.ParseRate(row[1])
		c.flows, failures[1] = workload.Parse(fmt.Sprintf("%s count %s rtt %s", row[4], row[3], row[2]), 0)
		c.flows.ECN, failures[2] = strconv.ParseBool(row[5])
		c.linux.median, failures[3] = time.ParseDuration(row[6])
		c.linux.p99, failures[4] = time.ParseDuration(row[7])
		c.linux.goodput, failures[5] = units.ParseRate(row[8])
		check(t, errors.Join(failures[:]...))
		cases = append(cases, c)
	}
	return cases
}

func errorOf[T ~int64](got, want T) float64 { return float64(got-want) / float64(want) }

// TestAgainstLinuxsTCP holds a run with the command's defaults against each recording. With -v it lists the misses.
func TestAgainstLinuxsTCP(t *testing.T) {
	const delayBound, goodputBound, leastShare = 0.25, 0.03, 0.9
	cases := readRealCases(t)
	var delayErrors, tailErrors, goodputErrors []float64
	within := 0
	for _, c := range cases {
		load := Load{Groups: []workload.Group{c.flows}, Duration: 30 * time.Second}
		run := Run{Contender: contender(t, c.qdisc, c.rate), Seed: 1, Warmup: 5 * time.Second}
		run.IdleCredit = c.rate.TimeFor(1600) // the burst that tc gives HTB, as with --burst 1600
		r := generate(t, load, run)
		delay := math.Abs(errorOf(r.Steady.Delay.Median, c.linux.median))
		goodput := math.Abs(errorOf(r.Steady.Goodput(), c.linux.goodput))
		delayErrors = append(delayErrors, delay)
		tailErrors = append(tailErrors, math.Abs(errorOf(r.Steady.Delay.P99, c.linux.p99)))
		goodputErrors = append(goodputErrors, goodput)
		if delay <= delayBound && goodput <= goodputBound {
			within++
			continue
		}
		t.Logf("%s at %v, %s: a median of %v against Linux's %v, and %v against %v",
			c.qdisc, c.rate, c.flows.Label, r.Steady.Delay.Median, c.linux.median, r.Steady.Goodput(), c.linux.goodput)
	}
	t.Logf("%d of %d cases are within the bounds", within, len(cases))
	for _, q := range []float64{0.5, 0.9} {
		t.Logf("%.0f%% of the errors are within %.1f%% for the median, %.1f%% for p99 and %.2f%% for the goodput", 100*q,
			100*units.Percentile(delayErrors, q), 100*units.Percentile(tailErrors, q), 100*units.Percentile(goodputErrors, q))
	}
	if len(cases) == 0 || float64(within) < leastShare*float64(len(cases)) {
		t.Errorf("fewer than %.0f%% are", 100*leastShare)
	}
}

// These figures of Linux 6.12 are from another recording than the grid's, after a warm-up of 2 s.
func TestTheDefaultsRankTheDisciplinesAsLinuxsTCPDoes(t *testing.T) {
	const us = time.Microsecond
	for words, linux := range map[string]outcome{
		"red limit 400000 min 30000 max 90000 avpkt 1000 burst 55 bandwidth 20mbit": {median: 15800 * us, p99: 19200 * us},
		"codel": {median: 8200 * us, p99: 12700 * us},
		"pie":   {median: 16200 * us, p99: 24000 * us},
	} {
		run := Run{Contender: contender(t, words, 20*units.Mbit), Seed: 1, Warmup: 5 * time.Second}
		got := generate(t, loadOf(t, 30*time.Second, "cubic count 4"), run).Steady.Delay
		if math.Abs(errorOf(got.Median, linux.median)) > 0.2 || math.Abs(errorOf(got.P99, linux.p99)) > 0.3 {
			t.Errorf("%s has %+v, and Linux %+v", words, got, linux)
		}
	}
}
