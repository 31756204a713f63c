package pathdelay

import (
	"maps"
	"math/bits"
	"time"

	"aqmd/internal/autorate/probe"
	"aqmd/packet"
	"aqmd/units"
)

// A router answers at its leisure, and may be on this side of the line. So it is believed only once it has followed a queue.

const (
	// maxRouters is several for each hop limit, since routes fan out.
	maxRouters = 16
	// routerAnswerLife outlasts one missing answer of a router that gives one a second.
	routerAnswerLife = 2300 * time.Millisecond
	// farthestRouter is the most that is assumed of a first round trip, which may have met a queue.
	// If the router is farther, a cut does not lower the delay, and the floor is set anew.
	farthestRouter = 50 * time.Millisecond
	// convincingAnswers in a row with a plain queue are no accident of a busy router.
	convincingAnswers = 4
	// distrustLasts is how long a router is not believed after its delay has proved to be its own.
	distrustLasts = time.Hour
)

// router is one that has answered a probe whose hop limit ended there.
type router struct {
	floor  floor
	latest answer
	// inARow counts the latest answers that showed a plain queue.
	inARow  int
	trusted bool
	// delayed has a bit for each answer since it was trusted, set if that showed a plain queue.
	delayed uint8
	// distrustedUntil is when it may earn trust again.
	distrustedUntil units.Time
}

type routers map[packet.Addr]*router

func (e *Estimator) hearRouter(a probe.Answer) {
	rtt := a.Arrived.Sub(a.Left)
	maps.DeleteFunc(e.routers, func(_ packet.Addr, r *router) bool { return a.Arrived.Sub(r.latest.arrived) > hostLife })
	r := e.routers[a.Host]
	if r == nil && len(e.routers) == maxRouters {
		return
	}
	if r == nil {
		r = &router{floor: floorAtMost(farthestRouter, rtt, a.Arrived)}
		e.routers[a.Host] = r
	}
	rise := r.floor.rise(rtt, a.Arrived, routeDrift, &e.line)
	r.latest = answer{rises: rises{total: rise}, left: a.Left, arrived: a.Arrived}
	r.judge(rise, a.Arrived)
}

func (r *router) judge(rise time.Duration, now units.Time) {
	// Under a rate that works, most answers meet no queue.
	const mostDelayed = 5 // of 8
	r.inARow++
	if rise < plainQueue {
		r.inARow = 0
	}
	r.delayed <<= 1
	if r.trusted && rise > plainQueue {
		r.delayed |= 1
	}
	switch {
	case bits.OnesCount8(r.delayed) > mostDelayed:
		r.distrust(now)
	case r.inARow >= convincingAnswers && now >= r.distrustedUntil:
		r.trusted = true
	}
}

func (r *router) distrust(now units.Time) {
	r.trusted, r.delayed = false, 0
	r.distrustedUntil = now.Add(distrustLasts)
}

// latest returns the newest fresh answer of a trusted router, or nil.
func (all routers) latest(now units.Time) (newest *answer) {
	for _, r := range all {
		if r.trusted && now.Sub(r.latest.arrived) < routerAnswerLife && (newest == nil || r.latest.arrived > newest.arrived) {
			newest = &r.latest
		}
	}
	return newest
}

func (all routers) read(d packet.Direction, otherWay Reading, now units.Time) Reading {
	a := all.latest(now)
	if a == nil {
		return Reading{}
	}
	return Reading{Known: true, Delay: max(a.total-otherWay.Delay, 0), Passed: a.passed(d), Directed: otherWay.Known}
}

// ReadRouters returns a direction's queue by the word of the provider's routers alone.
func (e *Estimator) ReadRouters(d packet.Direction, now units.Time) Reading {
	return e.routers.read(d, Reading{}, now)
}

// rebase forgets the floors.
func (all routers) rebase() {
	for _, r := range all {
		r.floor, r.latest.total = floor{}, 0
	}
}
