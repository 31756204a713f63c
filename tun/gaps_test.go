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

func TestAPortIsDrainedOnlyOnceItHasReadTheLatestTicket(t *testing.T) {
	port := &Port{maps: &portMaps{shared: new(shared)}}
	port.gaps.highest = 0xfffd
	for i, step := range []struct {
		issued, read ticket
		drained      bool
	}{
		{issued: 0, read: 0xfffe}, {issued: 0, read: 0xffff}, {issued: 1, read: 0}, {issued: 1, read: 1, drained: true},
		{issued: 2, read: 2, drained: true}, {issued: 4, read: 4}, {issued: 4, read: 3, drained: true},
	} {
		port.maps.shared.issued.Store(uint32(step.issued))
		if port.gaps.note(step.read, true, 0); port.Drained() != step.drained {
			t.Errorf("step %d leaves %+v", i, port.gaps)
		}
	}
}
