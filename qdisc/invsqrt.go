package qdisc

import "math"

// refineInvSqrt takes one Newton step from r towards 1/sqrt(count), both in
// 32 fractional bits: r·(3 − count·r²)/2. One step lags when count jumps, and
// Linux's drop pattern depends on that lag.
func refineInvSqrt(r, count uint32) uint32 {
	const three = 3 << 32
	scaledSquare := uint64(count) * (uint64(r) * uint64(r) >> 32)
	if scaledSquare >= three || r == 0 {
		// From here Newton's method never returns; Linux's integers wrap.
		return exactInvSqrt(count)
	}
	return uint32(min((three-scaledSquare)/4*uint64(r)>>31, math.MaxUint32))
}

func exactInvSqrt(count uint32) uint32 {
	return uint32(math.MaxUint32 / math.Sqrt(float64(max(count, 1))))
}
