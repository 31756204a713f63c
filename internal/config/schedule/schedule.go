// Package schedule reads a rate that changes with time, to emulate a line.
package schedule

import (
	"bufio"
	"bytes"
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

// Schedule is a series of rates, each with the time at which it starts. It implements shaper.Schedule.
type Schedule struct {
	Path string
	// Peak is the highest rate.
	Peak  units.Rate
	steps steps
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
	rate, next, hasNext := s.steps.at(within)
	if hasNext {
		end = next
	}
	return rate, elapsed - within + end
}

func (s *Schedule) add(from time.Duration, rate units.Rate) {
	rate = min(max(rate, units.MinRate), units.MaxRate) // an outage is the slowest rate
	if rate != s.steps.last.rate {
		s.steps.add(step{from: from, rate: rate})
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
	s := &Schedule{Path: path}
	err := textfile.Stream(path, MaxFileSize, func(text io.Reader) error {
		if err := s.read(text); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Schedule) read(text io.Reader) (err error) {
	const inspected = 64 << 10 // more than any first line, with the blank ones before it
	buffered := bufio.NewReaderSize(text, inspected)
	start, err := buffered.Peek(inspected)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if mahimahiStart.Match(start) {
		err = s.readMahimahi(buffered)
	} else {
		err = s.readCSV(buffered, start)
	}
	if err == nil && s.steps.count == 0 {
		return errors.New("it gives no rate over any time")
	}
	return err
}

// readMahimahi spreads each millisecond's deliveries over the time since the ones before.
func (s *Schedule) readMahimahi(text io.Reader) error {
	var from, to time.Duration
	var due units.Bytes
	number := 0
	lines := bufio.NewScanner(text)
	for lines.Scan() {
		number++
		line := bytes.TrimSpace(lines.Bytes())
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
	if err := lines.Err(); err != nil {
		return fmt.Errorf("line %d: %w", number+1, err)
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

// readCSV is also handed the start of the text.
func (s *Schedule) readCSV(text io.Reader, start []byte) error {
	addedLines := 0 // a header that is supplied here must not count in the line numbers of errors
	if separator := headless.FindSubmatch(start); separator != nil {
		header := slices.Concat([]byte("time"), separator[1], separator[2], []byte("rate\n"))
		text = io.MultiReader(bytes.NewReader(header), text)
		addedLines = 1
	}
	const (
		timeColumn = iota
		rateColumn
	)
	rows, err := sheet.NewReader(text, sheet.Column{Name: "time", Units: timeUnits}, sheet.Column{Name: "rate", Units: rateUnits})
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
