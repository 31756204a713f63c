package units

import (
	"math"
	"time"
)

// Time is an instant in nanoseconds on a monotonic clock, real or virtual.
type Time int64

// Never is later than any other instant.
const Never Time = math.MaxInt64

// Add returns t moved by d.
func (t Time) Add(d time.Duration) Time { return t + Time(d) }

// Sub returns the time from earlier to t.
func (t Time) Sub(earlier Time) time.Duration { return time.Duration(t - earlier) }

// paceShift is the fractional bits in a Pace's nanoseconds. So many keep one part in
// 30,000 of precision at MaxRate, and a 64 kB packet at the slowest pace within 64 bits.
const paceShift = 22

// slowestPace is the rate at which any slower one is timed: 64 bytes a second, as in Linux's cake.
const slowestPace Rate = 64 * 8

// Pace turns sizes into sending times, in integers. It carries fractions of a
// nanosecond from one packet to the next, so rounding never adds up. The zero
// Pace takes no time.
type Pace struct {
	perByte uint64
	carry   uint64
}

// PaceOf returns the pace of r. Like Unlimited, a rate of 0 or less sets no limit and takes no time.
func PaceOf(r Rate) Pace {
	if !r.Paced() {
		return Pace{}
	}
	bits := uint64(max(r, slowestPace))
	return Pace{perByte: (8e9<<paceShift + bits/2) / bits}
}

// Cost returns the time that the next packet, of size n, takes.
func (p *Pace) Cost(n Bytes) time.Duration {
	total := uint64(n)*p.perByte + p.carry
	p.carry = total & (1<<paceShift - 1)
	return time.Duration(total >> paceShift)
}
