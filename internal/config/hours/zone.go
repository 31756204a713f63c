package hours

import (
	"encoding/binary"
	"fmt"
	"os"
	"strings"
	"time"
)

// ZoneSource is where a machine keeps its time zone.
type ZoneSource struct {
	// Variable is the value of TZ.
	Variable string
	// RuleFile has a POSIX rule, such as "CET-1CEST,M3.5.0,M10.5.0/3". ZoneFile has a zone of the tz database.
	RuleFile, ZoneFile string
}

// ThisMachine returns the places that Linux systems use. OpenWrt has no zone files, and keeps a rule in /etc/TZ.
func ThisMachine() ZoneSource {
	return ZoneSource{Variable: os.Getenv("TZ"), RuleFile: "/etc/TZ", ZoneFile: "/etc/localtime"}
}

// Zone returns the zone as it is set now, where time.Local has that of the program's start, and reads no rule.
// A machine that has none is in UTC. So is one whose zone cannot be read, with an error.
func (s ZoneSource) Zone() (*time.Location, error) {
	if s.Variable != "" {
		return zoneNamed(strings.TrimPrefix(s.Variable, ":"))
	}
	if rule, err := os.ReadFile(s.RuleFile); err == nil && strings.TrimSpace(string(rule)) != "" {
		return zoneNamed(strings.TrimSpace(string(rule)))
	}
	if _, err := os.Stat(s.ZoneFile); err != nil {
		return time.UTC, nil
	}
	return zoneInFile(s.ZoneFile)
}

func zoneNamed(name string) (*time.Location, error) {
	if strings.HasPrefix(name, "/") {
		return zoneInFile(name)
	}
	if zone, err := time.LoadLocation(name); err == nil {
		return zone, nil
	}
	return zoneOfRule(name)
}

func zoneInFile(path string) (*time.Location, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return time.UTC, err
	}
	zone, err := time.LoadLocationFromTZData(path, data)
	if err != nil {
		return time.UTC, fmt.Errorf("%s: %w", path, err)
	}
	return zone, nil
}

// zoneOfRule has Go read a POSIX rule, which it does only as the footer of a zone file (RFC 9636).
func zoneOfRule(rule string) (*time.Location, error) {
	// Go falls back on the file's only type of time if it cannot read the rule.
	const fallback = "?"
	const versionAndReserved, emptyCounts, typeLen = 16, 4, 6
	block := append([]byte("TZif2"), make([]byte, versionAndReserved-1+4*emptyCounts)...)
	block = binary.BigEndian.AppendUint32(block, 1)
	block = binary.BigEndian.AppendUint32(block, uint32(len(fallback)+1))
	block = append(block, make([]byte, typeLen)...)
	block = append(block, fallback+"\x00"...)

	// The block stands twice: with times of 32 bits, and of 64.
	zone, err := time.LoadLocationFromTZData(rule, []byte(string(block)+string(block)+"\n"+rule+"\n"))
	if err != nil {
		return time.UTC, err
	}
	if name, _ := earliestTrueTime.In(zone).Zone(); name == fallback {
		return time.UTC, fmt.Errorf("the time zone %.64q is neither installed nor a POSIX rule, such as CET-1CEST,M3.5.0,M10.5.0/3", rule)
	}
	return zone, nil
}

// earliestTrueTime is before aqmd had hours.
var earliestTrueTime = time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)

// ClockIsUnset reports whether a time cannot be the true one, as on a router without a battery that has just booted.
func ClockIsUnset(now time.Time) bool { return now.Before(earliestTrueTime) }
