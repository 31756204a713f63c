package tun

import "testing"

func TestAGapStaysOpenUntilItIsFilledOrOld(t *testing.T) {
	const late = uint32(longestGap) + 100
	g := gaps{highest: 0xfffe}
	for i, step := range []struct {
		drawn       ticket
		whole, open bool
		at          uint32
	}{
		{drawn: 0xffff, whole: true},
		{drawn: 2, whole: true, open: true}, {drawn: 0, whole: true, open: true}, {drawn: 1, whole: true},
		{drawn: 4, whole: true, open: true, at: 10}, {drawn: 5, whole: true, open: true, at: 20}, {drawn: 6, whole: true, at: late},
		{drawn: 7, open: true, at: late}, {drawn: 8, whole: true, open: true, at: late}, {drawn: 9, whole: true, at: 2 * late},
	} {
		if g.note(step.drawn, step.whole, step.at); g.open() != step.open {
			t.Errorf("step %d leaves %+v", i, g)
		}
	}
}
