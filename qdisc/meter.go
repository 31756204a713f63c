package qdisc

import (
	"time"

	"aqmd/units"
)

const (
	// classCredit is the sending time that an idle class saves up. The daemon lets an idle link save as much.
	classCredit = 500 * time.Microsecond
	// classSlack is the sending time that a busy class may make up after the link or
	// the timer kept it waiting. It also bounds the burst with which the class does so.
	classSlack = 20 * time.Millisecond
)

// meter holds a class to a rate. The zero meter holds nothing back.
type meter struct {
	pace  units.Pace
	clock Time // when the class is next within the rate
}

func (m *meter) charge(size Bytes, now Time) {
	m.clock = max(m.clock, now.Add(-classSlack)).Add(m.pace.Cost(size))
}

// wake discards what was saved up while there was nothing to send.
func (m *meter) wake(now Time) { m.clock = max(m.clock, now.Add(-classCredit)) }

// ceiling holds a class or a host to its cap. Like the link, it keeps a part for what is not a call.
type ceiling struct {
	all, calls meter
}

// setRate takes 0 for no cap.
func (c *ceiling) setRate(rate Rate) {
	c.all.pace = units.PaceOf(rate)
	c.calls.pace = units.PaceOf(rate - rate/(callsRatio+1))
}

// readyAt returns when a packet may next be sent. callBesideOthers says that it is a call's, and that others wait too.
func (c *ceiling) readyAt(callBesideOthers bool) Time {
	if callBesideOthers {
		return max(c.all.clock, c.calls.clock)
	}
	return c.all.clock
}

func (c *ceiling) charge(size Bytes, callBesideOthers bool, now Time) {
	c.all.charge(size, now)
	if callBesideOthers {
		c.calls.charge(size, now)
	}
}
