package status

import (
	"math"
	"slices"
	"testing"
	"time"

	"aqmd/internal/autorate"
	"aqmd/internal/daemon/snapshot"
	"aqmd/internal/render/chart"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// chartsOf returns the charts of a history of the given moments, drawn at the last of them.
func chartsOf(moments ...*snapshot.Snapshot) []chart.Chart {
	var h History
	for _, m := range moments {
		h.Add(m)
	}
	return h.Charts(h.Latest().Time)
}

// expectLine checks the values of the one line with the given name. NaN stands for a gap.
func expectLine(t *testing.T, charts []chart.Chart, name string, want ...float64) {
	t.Helper()
	var got []float64
	for _, c := range charts {
		for _, line := range c.Lines {
			if line.Name != name {
				continue
			}
			for _, p := range line.Points {
				got = append(got, p.Y)
			}
		}
	}
	if slices.Compare(got, want) != 0 { // unlike Equal, Compare takes NaN for equal to NaN
		t.Errorf("the line %q is %v, want %v", name, got, want)
	}
}

func TestHistoryKeepsSecondsForReportsAndMinutesForCharts(t *testing.T) {
	var h History
	if h.Latest() != nil {
		t.Fatal("an empty history has a latest moment")
	}
	want := map[int]struct {
		window, axis time.Duration
		points       int
	}{
		0:    {window: 0, axis: time.Minute, points: 0},
		2:    {window: 2 * time.Second, axis: time.Minute, points: 2},
		60:   {window: 4 * time.Second, axis: 2 * time.Minute, points: 60},
		300:  {window: 4 * time.Second, axis: Span, points: 300},
		3600: {window: 4 * time.Second, axis: Span, points: 300},
	}
	for second := range 3601 {
		now := momentAt(second, shaped(packet.Upload))
		h.Add(now)
		w, checked := want[second]
		if !checked {
			continue
		}
		if window := now.Time.Sub(h.Earlier().Time); h.Latest() != now || window != w.window {
			t.Errorf("after %d s a report covers %v up to %v, want %v up to now", second, window, h.Latest().Time, w.window)
		}
		c := h.Charts(now.Time)[0]
		points := c.Lines[0].Points
		if len(points) != w.points || c.XMin != -w.axis.Seconds() {
			t.Fatalf("after %d s there are %d points on an axis from %v s, want %+v", second, len(points), c.XMin, w)
		}
		if w.points > 0 && (points[0].X != float64(1-w.points) || points[w.points-1].X != 0) {
			t.Errorf("after %d s the points run from %v s to %v s", second, points[0].X, points[w.points-1].X)
		}
	}
}

func TestChartsShowWhatHappenedBetweenMoments(t *testing.T) {
	first := shaped(packet.Upload)
	first.SentWire = 100 * megabit
	first.Marked = 50
	observe(&first.Sojourn, 10, time.Second)

	busy := first
	busy.SentWire += 30 * megabit
	busy.Marked += 8
	busy.Dropped[qdisc.AfterDequeue][qdisc.Sojourn].Packets = 6
	observe(&busy.Sojourn, 1, 2*ms)
	observe(&busy.Sojourn, 1, 8*ms)
	observe(&busy.PathQueue, 1, 30*ms)

	// The busy step takes two seconds, and an idle second follows.
	charts := chartsOf(momentAt(0, first), momentAt(2, busy), momentAt(3, busy))
	expectLine(t, charts, "throughput", 15, 0)
	expectLine(t, charts, "rate", 20, 20)
	expectLine(t, charts, "estimated capacity")
	expectLine(t, charts, "in aqmd", 5, math.NaN())
	expectLine(t, charts, "queue beyond it", 30, math.NaN())
	expectLine(t, charts, "drops", 3, 0)
	expectLine(t, charts, "marks", 4, 0)
}

func TestAnAutomaticRateIsChartedOnceTheCapacityIsKnown(t *testing.T) {
	searching := shaped(packet.Download)
	searching.Auto = &autorate.State{}
	settled := shaped(packet.Download)
	settled.Auto = &autorate.State{Capacity: 22 * units.Mbit}
	charts := chartsOf(momentAt(0, searching), momentAt(1, searching), momentAt(2, settled))
	expectLine(t, charts, "rate", math.NaN(), 20)
	expectLine(t, charts, "estimated capacity", math.NaN(), 22)
}

func TestADirectionIsChartedFromItsSecondMoment(t *testing.T) {
	d := shaped(packet.Download)
	d.SentWire = 500 * megabit
	charts := chartsOf(momentAt(0, shaped(packet.Upload)), momentAt(1, d), momentAt(2, d))
	expectLine(t, charts, "throughput", 0)
}

func TestTheChartsOfTwoDirectionsAlternate(t *testing.T) {
	var got []string
	for _, c := range chartsOf(momentAt(0, shaped(packet.Upload), shaped(packet.Download))) {
		got = append(got, c.Title)
	}
	want := []string{
		"Upload (Mbit/s)", "Download (Mbit/s)",
		"Upload: mean delay (ms)", "Download: mean delay (ms)",
		"Upload: drops and marks a second", "Download: drops and marks a second",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
