package history

import "maps"

// timingsLast is for how long, in seconds, timings are kept.
const timingsLast = 10 * minute

// timings has the seconds of the latest minutes in which each device's own network would have shown a queue.
// The records have room only for whether there was any such second.
type timings map[deviceMinute]slots

type deviceMinute struct {
	device accountID
	minute span
}

// expire removes the minutes that are long before the present one, or after it by a clock that has been set back.
func (t timings) expire(present span) {
	maps.DeleteFunc(t, func(key deviceMinute, _ slots) bool {
		return key.minute.start < present.start-timingsLast || key.minute.start > present.start
	})
}

// within returns the devices of a period that were timed between from and to, or at any time of it if no more is known.
func (t timings) within(p *period, from, to int64) accountSet {
	timed := p.timed
	for _, id := range timed.ids() {
		seconds, known := t[deviceMinute{device: id, minute: p.span}]
		if known && p.within(seconds, from, to) == 0 {
			timed.remove(id)
		}
	}
	return timed
}
