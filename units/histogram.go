package units

import (
	"math"
	"math/bits"
	"slices"
	"time"
)

const us, ms = time.Microsecond, time.Millisecond

var bucketBounds = [...]time.Duration{
	50 * us, 100 * us, 250 * us, 500 * us, 1 * ms, 2 * ms, 3 * ms, 5 * ms, 7500 * us, 10 * ms, 15 * ms, 20 * ms,
	30 * ms, 50 * ms, 75 * ms, 100 * ms, 150 * ms, 250 * ms, 500 * ms, 1000 * ms, 2500 * ms, math.MaxInt64,
}

// BucketBounds returns the upper bound of each bucket of a Histogram but the last.
func BucketBounds() []time.Duration { return slices.Clone(bucketBounds[:len(bucketBounds)-1]) }

// Histogram counts delays in fixed buckets.
type Histogram struct {
	Counts [len(bucketBounds)]uint64
	// The sum in nanoseconds has two words, because the waits of a busy year overflow one.
	sumLow, sumHigh uint64
}

// coarse keeps the position of d's highest bit and the three bits after it. At
// most one bucket bound falls among the values that share a result.
func coarse(d time.Duration) int {
	shift := bits.Len64(uint64(d)|8) - 4
	return shift<<3 + int(d>>shift)
}

// lowestBucket gives, for each result of coarse, the first bucket that a delay with that result can fall in.
var lowestBucket = func() (table [64 << 3]uint8) {
	for _, bound := range bucketBounds {
		for c := coarse(bound) + 1; c < len(table); c++ {
			table[c]++
		}
	}
	return table
}()

// Observe counts d.
func (h *Histogram) Observe(d time.Duration) {
	d = max(d, 0)
	i := lowestBucket[coarse(d)]
	if d > bucketBounds[i] {
		i++
	}
	h.Counts[i]++
	var carry uint64
	h.sumLow, carry = bits.Add64(h.sumLow, uint64(d), 0)
	h.sumHigh += carry
}

func (h *Histogram) nanoseconds() float64 {
	return float64(int64(h.sumHigh))*(1<<64) + float64(h.sumLow)
}

// Count returns the number of observations.
func (h *Histogram) Count() (n uint64) {
	for _, count := range h.Counts {
		n += count
	}
	return n
}

// Seconds returns the sum of the observations.
func (h *Histogram) Seconds() float64 { return h.nanoseconds() / float64(time.Second) }

// Mean returns the mean of the observations, or 0 without any.
func (h *Histogram) Mean() time.Duration {
	return time.Duration(h.nanoseconds() / float64(max(h.Count(), 1)))
}

// Since returns what was observed after earlier, a copy of h, was taken.
func (h *Histogram) Since(earlier *Histogram) Histogram {
	var recent Histogram
	var borrow uint64
	recent.sumLow, borrow = bits.Sub64(h.sumLow, earlier.sumLow, 0)
	recent.sumHigh, _ = bits.Sub64(h.sumHigh, earlier.sumHigh, borrow)
	for i := range h.Counts {
		recent.Counts[i] = h.Counts[i] - earlier.Counts[i]
	}
	return recent
}

// Quantile estimates the delay below which the share q of observations lie,
// by interpolating within a bucket as Prometheus does. It is 0 without any.
func (h *Histogram) Quantile(q float64) time.Duration {
	rank := q * float64(h.Count())
	lower := time.Duration(0)
	for i, upper := range bucketBounds[:len(bucketBounds)-1] {
		count := float64(h.Counts[i])
		if rank <= count {
			return lower + time.Duration(float64(upper-lower)*rank/max(count, 1))
		}
		rank -= count
		lower = upper
	}
	return lower
}

// Percentile returns the sample below which the share q of samples lie, or 0
// without any. It sorts them.
func Percentile[T ~int64 | ~float64](samples []T, q float64) T {
	if len(samples) == 0 {
		return 0
	}
	slices.Sort(samples)
	return samples[min(int(q*float64(len(samples))), len(samples)-1)]
}
