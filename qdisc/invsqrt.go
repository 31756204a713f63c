package qdisc

import "math"

// refineInvSqrt takes one Newton step from r towards 1/sqrt(count), both in
// 32 fractional bits: r·(3 − count·r²)/2. Linux's drop pattern depends on its
// faults, so they are kept: one step lags when count jumps, and after a jump as
// large as an fq_codel overflow makes, the subtraction wraps.
func refineInvSqrt(r, count uint32) uint32 {
	scaledSquare := uint64(count) * (uint64(r) * uint64(r) >> 32)
	return uint32((3<<32 - scaledSquare) / 4 * uint64(r) >> 31)
}

func exactInvSqrt(count uint32) uint32 {
	return uint32(math.MaxUint32 / math.Sqrt(float64(max(count, 1))))
}
