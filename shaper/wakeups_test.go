package shaper

import (
	"cmp"
	"slices"
	"testing"
	"time"

	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// callFlow is the flow that calls takes for a call.
const callFlow = 9

type calls struct{}

func (calls) Locate(f *packet.Frame, _ *packet.Hasher, _ Time) { f.Call = f.Key.SrcPort == callFlow }

// besideBulk offers 2% more than a rate for half a second, with a further flow's frame every 7 ms if that has a size.
// It returns the loop's turns, the longest wait of those frames, and when the last frame left.
func besideBulk(rate units.Rate, turn BulkTurn, flow uint16, size int) (turns int, longestWait time.Duration, end Time) {
	const length, otherEvery = 500 * ms, 7*ms + 13*time.Microsecond
	gap := rate.Scale(1.02).TimeFor(1500)
	var frames []timedFrame
	for range 100 { // the backlog is there from the start
		frames = append(frames, numbered(len(frames), 3, 1500, 1))
	}
	for at := gap; at < length; at += gap {
		frames = append(frames, numbered(len(frames), 3, 1500, Time(at)))
	}
	sentAt := map[uint16]Time{}
	for at := otherEvery; at < length && size > 0; at += otherEvery {
		sentAt[uint16(len(frames))] = Time(at)
		frames = append(frames, numbered(len(frames), flow, size, Time(at)))
	}
	slices.SortStableFunc(frames, func(a, b timedFrame) int { return cmp.Compare(a.at, b.at) })
	k, _ := play(PumpSettings{Settings: settings("fq_codel target 1s interval 10s", rate), Locator: calls{}, BulkTurn: turn}, frames)
	for _, left := range k.left {
		// The first shows that there is a call.
		if at, ok := sentAt[left.number]; ok && at > Time(otherEvery) {
			longestWait = max(longestWait, left.at.Sub(at))
		}
	}
	return k.turns, longestWait, k.left[len(k.left)-1].at
}

func TestBulkLeavesInLongerTurnsAtTheSameRate(t *testing.T) {
	for _, c := range []struct {
		rate      units.Rate
		packets   qdisc.Packets
		wantEvery time.Duration
		mostLate  time.Duration
	}{
		{100 * units.Mbit, 2, 2 * ms, 2 * ms},
		{units.Gbit, 2, units.Gbit.TimeFor(bulkBurst), 2 * ms},
		{5 * units.Mbit, 0, (5 * units.Mbit).TimeFor(1500), 2 * ms}, // each departure, but no arrival
		{8 * units.Mbit, 2, (8 * units.Mbit).TimeFor(3000), 3 * ms},
		{3 * units.Mbit, 2, longestBulkWait, longestBulkWait},
	} {
		before, _, wantEnd := besideBulk(c.rate, BulkTurn{}, 0, 0)
		turns, _, end := besideBulk(c.rate, BulkTurn{Length: 2 * ms, Packets: c.packets}, 0, 0)
		want := int(end.Sub(0) / c.wantEvery)
		if turns < want || turns > want*11/10 || turns > before*3/4 || end.Sub(wantEnd).Abs() > c.mostLate {
			t.Errorf("at %v: %d turns, want about %d, of %d before; it ends %v later", c.rate, turns, want, before, end.Sub(wantEnd))
		}
	}
}

func TestLongTurnsHoldUpNoSmallFrameAndNoCall(t *testing.T) {
	for name, c := range map[string]struct {
		flow        uint16
		size        int
		least, most time.Duration
	}{
		"a ping":              {flow: 6, size: 100, most: Tick},
		"a call":              {flow: callFlow, size: 1200, most: Tick},
		"another large frame": {flow: 6, size: 1200, least: Tick, most: 2 * ms},
	} {
		if _, wait, _ := besideBulk(100*units.Mbit, BulkTurn{Length: 2 * ms}, c.flow, c.size); wait < c.least || wait > c.most {
			t.Errorf("%s waits for up to %v", name, wait)
		}
	}
}

func TestOnASlowLineLongTurnsAddNothingToAPingOrACall(t *testing.T) {
	const rate = 5 * units.Mbit
	for flow, size := range map[uint16]int{6: 100, callFlow: 1200} {
		_, want, _ := besideBulk(rate, BulkTurn{}, flow, size)
		if _, wait, _ := besideBulk(rate, BulkTurn{Length: 2 * ms, Packets: 2}, flow, size); wait > want {
			t.Errorf("%d bytes wait for up to %v, and for %v in short turns", size, wait, want)
		}
	}
}

func TestTurnsAreLongerOnlyWhileNoSmallFramesCome(t *testing.T) {
	const rate = 100 * units.Mbit
	quiet := BulkTurn{Length: ms / 2, QuietLength: ms}
	turns, _, end := besideBulk(rate, quiet, 0, 0)
	if want := int(end.Sub(0) / ms); turns < want || turns > want*11/10 {
		t.Errorf("bulk alone takes %d turns, want about %d", turns, want)
	}
	want, _, _ := besideBulk(rate, BulkTurn{Length: ms / 2}, 6, 100)
	if turns, _, _ = besideBulk(rate, quiet, 6, 100); turns < want*95/100 {
		t.Errorf("beside a ping it takes %d turns, want about %d", turns, want)
	}

	fast := PumpSettings{Settings: settings("fq_codel", 2*units.Gbit), BulkTurn: quiet}
	if turn := NewPump(fast, nil, 0).longTurn(0); fast.Rate.BytesIn(turn) > 128*units.KiB {
		t.Errorf("at %v a turn lasts %v", fast.Rate, turn)
	}
}
