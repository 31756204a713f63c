package daemon

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"aqmd/internal/daemon/control"
	"aqmd/internal/health"
	"aqmd/internal/history/answer"
	"aqmd/internal/quality"
	"aqmd/internal/quality/compare"
	"aqmd/internal/text/when"
	"aqmd/packet"
	"aqmd/units"
)

var smallLine = [2]units.Rate{packet.Upload: 2 * units.Mbit, packet.Download: 8 * units.Mbit}

func (r *rig) request(request control.Request) control.Response {
	r.t.Helper()
	response, err := r.handle(request)
	must(r.t, err)
	return response
}

// problems returns each kind once, with its text for the daemon's owner.
func (r *rig) problems() map[health.ProblemKind]string {
	r.t.Helper()
	all := map[health.ProblemKind]string{}
	for _, d := range r.request(control.Request{Command: control.Status}).Status.Directions {
		for _, p := range d.Problems {
			all[p.Kind] = p.Text
		}
	}
	return all
}

func (r *rig) eventsOf(kind string) answer.Events {
	r.t.Helper()
	return slices.DeleteFunc(r.request(control.Request{Command: control.Events}).Events, func(e answer.Event) bool { return e.Kind != kind })
}

func withLeases(t *testing.T) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "leases")
	must(t, os.WriteFile(path, []byte("0 02:00:00:00:00:0a 10.9.8.10 attic *\n0 02:00:00:00:00:0b 10.9.8.11 laptop *\n"), 0o600))
	return fmt.Sprintf("leases = '%s'\n", path)
}

// download starts one on each of the first devices, with a server of its own.
func (h *household) download(devices int, protocol packet.Protocol) {
	h.fake.with(func() {
		for i := range devices {
			h.start(h.devices[i], h.servers[i], packet.Download, protocol)
		}
	})
}

func (h *household) setWiFi(rate units.Rate) {
	h.fake.with(func() {
		wifi := &h.devices[0].links[packet.Download]
		wifi.rate, wifi.buffer = rate, 500*ms
	})
}

func TestOnlyTheOwnerIsToldWhichDeviceIsSlow(t *testing.T) {
	simulateHome(t, 1, smallLine, withLeases(t), func(h *household) {
		h.setWiFi(2 * units.Mbit)
		h.download(2, packet.TCP)
		h.run(10 * time.Second)
		then := h.fake.Clock()
		if p := h.problems(); len(p) != 1 || !strings.Contains(p[health.SlowInside], "attic") || !strings.Contains(p[health.SlowInside], `max_each = "auto"`) {
			t.Errorf("the owner is told %v", p)
		}
		public, err := h.Status()
		must(t, err)
		scraped, err := h.Snapshot()
		must(t, err)
		if told := fmt.Sprint(public.Findings(), scraped.Home); len(public.Findings()) != 1 || strings.Contains(told, "attic") || strings.Contains(told, "10.9.8") {
			t.Errorf("anyone is told %s", told)
		}

		h.run(3 * time.Second)
		h.setWiFi(0)
		h.run(17 * time.Second)
		past := &when.Span{From: then, To: then}
		causes := []quality.Cause{h.askWhy(nil, past).Cause, h.askWhy(h.devices[0], past).Cause, h.askWhy(h.devices[1], past).Cause, h.askWhy(h.devices[0], nil).Cause}
		if !slices.Equal(causes, []quality.Cause{quality.CauseInside, quality.CauseInside, quality.CauseNone, quality.CauseNone}) {
			t.Errorf("the causes of the home, the attic and the laptop then, and of the attic now, are %v", causes)
		}
		if events := h.eventsOf(string(health.SlowInside)); len(events) != 1 || events[0].Device != "attic" || events[0].Ongoing {
			t.Errorf("the events are %+v", events)
		}
	})
}

func TestQUICAloneIsUnknown(t *testing.T) {
	simulateHome(t, 1, smallLine, "", func(h *household) {
		h.setWiFi(2 * units.Mbit)
		h.download(1, packet.UDP)
		h.run(12 * time.Second)
		devices := h.request(control.Request{Command: control.Devices}).Devices.List
		if why := h.askWhy(h.devices[0], nil); why.Cause != quality.CauseUnknown || len(devices) != 1 || devices[0].InsideDelay != nil {
			t.Errorf("why says %+v, and the devices are %+v", why, devices)
		}
	})
}

func TestADownloadThatHasEndedVouchesForNoWiFi(t *testing.T) {
	simulateHome(t, 1, smallLine, "", func(h *household) {
		var ending *transfer
		h.fake.with(func() {
			ending = h.start(h.devices[0], h.servers[0], packet.Download, packet.TCP)
			h.start(h.devices[1], h.servers[1], packet.Download, packet.TCP)
			h.call(h.devices[0], h.servers[2], 1, 100)
		})
		h.run(12 * time.Second)
		during := h.fake.Clock().Add(-5 * time.Second)
		h.fake.with(func() { ending.allowed = ending.next })
		h.run(15 * time.Second)
		now, then := h.askWhy(h.devices[0], nil), h.askWhy(h.devices[0], &when.Span{From: during, To: during})
		if now.Cause != quality.CauseUnknown || then.Cause != quality.CauseNone {
			t.Errorf("why says of now %+v, and of the download's time %+v", now, then)
		}
	})
}

