package config

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"unicode"

	"aqmd/internal/autorate"
	"aqmd/internal/config/schedule"
	"aqmd/units"
)

// anyRate is the range that the rate "auto" stands for: wide enough for any line.
var anyRate = autorate.Range{Min: 250 * units.Kbit, Max: 100 * units.Gbit}

// MaxReflectors is the most hosts that aqmd pings. It bounds the traffic that aqmd itself adds to the line.
const MaxReflectors = 8

// Pace is how fast a direction goes: at a fixed rate, by itself, or by a file.
type Pace struct {
	// Rate is the fixed rate, or the highest that Auto or Schedule can give. It is 0 for a direction that is left alone.
	Rate units.Rate
	// Auto is the range of an automatic rate, and Schedule the rates read from a file. At most one is set.
	Auto     *autorate.Range
	Schedule *schedule.Schedule
}

// Word returns p as it is written in the settings file, such as "20mbit" or "auto".
func (p Pace) Word() string {
	switch {
	case p.Schedule != nil:
		return filePrefix + p.Schedule.Path
	case p.Auto == nil:
		return p.Rate.Word()
	case *p.Auto == anyRate:
		return "auto"
	}
	return p.Auto.Min.Word() + ".." + p.Auto.Max.Word()
}

// String returns p for messages: as Word does, but with a fixed rate in the form "20 Mbit/s".
func (p Pace) String() string {
	if p.Auto == nil && p.Schedule == nil {
		return p.Rate.String()
	}
	return p.Word()
}

var rangeMark = regexp.MustCompile(`\s*(?:\.\.\.?|…)\s*`)

// filePrefix marks a value as the path of a file that has the real one.
const filePrefix = "file:"

// rateFile returns the file that a rate names, with "file:" or by a bare path.
func rateFile(text string) (path string, isFile bool) {
	path, isFile = strings.CutPrefix(text, filePrefix)
	_, notRate := parseRate(text)
	info, missing := os.Stat(text)
	return path, isFile || notRate != nil && !strings.EqualFold(text, "auto") && missing == nil && !info.IsDir()
}

// AnchorRate makes the path in a rate absolute, for a daemon that runs in another directory.
func AnchorRate(text string) string {
	if path, isFile := rateFile(text); isFile {
		if absolute, err := filepath.Abs(path); err == nil {
			return filePrefix + absolute
		}
	}
	return text
}

func parsePace(text string) (Pace, error) {
	if strings.EqualFold(text, "auto") {
		return Pace{Rate: anyRate.Max, Auto: &anyRate}, nil
	}
	if path, isFile := rateFile(text); isFile {
		s, err := schedule.Load(path)
		if err != nil {
			return Pace{}, err
		}
		return Pace{Rate: s.Peak, Schedule: s}, nil
	}
	if ends := rangeMark.Split(text, 2); len(ends) == 2 && ends[0] != "" {
		return parseRange(ends[0], ends[1])
	}
	rate, err := parseRate(text)
	if err != nil && text != "" && !unicode.IsDigit(rune(text[0])) {
		err = fmt.Errorf("%.200q is no rate and no file: write one such as 20mbit, 10mbit..200mbit, auto, unlimited or file:PATH", text)
	}
	return Pace{Rate: rate}, err
}

func parseRange(low, high string) (Pace, error) {
	var limits autorate.Range
	var err error
	limits.Min, err = units.ParseRate(low)
	if err != nil {
		return Pace{}, err
	}
	limits.Max, err = units.ParseRate(high)
	if err != nil {
		return Pace{}, err
	}
	limits.Max = min(limits.Max, units.MaxRate)
	if limits.Min > limits.Max {
		return Pace{}, fmt.Errorf("the range runs from %v down to %v: put the lower rate first", limits.Min, limits.Max)
	}
	return Pace{Rate: limits.Max, Auto: &limits}, nil
}

var hostName = regexp.MustCompile(`^([\w-]+\.)*[A-Za-z][\w-]*\.?$`)

func (c *Config) readReflectors(s Setting) error {
	if len(s.Values) > MaxReflectors {
		return fmt.Errorf("has %d hosts, and the limit is %d", len(s.Values), MaxReflectors)
	}
	for _, host := range s.Values {
		host = strings.TrimSpace(host)
		if address, err := netip.ParseAddr(host); err == nil && !address.IsGlobalUnicast() || err != nil && !hostName.MatchString(host) {
			return fmt.Errorf("%.64q is not the address or name of one host beyond the line", host)
		}
		c.Reflectors = append(c.Reflectors, host)
	}
	return nil
}
