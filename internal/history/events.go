package history

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// mostEvents are kept.
const mostEvents = 8192

// event is a time for which a condition held. A later record with its serial number replaces it.
type event struct {
	span
	serial                 int64
	kind, direction, class string
	device                 accountID
}

func (v *event) appendTo(to []byte) []byte {
	return appendRecord(to, eventKind, v.span, func(e *encoder) {
		e.number(v.serial)
		e.text(v.kind)
		e.text(v.direction)
		e.text(v.class)
		e.number(int64(v.device))
	})
}

func (r record) event() event {
	in := &r.fields
	return event{span: r.span, serial: in.number(), kind: in.text(), direction: in.text(), class: in.text(), device: accountID(in.number())}
}

// latestEvents returns the last word on each event, in the order in which they were noticed.
func latestEvents(runs ...[]byte) []event {
	latest := map[int64]event{}
	for r := range recordsIn(runs...) {
		if r.kind == eventKind {
			v := r.event()
			latest[v.serial] = v
		}
	}
	return slices.SortedFunc(maps.Values(latest), func(a, b event) int { return cmp.Compare(a.serial, b.serial) })
}

// openEvent is one whose condition still holds. Its length is summed, so that a clock that is set meanwhile moves all of it.
type openEvent struct {
	event
	lasted time.Duration
}

func (v *openEvent) endAt(now time.Time) {
	v.length = int64(v.lasted.Round(time.Second) / time.Second)
	v.start = now.Round(time.Second).Unix() - v.length
}

// followEvents begins, extends and ends them.
func (l *Log) followEvents(s *Second) {
	for condition, v := range l.open {
		if _, holds := s.Conditions[condition]; !holds {
			if ago, known := s.EndedAgo[condition]; known {
				v.length = min(max(s.Time.Add(-ago).Round(time.Second).Unix()-v.start, 1), v.length)
			}
			l.ended = append(l.ended, v.event)
			delete(l.open, condition)
		}
	}
	for condition, age := range s.Conditions {
		v := l.open[condition]
		if v == nil {
			l.serial++
			v = &openEvent{event: event{serial: l.serial, kind: condition.Kind, direction: condition.Direction, class: condition.Class}}
			v.device = l.accounts.ofDevice(condition.Device)
			l.open[condition] = v
		}
		v.lasted = max(v.lasted+s.Length, age)
		v.endAt(s.Time)
	}
}

// Event is something that has happened.
type Event struct {
	Kind string
	// Each of these is zero for an event that is not about one.
	Direction, Class string
	Device           *Device
	Start, End       time.Time
	Ongoing          bool
}

// Events returns those that did not end before since, the earliest first.
func (l *Log) Events(since time.Time) (all []Event) {
	ongoing := map[int64]bool{}
	for _, v := range l.open {
		ongoing[v.serial] = true
	}
	for _, v := range latestEvents(l.records, l.appendPending(nil)) {
		if v.end() >= since.Unix() || ongoing[v.serial] {
			all = append(all, Event{
				Kind: v.kind, Direction: v.direction, Class: v.class, Device: l.device(v.device),
				Start: timeOf(v.start), End: timeOf(v.end()), Ongoing: ongoing[v.serial],
			})
		}
	}
	slices.SortStableFunc(all, func(a, b Event) int { return a.Start.Compare(b.Start) })
	return all
}
