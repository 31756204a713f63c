package units

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"aqmd/internal/text/suggest"
)

var (
	humanNumber = regexp.MustCompile(`^(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?`)
	// A comma before exactly three digits could as well separate thousands.
	thousandsComma  = regexp.MustCompile(`^[1-9]\d{0,2},\d{3}$`)
	humanRateUnit   = regexp.MustCompile(`^(?i:([kmgt]i?|kilo|mega|giga|tera)?(bits?|bytes?|b)?(ps|/s|/sec)?)$`)
	humanVolumeUnit = regexp.MustCompile(`^(?i:([kmgt]i?|kilo|mega|giga|tera)?(bytes?|b)?)$`)
)

var prefixScale = map[string]float64{
	"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "kilo": 1e3, "mega": 1e6, "giga": 1e9, "tera": 1e12,
	"ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40,
}

// ParseRate reads a rate as people write it: "20mbit", "20 Mbps", "20 Mbit/s"
// and "20M" are megabits, and "2.5MB/s" is megabytes.
func ParseRate(text string) (Rate, error) {
	if strings.EqualFold(strings.TrimSpace(text), "unlimited") {
		return Unlimited, nil
	}
	number, unit, err := splitHuman(text)
	if err != nil {
		return 0, fmt.Errorf("%q is not a rate: %w", text, err)
	}
	if unit == "" {
		n := strconv.FormatFloat(number, 'f', -1, 64)
		return 0, fmt.Errorf("the rate %q needs a unit, such as %smbit or %skbit", text, n, n)
	}
	parts := humanRateUnit.FindStringSubmatch(unit)
	if parts == nil || parts[1]+parts[2] == "" {
		return 0, fmt.Errorf("%q is not a rate: %w", text,
			suggest.Unknown("unit", unit, []string{"mbit", "kbit", "gbit", "Mbps", "Mbit/s", "MB/s"}))
	}
	bits := number * prefixScale[strings.ToLower(parts[1])]
	switch {
	case parts[2] == "B" && (parts[3] == "" || parts[3] == "PS"):
		// In capitals, "20MB" and "20MBPS" are written for bits as often as for bytes.
		return 0, fmt.Errorf("the rate %q could be bits or bytes: write %sbit or %sB/s", text, parts[1], parts[1])
	case parts[2] == "B", strings.HasPrefix(strings.ToLower(parts[2]), "byte"):
		bits *= 8
	}
	if bits < float64(MinRate) || bits > float64(MaxRate) {
		return 0, fmt.Errorf("the rate %q is outside %v to %v", text, MinRate, MaxRate)
	}
	return Rate(wholePart(bits)), nil
}

// ParseVolume reads an amount of data as providers state it: "200GB", "200 G" and "0,2 TB" count in thousands, and "200GiB" in 1024s.
func ParseVolume(text string) (Bytes, error) {
	const most = 1e18
	number, unit, err := splitHuman(text)
	if err != nil {
		return 0, fmt.Errorf("%.64q is not a volume: %w", text, err)
	}
	if digits := humanNumber.FindString(strings.TrimSpace(text)); thousandsComma.MatchString(strings.Replace(digits, ".", ",", 1)) {
		return 0, fmt.Errorf("the point in %.64q is ambiguous, since some separate thousands with it: leave it out, or use a smaller unit", text)
	}
	if unit == "" {
		return 0, fmt.Errorf("the volume %.64q needs a unit, such as GB", text)
	}
	parts := humanVolumeUnit.FindStringSubmatch(unit)
	if parts == nil {
		return 0, fmt.Errorf("%.64q is not a volume: %w", text, suggest.Unknown("unit", unit, []string{"MB", "GB", "TB", "GiB"}))
	}
	bytes := math.Round(number * prefixScale[strings.ToLower(parts[1])])
	if bytes < 1 || bytes > most {
		return 0, fmt.Errorf("the volume %.64q is outside 1 B to %s", text, Bytes(most).Volume())
	}
	return Bytes(bytes), nil
}

// Volume gives b to three digits, in the units of a provider's bill.
func (b Bytes) Volume() string {
	const thousand = 1000
	size, unit := float64(b), "B"
	for _, larger := range []string{"kB", "MB", "GB", "TB"} {
		if math.Round(size) < thousand {
			break
		}
		size, unit = size/thousand, larger
	}
	return threeDigits(size) + " " + unit
}

// ParseDuration reads a time as people write it: "10ms", "10 ms", "0,5 s" or "1m30s".
func ParseDuration(text string) (time.Duration, error) {
	if d, err := time.ParseDuration(strings.TrimSpace(text)); err == nil && d >= 0 {
		return d, nil
	}
	number, unit, err := splitHuman(text)
	if err != nil {
		return 0, fmt.Errorf("%q is not a time: %w", text, err)
	}
	n := strconv.FormatFloat(number, 'f', -1, 64)
	if unit == "" {
		return 0, fmt.Errorf("the time %q needs a unit, such as %sms or %ss", text, n, n)
	}
	if strings.EqualFold(unit, "min") {
		return time.ParseDuration(n + "m")
	}
	d, err := ParseTCTime(n + unit)
	if err != nil {
		return 0, err
	}
	return d, nil
}

// splitHuman separates a number, with a decimal point or comma, from its unit.
func splitHuman(text string) (number float64, unit string, err error) {
	text = strings.TrimSpace(text)
	digits := humanNumber.FindString(text)
	if digits == "" {
		return 0, "", errors.New("it must start with a number of 0 or more")
	}
	if thousandsComma.MatchString(digits) {
		return 0, "", fmt.Errorf("the comma is ambiguous: write %s or %s",
			strings.Replace(digits, ",", "", 1), strings.Replace(digits, ",", ".", 1))
	}
	number, err = strconv.ParseFloat(strings.Replace(digits, ",", ".", 1), 64)
	if err != nil {
		return 0, "", fmt.Errorf("cannot read the number %s", digits)
	}
	return number, strings.Join(strings.Fields(text[len(digits):]), ""), nil
}