// A download that is cut off sends nothing, so the call's server is the only one that is tried.
func TestAnOutageShowsWithOneCallAndADownload(t *testing.T) {
	simulateHome(t, 1, smallLine, "", func(h *household) {
		h.download(1, packet.TCP)
		h.fake.with(func() { h.call(h.devices[1], h.servers[1], 1, 100) })
		h.run(6 * time.Second)
		h.fake.with(func() { h.line[packet.Upload].loss, h.line[packet.Download].loss = 1, 1 })
		h.run(6 * time.Second)
		if p := h.problems(); p[health.LineDown] == "" {
			t.Errorf("the problems are %v", p)
		}
	})
}

func TestALoneCallThatFallsSilentIsNoFaultOfTheRates(t *testing.T) {
	simulateHome(t, 1, smallLine, "auto", func(h *household) {
		h.fake.with(func() { h.call(h.devices[0], h.servers[0], 3, 1200) })
		h.run(10 * time.Second)
		summary := func() string { return h.request(control.Request{Command: control.Status}).Status.CallSummary() }
		if got := summary(); !strings.Contains(got, "unharmed") {
			t.Errorf("at first status says %q", got)
		}
		h.fake.with(func() { h.line[packet.Upload].loss, h.line[packet.Download].loss = 1, 1 })
		h.run(8 * time.Second)
		if got := summary(); !strings.Contains(got, "Nothing arrives") || len(h.problems()) > 0 {
			t.Errorf("status says %q, and the problems are %v", got, h.problems())
		}
	})
}

func TestAnEndedConnectionKeepsItsClassThroughAReload(t *testing.T) {
	simulateHome(t, 1, smallLine, "", func(h *household) {
		h.download(1, packet.TCP)
		h.run(2 * time.Second)
		h.fake.with(func() { h.line[packet.Upload].loss, h.line[packet.Download].loss = 1, 1 })
		h.run(time.Second)
		settings, err := os.ReadFile(h.file)
		must(t, err)
		h.write(string(settings) + "\n[[class]]\nname = 'later'\nports = [9]\n")
		h.request(control.Request{Command: control.Reload})
		flows := h.request(control.Request{Command: control.Flows}).Flows
		if len(flows) != 1 || flows[0].Class != "default" {
			t.Errorf("the flows are %+v", flows)
		}
	})
}

func TestOnlyADeadLineIsAnOutage(t *testing.T) {
	simulateHome(t, 1, smallLine, "", func(h *household) {
		setLoss := func(links *[2]link, loss float64) { h.fake.with(func() { links[0].loss, links[1].loss = loss, loss }) }
		h.run(10 * time.Second)
		h.fake.with(func() {
			h.call(h.devices[0], h.servers[0], 1, 100)
			h.call(h.devices[1], h.servers[1], 1, 100)
		})
		h.run(3 * time.Second)
		setLoss(&h.servers[0].links, 1)
		h.run(6 * time.Second)
		setLoss(&h.servers[0].links, 0)
		h.run(2 * time.Second)
		if events := h.eventsOf(string(health.LineDown)); len(events) > 0 {
			t.Errorf("an idle line and a dead server made %+v", events)
		}

		setLoss(&h.line, 1)
		began := h.fake.Clock()
		h.run(15 * time.Second)
		if p := h.problems(); len(p) != 1 || p[health.LineDown] == "" {
			t.Errorf("the problems are %v", p)
		}
		h.expectHealth("")
		setLoss(&h.line, 0)
		h.run(3 * time.Second)
		events := h.eventsOf(string(health.LineDown))
		if len(events) != 1 || events[0].Start.Sub(began).Abs() > time.Second || (events[0].End.Sub(began)-15*time.Second).Abs() > time.Second || len(h.problems()) > 0 {
			t.Fatalf("15 s from %v made %+v, and left %v", began, events, h.problems())
		}
		why := h.askWhy(nil, &when.Span{From: began.Add(-time.Second), To: h.fake.Clock()})
		if want := events[0].End.Sub(events[0].Start); float64(why.Evidence[0].Lasted) != want.Seconds() {
			t.Errorf("the outage lasted %v, and why says %q", want, why.Evidence[0].Text)
		}
	})
}

func TestALostCarrierIsAnOutageAndNoFailure(t *testing.T) {
	simulate(t, bothWays, nil, func(r *rig) {
		r.fake.change(func() { r.fake.wan.NoCarrier = true })
		pass(3 * time.Second)
		r.expectHealth("")
		if p := r.problems(); !strings.Contains(p[health.LineDown], "no carrier") || r.request(control.Request{Command: control.Why}).Why.Cause != quality.CauseLineDown {
			r.t.Errorf("the problems are %v", p)
		}
	})
}

