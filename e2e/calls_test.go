package e2e

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"aqmd/internal/lab"
	"aqmd/internal/lab/packettest"
	"aqmd/internal/traffic"
	"aqmd/packet"
	"aqmd/units"
)

// Calls, from the lab's model. webrtc_test.go has a real one.

const (
	callRate = 2500 * units.Kbit
	thinLine = 5 * units.Mbit
)

var onThinLine = []string{"--upload", thinLine.Word(), "--download", thinLine.Word()}

func (h home) call(plan lab.CallPlan) *lab.Call {
	h.t.Helper()
	call, err := h.StartCall(plan)
	check(h.t, err)
	h.t.Cleanup(call.Stop)
	return call
}

func (h home) flows(d *lab.Daemon) (connections traffic.Connections) {
	h.t.Helper()
	check(h.t, json.Unmarshal([]byte(h.sh(d.Host, aqmd+" flows --json --socket "+d.Socket)), &connections))
	return connections
}

// expectWhole holds a call to the rate that it wants. A flow's share would be under half of that.
func expectWhole(t *testing.T, q lab.Quality, rate units.Rate) {
	t.Helper()
	measured(t, fmt.Sprintf("the call has %v of %v, with %.1f%% lost and %v of delay at p95", q.Rate, rate, 100*q.Lost, units.Delay(q.P95))).
		sound(q.Rate > rate.Scale(0.75) && q.Lost < 0.01 && q.Reordered == 0).
		mark(q.Rate > rate.Scale(0.97) && q.Lost == 0 && q.P95 < 20*ms)
}

// protectRunningCall starts a call, then the shaper, and then its device's bulk flows.
func (h home) protectRunningCall(plan lab.CallPlan, shape func() *lab.Daemon) {
	h.t.Helper()
	plan.Rate = callRate
	call := h.call(plan)
	d := shape()
	bulk := h.load(lab.Flows{Count: 4, Direction: plan.Direction, From: plan.From, To: plan.To})
	time.Sleep(2 * time.Second)
	quality, goodput := call.Meter(), bulk.Meter()
	connections := h.flows(d)
	time.Sleep(3 * time.Second)
	expectWhole(h.t, quality(), callRate)
	rest := goodput()
	measured(h.t, fmt.Sprint("the bulk flows have ", rest)).sound(rest > thinLine/5).mark(rest > thinLine/4)

	calls := slices.DeleteFunc(slices.Clone(connections), func(c traffic.Connection) bool { return !c.Call })
	if len(calls) != 1 || calls[0].Remote != plan.To || max(calls[0].Upload, calls[0].Download) < callRate/2 || len(connections) < 5 {
		h.t.Errorf("flows printed:\n%s", connections)
	}
	if report := h.status(d); len(report.Calls) != 1 || report.Calls[0].Upload == nil || report.Calls[0].Download == nil {
		h.t.Errorf("status printed:\n%s", &report)
	}
}

func TestARunningCallGoesFirstOnARouter(t *testing.T) {
	t.Parallel()
	for wrapper, plan := range map[string]lab.CallPlan{
		"direct":          {Direction: packet.Download, To: lab.Server4},
		"TURN channel":    {Direction: packet.Upload, To: lab.Server6},
		"TURN indication": {Direction: packet.Download, To: lab.Server6},
	} {
		t.Run(wrapper, func(t *testing.T) {
			t.Parallel()
			h := newHome(t)
			h.nft("table ip nat { chain out { type nat hook postrouting priority 100; oifname wan masquerade; }; }")
			plan.Wrap = packettest.Wrappers[wrapper]
			h.protectRunningCall(plan, func() *lab.Daemon { return h.shape(onThinLine...) })
		})
	}
}

func TestARunningCallGoesFirstOnABridge(t *testing.T) {
	t.Parallel()
	p := newTwoPorts(t)
	check(t, p.router.Up(lab.Port, "10.9.0.2/24"))
	p.Server = p.modem
	check(t, p.start().Stop()) // the bridge stays
	plan := lab.CallPlan{From: p.router, To: netip.MustParseAddr("10.9.0.1"), Wrap: packettest.Wrappers["Zoom by a server"]}
	p.protectRunningCall(plan, func() *lab.Daemon { return p.start(onThinLine...) })
}

func TestAFloodDressedAsACallLeavesRoomAndIsNamed(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.masquerade()
	phone, nas := h.addClient(), h.addClient()
	leases := h.settingsFile("0 02:00:00:00:00:01 " + h.Client.Addr4.String() + " pc *\n")
	d := h.shape(append(onThinLine, "--config", h.settingsFile(fmt.Sprintf("leases = %q", leases)))...)
	h.call(lab.CallPlan{Rate: 2 * thinLine, Stubborn: true})
	honest := h.call(lab.CallPlan{From: phone.Host, Rate: 500 * units.Kbit})
	backup := h.load(lab.Flows{Count: 2, From: nas.Host})
	time.Sleep(time.Second)
	quality, goodput := honest.Meter(), backup.Meter()
	time.Sleep(3 * time.Second)
	expectWhole(t, quality(), 500*units.Kbit)
	rest := goodput()
	measured(t, fmt.Sprint("the backup has ", rest)).sound(rest > thinLine/8 && rest < thinLine/3).mark(rest > thinLine/5)

	expectProblem(t, d, "call_squeezed", 1)
	if text := h.sh(h.Router, aqmd+" status --socket "+d.Socket); !strings.Contains(text, "2 calls, of which aqmd squeezes") || !strings.Contains(text, "192.168.1.2 (pc)") {
		t.Errorf("status printed:\n%s", text)
	}
	if connections := h.flows(d); connections[0].Device != "pc" {
		t.Errorf("flows printed:\n%s", connections)
	}
	page, err := d.Get("/")
	check(t, err)
	if !strings.Contains(page, "2 calls") || strings.Contains(page, "192.168.") {
		t.Errorf("the page has:\n%s", page)
	}
}
