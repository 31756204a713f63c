// Package units holds the quantities that every other package counts in, and
// the two grammars for writing them: tc's, and the one people use.
package units

import (
	"math"
	"math/bits"
	"strconv"
	"time"
)

// Bytes is a size.
type Bytes int64

// Sizes.
const (
	KiB Bytes = 1 << 10
	MiB Bytes = 1 << 20
	GiB Bytes = 1 << 30
)

// String gives the size to three digits, for people.
func (b Bytes) String() string {
	switch {
	case b >= GiB:
		return threeDigits(float64(b)/float64(GiB)) + " GiB"
	case b >= MiB:
		return threeDigits(float64(b)/float64(MiB)) + " MiB"
	case b >= KiB:
		return threeDigits(float64(b)/float64(KiB)) + " KiB"
	}
	return strconv.FormatInt(int64(b), 10) + " B"
}

// Rate is a speed in bits per second. Zero means that none was given.
type Rate int64

// Rates.
const (
	Kbit Rate = 1e3
	Mbit Rate = 1e6
	Gbit Rate = 1e9

	// Unlimited queues without pacing.
	Unlimited Rate = math.MaxInt64

	// MinRate and MaxRate bound what a Pace can time without overflow or visible rounding.
	MinRate = Kbit
	MaxRate = 1000 * Gbit
)

// RateOf returns the rate that moves n in d.
func RateOf(n Bytes, d time.Duration) Rate {
	if d <= 0 {
		return 0
	}
	return Rate(float64(n) * 8 / d.Seconds())
}

// Paced reports whether r is a real limit.
func (r Rate) Paced() bool { return r > 0 && r != Unlimited }

// BytesPerSecond returns r in bytes per second. Unlimited gives infinity.
func (r Rate) BytesPerSecond() float64 {
	if r == Unlimited {
		return math.Inf(1)
	}
	return float64(r) / 8
}

// Mbps returns r in megabits per second.
func (r Rate) Mbps() float64 { return float64(r) / float64(Mbit) }

// Scale multiplies a paced rate by f.
func (r Rate) Scale(f float64) Rate { return Rate(float64(r) * f) }

// TimeFor returns how long n takes at r, or zero without a limit.
func (r Rate) TimeFor(n Bytes) time.Duration {
	if !r.Paced() {
		return 0
	}
	return time.Duration(mulDiv(int64(n), 8e9, int64(r)))
}

// BytesIn returns what a paced rate moves in d.
func (r Rate) BytesIn(d time.Duration) Bytes { return Bytes(mulDiv(int64(r), int64(d), 8e9)) }

// mulDiv returns a × b / c for a positive c, rounded towards zero and held within 64 bits. It uses no floats, which small routers emulate.
func mulDiv(a, b, c int64) int64 {
	high, low := bits.Mul64(magnitude(a), magnitude(b))
	quotient := uint64(math.MaxInt64)
	if high < uint64(c) {
		exact, _ := bits.Div64(high, low, uint64(c))
		quotient = min(quotient, exact)
	}
	if (a < 0) != (b < 0) {
		return -int64(quotient)
	}
	return int64(quotient)
}

func magnitude(n int64) uint64 {
	if n < 0 {
		return -uint64(n)
	}
	return uint64(n)
}

// String gives the rate to three digits, for people.
func (r Rate) String() string {
	switch {
	case r == Unlimited:
		return "unlimited"
	case r >= Gbit:
		return threeDigits(float64(r)/float64(Gbit)) + " Gbit/s"
	case r >= Mbit:
		return threeDigits(r.Mbps()) + " Mbit/s"
	case r >= Kbit:
		return threeDigits(float64(r)/float64(Kbit)) + " kbit/s"
	}
	return strconv.FormatInt(int64(r), 10) + " bit/s"
}

// Word gives the exact rate in a form that ParseRate reads back, and for a paced rate ParseTCRate too.
func (r Rate) Word() string {
	if r == Unlimited {
		return "unlimited"
	}
	return largestUnit(int64(r), []suffix{{"gbit", 1e9}, {"mbit", 1e6}, {"kbit", 1e3}, {"bit", 1}})
}

// Word gives the exact size in tc's grammar.
func (b Bytes) Word() string {
	return largestUnit(int64(b), []suffix{{"mb", 1 << 20}, {"kb", 1 << 10}, {"b", 1}})
}

// TimeWord gives d in tc's grammar, which stops at microseconds.
func TimeWord(d time.Duration) string {
	return largestUnit(d.Microseconds(), []suffix{{"s", 1e6}, {"ms", 1e3}, {"us", 1}})
}

// Milliseconds returns d in milliseconds, with its fraction.
func Milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

// Delay gives d in milliseconds to three digits, for people.
func Delay(d time.Duration) string {
	if d < time.Millisecond {
		return strconv.FormatFloat(Milliseconds(d), 'f', 2, 64) + " ms"
	}
	return threeDigits(Milliseconds(d)) + " ms"
}

func largestUnit(n int64, descending []suffix) string {
	last := descending[len(descending)-1]
	for _, s := range descending {
		if n != 0 && n%int64(s.scale) == 0 {
			last = s
			break
		}
	}
	return strconv.FormatInt(n/int64(last.scale), 10) + last.name
}

func threeDigits(v float64) string {
	scale := 1.0
	switch {
	case v < 10:
		scale = 100
	case v < 100:
		scale = 10
	}
	return strconv.FormatFloat(math.Round(v*scale)/scale, 'f', -1, 64)
}
