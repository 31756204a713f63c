package daemon

import (
	"slices"
	"strings"
	"testing"
	"time"

	"aqmd/internal/daemon/control"
)

// setClock sets the wall clock to a time in UTC. The fake host's zone is an hour ahead.
func (r *rig) setClock(text string) {
	at, err := time.Parse(time.DateTime, text)
	must(r.t, err)
	r.fake.with(func() { r.fake.clockAhead = time.Until(at) })
}

// firstClassTakes sends some uploads, and reports whether the first class got them.
func (r *rig) firstClassTakes() bool {
	received := func() uint64 {
		s, err := r.Snapshot()
		must(r.t, err)
		return uint64(s.Directions[0].Classes[0].Received.Packets)
	}
	before := received()
	r.queueUploads()
	pass(time.Second)
	return received() > before
}

func (r *rig) hasNote(phrase string) bool {
	response, err := r.handle(control.Request{Command: control.Status})
	must(r.t, err)
	return slices.ContainsFunc(response.Status.Notes, func(note string) bool { return strings.Contains(note, phrase) })
}

func TestARunningFlowFollowsTheHoursOnceTheClockIsSet(t *testing.T) {
	simulate(t, bothWays+"[[class]]\nname = 'night'\nhours = ['21:00-07:00']", nil, func(r *rig) {
		r.setClock("1970-01-01 00:00:20")
		pass(2 * time.Second)
		if r.firstClassTakes() || !r.hasNote("The clock says 1970-01-01") {
			t.Error("the hours go by a clock that is not set")
		}
		r.setClock("2027-01-01 19:59:50")
		pass(2 * time.Second)
		if r.firstClassTakes() || !r.hasNote("it is Friday 20:59 CET here") {
			t.Error("the class applies before nine")
		}
		pass(10 * time.Second)
		if !r.firstClassTakes() {
			t.Error("the class does not apply after nine")
		}
		r.setClock("2027-01-02 06:00:00")
		pass(2 * time.Second)
		if r.firstClassTakes() {
			t.Error("the class applies after seven")
		}
	})
}

func TestAReloadNamesADeviceThatItHasNotSeen(t *testing.T) {
	simulate(t, bothWays, nil, func(r *rig) {
		r.write(bothWays + "leases = '/dev/null'\n[[class]]\nname = 'emma'\nhosts = ['Emmas-iPad']")
		response, err := r.handle(control.Request{Command: control.Reload})
		if err != nil || !strings.Contains(strings.Join(response.Warnings, " "), `"Emmas-iPad", which has not been seen`) {
			t.Errorf("it warns of %q; %v", response.Warnings, err)
		}
	})
}

func TestNamesAreReadOnlyWhileSomethingNeedsThem(t *testing.T) {
	simulate(t, bothWays, nil, func(r *rig) {
		expect := func(want int, when string) {
			pass(2 * time.Second)
			r.fake.with(func() {
				if r.fake.openSources != want {
					t.Errorf("%s, %d sources of names are open", when, r.fake.openSources)
				}
			})
		}
		ask := func(command control.Command) {
			_, err := r.handle(control.Request{Command: command})
			must(t, err)
		}
		expect(0, "without rules")
		ask(control.Flows)
		expect(1, "after aqmd flows")
		pass(namesForFlows)
		expect(0, "later")
		r.write(bothWays + "[[class]]\nname = 'stores'\napps = ['updates']")
		ask(control.Reload)
		expect(1, "with a rule")
		r.write(bothWays)
		ask(control.Reload)
		expect(0, "after the rule has gone")
	})
}
