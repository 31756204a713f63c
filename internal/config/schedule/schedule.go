// Package schedule reads a rate that changes with time, to emulate a line.
package schedule

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"aqmd/internal/text/sheet"
	"aqmd/internal/text/textfile"
	"aqmd/units"
)

// MaxFileSize holds an hour of Mahimahi at 25 Mbit/s.
const MaxFileSize = 64 * units.MiB

// opportunity is what one line of a Mahimahi trace delivers.
const opportunity units.Bytes = 1500

type step struct {
	from time.Duration
	rate units.Rate
}

// Schedule is a series of rates, each with the time at which it starts. It implements shaper.Schedule.
type Schedule struct {
	Path string
	// Peak is the highest rate.
	Peak  units.Rate
	steps []step
	// period is the time after which the steps repeat, or 0 if the last rate holds for ever.
	period time.Duration
}

// At returns the rate at a time after the start, and when it next changes.
func (s *Schedule) At(elapsed time.Duration) (rate units.Rate, until time.Duration) {
	within := elapsed
	end := time.Duration(math.MaxInt64)
	if s.period != 0 {
		within = elapsed % s.period
		end = s.period
	}
	next, _ := slices.BinarySearchFunc(s.steps, within+1, func(st step, t time.Duration) int { return cmp.Compare(st.from, t) })
	if next < len(s.steps) {
		end = s.steps[next].from
	}
	return s.steps[max(next-1, 0)].rate, elapsed - within + end
}

func (s *Schedule) add(from time.Duration, rate units.Rate) {
	rate = min(max(rate, units.MinRate), units.MaxRate) // an outage is the slowest rate
	if n := len(s.steps); n == 0 || s.steps[n-1].rate != rate {
		s.steps = append(s.steps, step{from: from, rate: rate})
		s.Peak = max(s.Peak, rate)
	}
}

var (
	mahimahiStart = regexp.MustCompile(`^\s*\d+[ \t]*(\n|$)`)
	headless      = regexp.MustCompile(`^\s*(?:\d[^,;\t\n]*(,)[^;\t\n]*(?:\n|$)|\d[^;\t\n]*([;\t]))`)
)

// Load reads a CSV of time and rate, or a Mahimahi trace.
func Load(path string) (*Schedule, error) {
	// A pipe could keep the daemon waiting for ever.
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	text, err := textfile.Read(path, MaxFileSize)
	if err != nil {
		return nil, err
	}
	s := &Schedule{Path: path}
	if mahimahiStart.Match(text) {
		err = s.readMahimahi(text)
	} else {
		err = s.readCSV(text)
	}
	if err == nil && len(s.steps) == 0 {
		err = errors.New("it gives no rate over any time")
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return s, nil
}

// readMahimahi spreads each millisecond's deliveries over the time since the ones before.
func (s *Schedule) readMahimahi(text []byte) error {
	var from, to time.Duration
	var due units.Bytes
	number := 0
	for line := range bytes.Lines(text) {
		number++
		line = bytes.TrimSpace(line)
		if len(line) == 0 {
			continue
		}
		milliseconds, err := strconv.ParseUint(string(line), 10, 32)
		at := time.Duration(milliseconds) * time.Millisecond
		switch {
		case err != nil:
			return fmt.Errorf("line %d: %.40q is not a whole number of milliseconds", number, line)
		case at < to:
			return fmt.Errorf("line %d: time runs backwards", number)
		case at > to && to > from:
			s.add(from, units.RateOf(due, to-from))
			from = to
			due = 0
		}
		to = at
		due += opportunity
	}
	s.period = to
	if to > from {
		s.add(from, units.RateOf(due, to-from))
	}
	return nil
}

// The names that a column may have, and the unit that each gives to a bare number.
var (
	timeUnits = map[string]string{"time": "s", "time_s": "s", "seconds": "s", "time_ms": "ms", "time_us": "us", "time_ns": "ns"}
	rateUnits = map[string]string{
		"rate": "", "rate_mbit": "mbit", "rate_mbit_s": "mbit", "rate_mbps": "mbit", "mbit": "mbit", "mbps": "mbit",
		"rate_kbit": "kbit", "rate_kbit_s": "kbit", "rate_kbps": "kbit", "kbit": "kbit", "kbps": "kbit", "rate_bps": "bit",
	}
)

func (s *Schedule) readCSV(text []byte) error {
	addedLines := 0 // a header that is supplied here must not count in the line numbers of errors
	if separator := headless.FindSubmatch(text); separator != nil {
		text = slices.Concat([]byte("time"), separator[1], separator[2], []byte("rate\n"), text)
		addedLines = 1
	}
	const (
		timeColumn = iota
		rateColumn
	)
	rows, err := sheet.NewReader(bytes.NewReader(text), sheet.Column{Name: "time", Units: timeUnits}, sheet.Column{Name: "rate", Units: rateUnits})
	if err != nil {
		return fmt.Errorf("%w, and it is not a Mahimahi trace", err)
	}
	for previous := time.Duration(-1); ; {
		var at time.Duration
		var rate units.Rate
		err = rows.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			at, err = cell(rows, timeColumn, units.ParseDuration)
		}
		if err == nil {
			rate, err = cell(rows, rateColumn, parseRate)
		}
		if err == nil && at <= previous {
			err = errors.New("time does not run forwards")
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", rows.Line()-addedLines, err)
		}
		s.add(at, rate)
		previous = at
	}
}

func cell[T ~int64](rows *sheet.Reader, column int, parse func(string) (T, error)) (T, error) {
	text, err := rows.Quantity(column)
	if err != nil {
		return 0, err
	}
	return parse(text)
}

var zero = regexp.MustCompile(`^0+([.,]0*)?\s*[A-Za-z/]*$`)

func parseRate(text string) (units.Rate, error) {
	if zero.MatchString(strings.TrimSpace(text)) {
		return 0, nil
	}
	return units.ParseRate(text)
}
