package trace

import (
	"fmt"
	"slices"
	"sort"
	"time"

	"aqmd/units"
)

// Packets that two CPUs or two interfaces stamped reach a capture slightly out of order. Within these bounds they are sorted.
const (
	// OrderWindow is how much earlier than a packet before it one may be stamped.
	OrderWindow = time.Second
	// OrderPackets is how many later packets may come before one.
	OrderPackets = 1 << 14
	// keptHeader is the bytes kept of a waiting packet: more than any real chain of headers.
	keptHeader = 512
)

// window holds the latest arrivals, in order of time.
type window struct {
	waiting []*Arrival
	// lent is the arrival that pop returned last. Its memory is used again.
	lent *Arrival
	// newest is the latest time pushed, and released the latest popped.
	newest, released units.Time
	// moved counts the arrivals that came after a later one, and furthest is by how much at most.
	moved    int
	furthest time.Duration
}

// push copies an arrival into its place, after those of the same time.
func (w *window) push(a Arrival) error {
	early := w.newest.Sub(a.Time)
	if early > OrderWindow || a.Time < w.released {
		return fmt.Errorf("time runs backwards, by %v, and aqmd sorts only within %v and %d packets: sort the trace by time", early, OrderWindow, OrderPackets)
	}
	kept := w.lent
	w.lent = nil
	if kept == nil {
		kept = new(Arrival)
	}
	a.Header = append(kept.Header[:0], a.Header[:min(len(a.Header), keptHeader)]...)
	*kept = a
	if early <= 0 {
		w.newest = a.Time
		w.waiting = append(w.waiting, kept)
		return nil
	}
	w.moved++
	w.furthest = max(w.furthest, early)
	place := sort.Search(len(w.waiting), func(i int) bool { return w.waiting[i].Time > a.Time })
	w.waiting = slices.Insert(w.waiting, place, kept)
	return nil
}

// isDue reports whether no later arrival may go before the oldest.
func (w *window) isDue() bool {
	return len(w.waiting) > OrderPackets || len(w.waiting) > 0 && w.newest.Sub(w.waiting[0].Time) > OrderWindow
}

// pop returns the oldest arrival, whose header is valid until the next push.
func (w *window) pop() Arrival {
	w.lent = w.waiting[0]
	w.waiting = w.waiting[1:]
	w.released = w.lent.Time
	return *w.lent
}
