package units

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"aqmd/internal/text/suggest"
)

type suffix struct {
	name  string
	scale float64
}

var tcRates = []suffix{
	{"", 1}, {"bit", 1}, {"kbit", 1e3}, {"mbit", 1e6}, {"gbit", 1e9}, {"tbit", 1e12},
	{"kibit", 1 << 10}, {"mibit", 1 << 20}, {"gibit", 1 << 30}, {"tibit", 1 << 40},
	{"bps", 8}, {"kbps", 8e3}, {"mbps", 8e6}, {"gbps", 8e9}, {"tbps", 8e12},
	{"kibps", 8 << 10}, {"mibps", 8 << 20}, {"gibps", 8 << 30}, {"tibps", 8 << 40},
}

var tcSizes = []suffix{
	{"", 1}, {"b", 1}, {"kb", 1 << 10}, {"k", 1 << 10}, {"mb", 1 << 20}, {"m", 1 << 20},
	{"gb", 1 << 30}, {"g", 1 << 30}, {"kbit", 1 << 7}, {"mbit", 1 << 17}, {"gbit", 1 << 27},
}

var tcTimes = []suffix{
	{"", 1}, {"ms", 1e3}, {"msec", 1e3}, {"msecs", 1e3}, {"s", 1e6}, {"sec", 1e6}, {"secs", 1e6},
	{"us", 1}, {"usec", 1}, {"usecs", 1},
}

var tcNumber = regexp.MustCompile(`^\+?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?`)

// ParseTCRate reads a rate as tc does: a bare number is bits, "mbps" is
// megabytes, and the result is whole bytes per second.
func ParseTCRate(word string) (Rate, error) {
	bits, err := parseTC(word, "rate", tcRates, int64(MaxRate))
	return Rate(bits / 8 * 8), err
}

// ParseTCSize reads a size as tc does: a bare number is bytes, and "k" is 1024.
func ParseTCSize(word string) (Bytes, error) {
	n, err := parseTC(word, "size", tcSizes, math.MaxUint32)
	return Bytes(n), err
}

// ParseTCTime reads a time as tc does: a bare number is microseconds.
func ParseTCTime(word string) (time.Duration, error) {
	us, err := parseTC(word, "time", tcTimes, math.MaxUint32)
	return time.Duration(us) * time.Microsecond, err
}

func parseTC(word, kind string, suffixes []suffix, largest int64) (int64, error) {
	digits := tcNumber.FindString(word)
	if digits == "" {
		return 0, fmt.Errorf("%q is not a %s: it must start with a number of 0 or more", word, kind)
	}
	unit := strings.ToLower(word[len(digits):])
	var names []string
	for _, s := range suffixes {
		if s.name != unit {
			if s.name != "" {
				names = append(names, s.name)
			}
			continue
		}
		number, err := strconv.ParseFloat(digits, 64)
		value := wholePart(number * s.scale)
		if err != nil || value > float64(largest) {
			return 0, fmt.Errorf("%q is too large a %s", word, kind)
		}
		return int64(value), nil
	}
	return 0, fmt.Errorf("%q is not a %s: %w", word, kind, suggest.Unknown("unit", unit, names))
}

// wholePart rounds down, but not where a decimal such as 4.35 is stored a hair low.
func wholePart(v float64) float64 { return math.Floor(v * (1 + 1e-15)) }
