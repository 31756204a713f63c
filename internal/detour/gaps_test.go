package detour

import (
	"testing"

	"aqmd/internal/detour/bpf"
)

func TestAGapStaysOpenUntilItIsFilledOrOld(t *testing.T) {
	const late = uint32(longestGap) + 100
	g := gaps{highest: 0xfffe}
	for i, step := range []struct {
		number      seq
		whole, open bool
		at          uint32
	}{
		{number: 0xffff, whole: true},
		{number: 2, whole: true, open: true}, {number: 0, whole: true, open: true}, {number: 1, whole: true},
		{number: 4, whole: true, open: true, at: 10}, {number: 5, whole: true, open: true, at: 20}, {number: 6, whole: true, at: late},
		{number: 7, open: true, at: late}, {number: 8, whole: true, open: true, at: late}, {number: 9, whole: true, at: 2 * late},
	} {
		if g.note(step.number, step.whole, step.at); g.open() != step.open {
			t.Errorf("step %d leaves %+v", i, g)
		}
	}
}

func TestAPortIsDrainedOnlyOnceItHasReadTheLatestFrame(t *testing.T) {
	port := &Port{shared: new(bpf.Shared)}
	port.gaps.highest = 0xfffd
	for i, step := range []struct {
		issued, read seq
		drained      bool
	}{
		{issued: 0, read: 0xfffe}, {issued: 0, read: 0xffff}, {issued: 1, read: 0}, {issued: 1, read: 1, drained: true},
		{issued: 2, read: 2, drained: true}, {issued: 4, read: 4}, {issued: 4, read: 3, drained: true},
	} {
		port.shared.Latest.Store(uint32(step.issued))
		if port.gaps.note(step.read, true, 0); port.Drained() != step.drained {
			t.Errorf("step %d leaves %+v", i, port.gaps)
		}
	}
}
