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

func TestAutoHoldsASlowDeviceAndLetsGo(t *testing.T) {
	const class = "[[class]]\nname = 'all'\nhosts = ['10.9.8.0/24']\ndownload = { max_each = 'auto' }\n"
	simulateHome(t, 1, [2]units.Rate{2 * units.Mbit, 16 * units.Mbit}, class, func(h *household) {
		attic := h.devices[0]
		h.setWiFi(3 * units.Mbit)
		h.download(2, packet.TCP)
		h.fake.with(func() { h.call(attic, h.servers[2], 1, 100) })
		h.run(8 * time.Second)
		if got, delay := h.followCall(attic, h.servers[2]); got < 2400*units.Kbit || delay > 30*ms || len(h.problems()) > 0 {
			t.Errorf("the attic gets %v of 3 Mbit/s, its call waits %v, and the problems are %v", got, delay, h.problems())
		}
		for _, d := range h.request(control.Request{Command: control.Devices}).Devices.List {
			if isAttic := d.Label == "10.9.8.10"; isAttic != (d.HeldTo != 0) {
				t.Errorf("%s is held to %v", d.Label, d.HeldTo)
			}
		}
		h.setWiFi(0)
		h.run(6 * time.Second)
		if got := h.rateOf(attic, 2*time.Second); got < 6*units.Mbit {
			t.Errorf("with a good Wi-Fi the attic gets %v, of its 8 Mbit/s", got)
		}
	})
}

func TestAutoHoldsADeviceInAllClassesTogether(t *testing.T) {
	const (
		auto    = "download = { max_each = 'auto' }\n"
		classes = "[[class]]\nname = 'later'\nprotocols = ['tcp']\npriority = 'low'\n" + auto + "[[class]]\nname = 'all'\nhosts = ['10.9.8.0/24']\n" + auto
	)
	simulateHome(t, 1, [2]units.Rate{4 * units.Mbit, 16 * units.Mbit}, classes, func(h *household) {
		attic := h.devices[0]
		h.setWiFi(5 * units.Mbit)
		h.download(1, packet.TCP)
		h.fake.with(func() { h.call(attic, h.servers[2], 4, 1200) })
		h.run(10 * time.Second)
		if got, delay := h.followCall(attic, h.servers[2]); got < 4*units.Mbit || delay > 30*ms {
			t.Errorf("the attic gets %v of 5 Mbit/s, and its call waits %v", got, delay)
		}
	})
}

// followCall runs for ten seconds. It returns what a device gets, and the median of its call's time in queues.
func (h *household) followCall(device, server *station) (got units.Rate, delay time.Duration) {
	var delays []time.Duration
	for range 40 {
		got += h.rateOf(device, 250*ms) / 40
		h.fake.with(func() {
			delays = append(delays, device.callDelay-h.line[packet.Download].delay-server.links[packet.Download].delay)
		})
	}
	return got, units.Percentile(delays, 0.5)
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
			t.Errorf("15 s from %v made %+v, and left %v", began, events, h.problems())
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
