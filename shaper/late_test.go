package shaper

import (
	"slices"
	"testing"
	"time"

	"aqmd/qdisc"
)

func TestOnlyAHangBeyondTheLeaseCostsPackets(t *testing.T) {
	for _, c := range []struct {
		late, stalled time.Duration
		hung          bool
	}{{5 * ms, 0, false}, {200 * ms, 200 * ms, false}, {3 * time.Second, 3 * time.Second, true}} {
		p, port := newPump("pfifo", 0)
		port.offer(1, 2, 3)
		due := p.Turn(0)
		port.offer(4)
		now := due.Add(c.late)
		p.noteLateness(due, now)
		port.offer(5)
		p.Turn(now)

		written, dropped := []byte{1, 2, 3, 4, 5}, qdisc.Packets(0)
		if c.hung {
			written, dropped = []byte{1, 5}, 3
		}
		stats := p.Stats(now)
		counted := stats.Stale == dropped && stats.AllDropped().Packets == dropped && (stats.Hangs == 1) == c.hung && stats.Stalled == c.stalled
		if !slices.Equal(port.written, written) || !counted || stats.Buffers != 0 || stats.Check() != nil {
			t.Errorf("%v late: written %v, with %+v", c.late, port.written, stats)
		}
	}
}
