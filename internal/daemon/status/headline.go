package status

import (
	"fmt"
	"slices"

	"aqmd/internal/health"
	"aqmd/internal/history/answer"
	"aqmd/internal/quality"
	"aqmd/units"
)

func (r *Report) has(kind health.ProblemKind) bool {
	return slices.ContainsFunc(r.Directions, func(d Direction) bool {
		return slices.ContainsFunc(d.Problems, func(p health.Problem) bool { return p.Kind == kind })
	})
}

// Headline says in a family's words whether all is well, given what the last seconds have shown.
func (r *Report) Headline(why *answer.Why) (text string, good bool) {
	switch {
	case r.has(health.LineDown):
		return "The internet is down", false
	case slices.ContainsFunc(r.Directions, func(d Direction) bool { return !d.Shaping }):
		return "Calls are not being protected", false
	case why.IsTroubled:
		return headlines[why.Cause], false
	case len(r.Findings()) > 0:
		return "Something needs a look", false
	}
	return "All is well", true
}

var headlines = map[quality.Cause]string{
	quality.CauseLineDown:  "The internet has just come back",
	quality.CauseInside:    "A device has a poor connection",
	quality.CauseShaper:    "aqmd is holding traffic up",
	quality.CauseLineQueue: "The line is slower than it should be",
	quality.CauseLineLoss:  "The line is losing data",
	quality.CauseFarEnd:    "A server has trouble, and your line is fine",
	quality.CauseUnknown:   "There is trouble beyond the router",
}

func (d *CallDirection) arrivesBadly() bool {
	const badLoss, badJitter = 0.01, 0.03
	return d != nil && d.Lost != nil && (*d.Lost >= badLoss || *d.Jitter >= badJitter)
}

func (d *CallDirection) suffers() bool { return d != nil && d.Squeezed || d.arrivesBadly() }

// CallSentence says in a family's words how the calls are. It names no device.
func (r *Report) CallSentence(why *answer.Why) string {
	calls := "1 call is going on"
	if len(r.Calls) > 1 {
		calls = fmt.Sprintf("%d calls are going on", len(r.Calls))
	}
	_, isWell := r.Headline(why)
	switch {
	case len(r.Calls) == 0:
		return "No call is going on."
	case slices.ContainsFunc(r.Calls, func(c Call) bool { return c.Silent || c.Upload.suffers() || c.Download.suffers() }):
		return calls + ", and sound or picture may break up."
	case !isWell:
		return calls + ", and may suffer."
	}
	return calls + ", smoothly."
}

// Room returns what the direction can carry, or 0 if that is not known.
func (d *Direction) Room() units.Rate {
	if d.Auto != nil {
		return d.Auto.Capacity
	}
	return d.Rate
}
