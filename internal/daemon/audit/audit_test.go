package audit

import (
	"strings"
	"testing"
	"time"

	"aqmd/internal/detour"
	"aqmd/units"
)

// auditedPort plays a port, with its rounds one behind, under an Auditor.
type auditedPort struct {
	audit  Auditor
	now    units.Time
	budget detour.Frames
	closed detour.Round
	// lost counts the frames that the fault has cost.
	lost detour.Frames
}

func newAuditedPort() *auditedPort {
	return &auditedPort{now: units.Time(time.Hour), budget: detour.NoBudget}
}

func sound(n detour.Frames) detour.Round {
	return detour.Round{Diverted: n, MostPieces: n, Read: n, Written: n, Returned: n}
}

func losingAll(n detour.Frames) detour.Round { return detour.Round{Diverted: n, MostPieces: n} }

// run offers frames at a steady rate, and returns how long it took for done to hold, or false after limit.
func (p *auditedPort) run(perSecond int, path func(detour.Frames) detour.Round, limit time.Duration, done func() bool) (time.Duration, bool) {
	var elapsed time.Duration
	for offered := detour.Frames(0); elapsed < limit; {
		step := time.Second
		if p.audit.Wary() {
			step = 250 * time.Millisecond
		}
		elapsed += step
		p.now = p.now.Add(step)
		due := detour.Frames(elapsed.Seconds() * float64(perSecond))
		n := min(due-offered, p.budget)
		offered = due
		if p.budget != detour.NoBudget {
			p.budget -= n
		}
		judged := p.closed
		p.closed = path(n)
		p.lost += max(n-p.closed.Returned, 0)
		if budget, changed := p.audit.Observe(judged, p.now); changed {
			p.budget = budget
		}
		if done() {
			return elapsed, true
		}
	}
	return elapsed, false
}

func (p *auditedPort) raised() bool  { return p.audit.Problem() != nil }
func (p *auditedPort) cleared() bool { return !p.raised() }

func TestEachFaultStopsTheDetourAndIsNamed(t *testing.T) {
	for want, damage := range map[string]func(*detour.Round){
		"vanish between":        func(r *detour.Round) { r.Read-- },
		"vanish or circle":      func(r *detour.Round) { r.Returned-- },
		"multiply between":      func(r *detour.Round) { r.Read *= 2 },
		"multiply on their way": func(r *detour.Round) { r.Returned *= 2 },
	} {
		p := newAuditedPort()
		faulty := func(n detour.Frames) detour.Round {
			r := sound(n)
			damage(&r)
			return r
		}
		if _, raised := p.run(1000, faulty, 2500*time.Millisecond, p.raised); !raised || p.budget != 0 {
			t.Fatalf("%s: raised %v, with the budget %d", want, raised, p.budget)
		}
		if text := p.audit.Problem().Text; !strings.Contains(text, want) {
			t.Errorf("%q does not say %q", text, want)
		}
	}
}

func TestExplainedDifferencesRaiseNothing(t *testing.T) {
	for name, r := range map[string]detour.Round{
		"ring overflow":    {Diverted: 9000, MostPieces: 9000, Read: 2048, Overflowed: 6952},
		"cut into packets": {Diverted: 10, MostPieces: 450, Read: 440},
		"WAN down":         {Written: 100, Returned: 40, Refused: 60},
	} {
		p := newAuditedPort()
		if _, raised := p.run(1, func(detour.Frames) detour.Round { return r }, time.Minute, p.raised); raised {
			t.Errorf("%s: %s", name, p.audit.Problem().Text)
		}
	}
	p := newAuditedPort()
	p.run(1000, losingAll, time.Second, p.raised)
	if _, raised := p.run(1000, sound, time.Minute, p.raised); raised {
		t.Error("one bad round raised the problem")
	}
}

func TestTriesCostLittleAndShapingReturns(t *testing.T) {
	for _, perSecond := range []int{1, 20, 100_000} {
		p := newAuditedPort()
		if took, raised := p.run(perSecond, losingAll, 3*time.Second, p.raised); !raised {
			t.Fatalf("at %d a second nothing was raised in %v", perSecond, took)
		}
		p.lost = 0
		if _, cleared := p.run(perSecond, losingAll, 10*time.Minute, p.cleared); cleared || p.lost == 0 || p.lost > 80 {
			t.Errorf("at %d a second: cleared %v, and tries lost %d packets in ten minutes", perSecond, cleared, p.lost)
		}
		if _, cleared := p.run(0, sound, time.Minute, p.cleared); cleared {
			t.Errorf("a try without a packet succeeded")
		}
		if took, cleared := p.run(perSecond, sound, 6*time.Second, p.cleared); !cleared || p.budget != detour.NoBudget {
			t.Errorf("at %d a second shaping had not returned after %v", perSecond, took)
		}
	}
}

func TestRelapsesLengthenThePause(t *testing.T) {
	p := newAuditedPort()
	var away []time.Duration
	for _, calm := range []time.Duration{0, 0, 0, 10 * time.Minute} {
		p.run(1000, sound, calm, p.raised)
		p.run(1000, losingAll, time.Minute, p.raised)
		took, _ := p.run(1000, sound, time.Hour, p.cleared)
		away = append(away, took)
	}
	if away[1] <= away[0] || away[2] <= away[1] || away[3] != away[0] {
		t.Errorf("shaping was away for %v", away)
	}
}