func TestAQuotaCapsItsClassUntilThePeriodEnds(t *testing.T) {
	settings := fmt.Sprintf("state = '%s'\n[[class]]\nname = 'tv'\nhosts = ['10.9.8.10']\nquota = '3MB/day'\nover_quota = '1mbit'\n", t.TempDir())
	isCapped := func(rate units.Rate) bool { return rate > 900*units.Kbit && rate < 1050*units.Kbit }
	simulateHome(t, 1, smallLine, settings, func(h *household) {
		h.download(1, packet.TCP)
		h.run(time.Second)
		within := h.rateOf(h.devices[0], 2*time.Second)
		h.run(6 * time.Second)
		h.request(control.Request{Command: control.Reload})
		over := h.rateOf(h.devices[0], 8*time.Second)
		if why := h.askWhy(h.devices[0], nil); within < 6*units.Mbit || !isCapped(over) || why.Cause != quality.CauseShaper || len(h.eventsOf(answer.OverQuota)) != 1 {
			t.Errorf("it got %v and then %v, and why says %+v", within, over, why)
		}
	})
	// A new daemon finds the count in the folder.
	simulateHome(t, 1, smallLine, settings, func(h *household) {
		h.download(1, packet.TCP)
		h.run(4 * time.Second)
		over := h.rateOf(h.devices[0], 4*time.Second)
		h.fake.with(func() { h.fake.clockAhead += 24 * time.Hour })
		h.run(2500 * ms)
		if nextDay := h.rateOf(h.devices[0], 2*time.Second); !isCapped(over) || nextDay < 4*units.Mbit {
			t.Errorf("after a restart it got %v, and on the next day %v", over, nextDay)
		}
	})
}

func TestDevicesAreCountedNamedAndForgotten(t *testing.T) {
	simulateHome(t, 1, smallLine, withLeases(t)+"device_metrics = true\n", func(h *household) {
		h.fake.with(func() {
			h.start(h.devices[0], h.servers[0], packet.Download, packet.TCP).allowed = 1000
			h.start(h.devices[1], h.servers[1], packet.Download, packet.TCP).allowed = 100
		})
		h.run(6 * time.Second)
		all := h.request(control.Request{Command: control.Devices}).Devices
		if len(all.List) != 2 || all.List[0].Name != "attic" || all.List[0].MAC != "02:00:00:00:00:0a" || all.List[0].Downloaded < h.devices[0].received*99/100 ||
			all.List[0].Downloaded > h.devices[0].received || all.Line[packet.Download] != h.fake.wan.Bytes[packet.Download] {
			t.Fatalf("the attic received %d, and the devices are %+v", h.devices[0].received, all)
		}
		if _, err := h.handle(control.Request{Command: control.Why, Device: "atic"}); err == nil || !strings.Contains(err.Error(), `did you mean "attic"`) {
			t.Errorf("a mistyped name gives %v", err)
		}

		h.request(control.Request{Command: control.Forget, Device: "Attic"})
		left := h.request(control.Request{Command: control.Devices}).Devices
		scraped, err := h.Snapshot()
		must(t, err)
		if len(left.List) != 1 || left.Line != all.Line || len(scraped.Home.Devices) != 1 || scraped.Home.Devices[0].Name != "laptop" {
			t.Errorf("there are still %+v, and the metrics have %+v", left, scraped.Home.Devices)
		}
	})
}

func TestCompareMeasuresBothWaysAndShapingReturns(t *testing.T) {
	simulateHome(t, 1, smallLine, "", func(h *household) {
		var comparison compare.Comparison
		done := make(chan struct{})
		go func() {
			defer close(done)
			for len(comparison.Result().Directions) == 0 && h.fake.Now().Sub(0) < time.Hour+15*time.Second {
				comparison.Observe(h.request(control.Request{Command: control.Load, Lift: comparison.WantsLift()}).Load)
			}
		}()
		h.run(3 * time.Second)
		h.expectRates(smallLine[:]...)
		h.download(3, packet.TCP)
		h.run(14 * time.Second)
		<-done
		// Nobody has asked for the rates back, as if the command had been killed.
		h.expectRates(smallLine[:]...)
		r := comparison.Result()
		if len(r.Directions) != 1 || !strings.HasPrefix(r.Directions[0].Shaped.Grade, "A") || !strings.ContainsAny(r.Directions[0].Unshaped.Grade, "CDF") {
			t.Errorf("the result is\n%v", r)
		}
	})
}

func TestRatesReturnHoweverOftenTheirLiftIsRenewed(t *testing.T) {
	simulate(t, bothWays, nil, func(r *rig) {
		var lifted time.Duration
		for sample := r.request(control.Request{Command: control.Load, Lift: true}).Load; sample.Lifted && lifted < time.Minute; {
			lifted += sample.Length
			if lifted != longestLift { // at that instant the rates may be back, or about to be
				r.expectRates(units.Unlimited, units.Unlimited)
			}
			sample = r.request(control.Request{Command: control.Load, Lift: true}).Load
		}
		if (lifted - longestLift).Abs() > time.Second {
			r.t.Errorf("they were lifted for %v", lifted)
		}
		r.expectRates(units.Mbit, 8*units.Mbit)
	})
}
