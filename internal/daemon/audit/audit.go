// Package audit decides from a port's counts whether packets may take the detour. It stops
// the detour when they vanish or multiply, and later tries again with a few at a time.
package audit

import (
	"fmt"
	"math/bits"
	"time"

	"aqmd/internal/detour"
	"aqmd/internal/health"
	"aqmd/packet"
	"aqmd/units"
)

const (
	// The detour stops once badRounds of the last rememberedRounds were bad. A single
	// bad round can come from a filter that was changed while packets were queued.
	badRounds        = 2
	rememberedRounds = 5
	// harmlessSurplus is the frames that may be counted a round late, when the process is stopped in mid-write.
	harmlessSurplus = 2

	// firstPause is the time from a stop to the first try. It lets what was queued drain.
	firstPause = 2 * time.Second
	// longestPause bounds how late shaping returns. A try that fails costs only firstBudget packets.
	longestPause = 16 * time.Second
	// A fault that tries do not meet costs seconds of traffic each time. So each
	// relapse within forgiveAfter doubles the first pause, up to that same time.
	forgiveAfter = 5 * time.Minute

	// A try detours firstBudget frames, and budgetGrowth times as many after each
	// budget that came back whole. After lastBudget it has succeeded.
	firstBudget  detour.Frames = 2
	budgetGrowth detour.Frames = 8
	lastBudget   detour.Frames = 1024
	// quietTry is how long a budget must last to show that all traffic is taking the detour unharmed.
	quietTry = 1500 * time.Millisecond
)

type auditState uint8

const (
	trusted auditState = iota
	paused
	trying
)

// Auditor judges one direction. It is passive, and is handed the time.
type Auditor struct {
	Direction packet.Direction

	state auditState
	// since is when the state, or the budget of a try, began.
	since units.Time
	// recent has a bit for each of the last rounds, set if it was bad.
	recent uint8
	// fault says what the last bad round showed.
	fault string

	// pause is the wait before the next try, and openingPause the first one after a stop.
	pause, openingPause time.Duration
	// budget is the try's latest, and spent how much of it has been seen to reach the port.
	budget, spent detour.Frames
	// returned is set once a frame of the try has come all the way back.
	returned bool
}

// Problem returns the problem that holds, or nil.
func (a *Auditor) Problem() *health.Problem {
	if a.state == trusted {
		return nil
	}
	text := fmt.Sprintf("packets of the %s %s, so it flows unshaped until a later try succeeds: "+
		"look for tc filters, tcx or XDP programs on the WAN and on aqmd's devices", a.Direction, a.fault)
	return &health.Problem{Kind: health.LosingPackets, Text: text}
}

// Wary reports whether rounds should be short, because something is wrong or may be.
func (a *Auditor) Wary() bool { return a.state != trusted || a.recent&1 != 0 }

// Restart is for a new port, and returns the budget to give it. A port in place of a faulty one must prove itself.
func (a *Auditor) Restart(now units.Time) detour.Frames {
	a.recent = 0
	if a.state == trusted {
		return detour.NoBudget
	}
	return a.beginTry(now)
}

// Observe takes the next round. If changed is set, the port must be given the budget.
func (a *Auditor) Observe(r detour.Round, now units.Time) (budget detour.Frames, changed bool) {
	fault := faultOf(r)
	if fault != "" && a.state != paused {
		a.fault = fault
	}
	switch a.state {
	case trusted:
		return a.watch(fault != "", now)
	case paused:
		if now.Sub(a.since) < a.pause {
			return 0, false
		}
		return a.beginTry(now), true
	default:
		if fault != "" {
			a.stop(min(2*a.pause, max(longestPause, a.openingPause)), now)
			return 0, true
		}
		return a.advanceTry(r, now)
	}
}

func (a *Auditor) watch(bad bool, now units.Time) (budget detour.Frames, changed bool) {
	a.recent = a.recent << 1 & (1<<rememberedRounds - 1)
	if bad {
		a.recent |= 1
	}
	if bits.OnesCount8(a.recent) < badRounds {
		return 0, false
	}
	if now.Sub(a.since) > forgiveAfter {
		a.openingPause = 0
	}
	a.openingPause = min(max(2*a.openingPause, firstPause), forgiveAfter)
	a.stop(a.openingPause, now)
	return 0, true
}

func (a *Auditor) stop(pause time.Duration, now units.Time) {
	a.state, a.since = paused, now
	a.pause, a.recent = pause, 0
}

func (a *Auditor) beginTry(now units.Time) detour.Frames {
	a.state, a.returned = trying, false
	return a.grant(firstBudget, now)
}

func (a *Auditor) grant(budget detour.Frames, now units.Time) detour.Frames {
	a.budget, a.spent, a.since = budget, 0, now
	return budget
}

// advanceTry takes a round in which nothing went wrong.
func (a *Auditor) advanceTry(r detour.Round, now units.Time) (budget detour.Frames, changed bool) {
	a.spent += r.Diverted
	if r.Returned > 0 && !a.returned {
		a.returned, a.since = true, now
	}
	usedUp := a.spent >= a.budget
	switch {
	case !a.returned && usedUp && now.Sub(a.since) > longestPause:
		return a.beginTry(now), true // the queue must have dropped them
	case !a.returned:
		return 0, false
	case usedUp && a.budget < lastBudget:
		return a.grant(a.budget*budgetGrowth, now), true
	case usedUp || now.Sub(a.since) >= quietTry:
		a.state, a.since = trusted, now
		return detour.NoBudget, true
	}
	return 0, false
}

// faultOf says what happened to the packets of a bad round, or returns "".
func faultOf(r detour.Round) string {
	lostIn, lostBack := r.Vanished()
	extraIn, extraBack := r.Surplus()
	switch {
	case lostIn > 0:
		return "vanish between the WAN and the queue"
	case lostBack > 0:
		return "vanish or circle on their way back to the WAN"
	case extraIn > harmlessSurplus:
		return "multiply between the WAN and the queue"
	case extraBack > harmlessSurplus:
		return "multiply on their way back to the WAN"
	}
	return ""
}
