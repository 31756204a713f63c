package qdisc

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"aqmd/internal/text/suggest"
	"aqmd/units"
)

const maxU32 = math.MaxUint32

// word is one keyword of a discipline. A word that is repeated overrides itself.
type word struct {
	name string
	// example is a value to show when none was given, or empty for a flag.
	example string
	set     func(value string) error
}

func readWords(words []string, vocabulary []word) error {
	for len(words) > 0 {
		i := slices.IndexFunc(vocabulary, func(w word) bool { return strings.EqualFold(w.name, words[0]) })
		if i < 0 {
			names := make([]string, len(vocabulary))
			for i, w := range vocabulary {
				names[i] = w.name
			}
			return suggest.Unknown("word", words[0], names)
		}
		w := vocabulary[i]
		value := ""
		words = words[1:]
		if w.example != "" {
			if len(words) == 0 {
				return fmt.Errorf("%s needs a value, as in \"%[1]s %s\"", w.name, w.example)
			}
			value = words[0]
			words = words[1:]
		}
		if err := w.set(value); err != nil {
			return fmt.Errorf("%s: %w", w.name, err)
		}
	}
	return nil
}

func action(name string, do func()) word {
	return word{name: name, set: func(string) error {
		do()
		return nil
	}}
}

// choice is a flag that stores value.
func choice[T comparable](name string, field *T, value T) word {
	return action(name, func() { *field = value })
}

func valued[T comparable](name, example string, field *T, parse func(string) (T, error)) word {
	return word{name: name, example: example, set: func(text string) error {
		value, err := parse(text)
		if err == nil {
			*field = value
		}
		return err
	}}
}

// nonZero is a word for which tc takes 0 to mean that it was not given.
func nonZero[T ~int64](name, example string, field *T, parse func(string) (T, error)) word {
	return valued(name, example, field, func(text string) (T, error) {
		value, err := parse(text)
		if value == 0 {
			value = *field
		}
		return value, err
	})
}

// optional is a word whose absence differs from every value.
func optional[T ~int64 | ~float64](name, example string, field **T, parse func(string) (T, error)) word {
	return valued(name, example, field, func(text string) (*T, error) {
		value, err := parse(text)
		return &value, err
	})
}

// integer parses as tc does a count: 0x starts hexadecimal and 0 octal. It
// also takes the unit that "tc qdisc show" puts after some, if one is given.
func integer[T ~int64](lowest, highest T, unit string) func(string) (T, error) {
	return func(text string) (T, error) {
		digits := strings.ToLower(text)
		if !strings.HasPrefix(digits, "0x") {
			digits = strings.TrimSuffix(digits, unit)
		}
		n, err := strconv.ParseInt(digits, 0, 64)
		if err != nil || strings.ContainsAny(digits, "_o") || strings.HasPrefix(digits, "0b") || T(n) < lowest || T(n) > highest {
			return 0, fmt.Errorf("%q is not a whole number from %d to %d", text, int64(lowest), int64(highest))
		}
		return T(n), nil
	}
}

// decimal parses a whole number in base 10, for the words where tc does not take a leading 0 for octal.
func decimal[T ~int64](lowest, highest T, unit string) func(string) (T, error) {
	return func(text string) (T, error) {
		n, err := strconv.ParseInt(strings.TrimSuffix(strings.ToLower(text), unit), 10, 64)
		if err != nil || T(n) < lowest || T(n) > highest {
			return 0, fmt.Errorf("%q is not a whole number from %d to %d", text, int64(lowest), int64(highest))
		}
		return T(n), nil
	}
}

var packetCount = integer[Packets](0, maxU32, "p")

func positive[T ~int64](parse func(string) (T, error)) func(string) (T, error) {
	return func(text string) (T, error) {
		value, err := parse(text)
		if err == nil && value <= 0 {
			err = errors.New("must be more than 0")
		}
		return value, err
	}
}

// parseTime warns of a bare number, which tc reads as microseconds.
func (s *Spec) parseTime(text string) (time.Duration, error) {
	d, err := units.ParseTCTime(text)
	_, numberErr := strconv.ParseFloat(text, 64)
	bare := numberErr == nil
	if err == nil && bare && d > 0 && d < time.Millisecond {
		s.warn(fmt.Sprintf("the time %q means microseconds, as in tc; write %sms for milliseconds", text, text))
	}
	return d, err
}

// parseRate warns of units such as "mbps", which tc reads as bytes.
func (s *Spec) parseRate(text string) (Rate, error) {
	if strings.HasSuffix(text, "%") {
		return 0, errors.New("a share of the interface's speed is not supported: give a rate such as 20mbit")
	}
	r, err := units.ParseTCRate(text)
	if err != nil {
		return 0, err
	}
	if r < units.MinRate {
		return 0, fmt.Errorf("%q is %v, and the least is %v (a bare number means bit/s)", text, r, units.MinRate)
	}
	if strings.HasSuffix(strings.ToLower(text), "bps") {
		s.warn(fmt.Sprintf("%q means bytes per second, as in tc: that is %s Mbit/s", text, formatFloat(r.Mbps())))
	}
	return r, nil
}

// phrase collects the words that describe settings.
type phrase []string

func (p *phrase) add(words ...string) { *p = append(*p, words...) }

func (p *phrase) count(name string, n int64)        { p.add(name, strconv.FormatInt(n, 10)) }
func (p *phrase) size(name string, n Bytes)         { p.add(name, n.Word()) }
func (p *phrase) time(name string, d time.Duration) { p.add(name, units.TimeWord(d)) }
func (p *phrase) either(on bool, ifOn, ifOff string) {
	if on {
		p.add(ifOn)
	} else {
		p.add(ifOff)
	}
}

func (p *phrase) flag(on bool, name string) {
	if on {
		p.add(name)
	}
}

func formatFloat(v float64) string { return strconv.FormatFloat(v, 'f', -1, 64) }
