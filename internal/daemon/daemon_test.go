package daemon

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"aqmd/internal/config"
	"aqmd/internal/daemon/control"
	"aqmd/internal/detour"
	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

// These tests run on a fake host and a simulated clock, so no time really passes.
// synctest fails one that leaves a goroutine behind.

const bothWays = "wan = 'wan'\nupload.rate = '1mbit'\ndownload.rate = '8mbit'\n"

// rig is a daemon on a fake host.
type rig struct {
	*daemon
	t       *testing.T
	fake    *fakeHost
	file    string
	hangups chan os.Signal
	logged  lockedText
	// stop ends the daemon, and returns how that went.
	stop func() error
}

// lockedText is a log that a test can read while the daemon writes to it.
type lockedText struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *lockedText) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *lockedText) count(phrase string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Count(l.text.String(), phrase)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRig(t *testing.T, settings string) *rig {
	t.Helper()
	r := &rig{t: t, fake: newFakeHost(), file: filepath.Join(t.TempDir(), "aqmd.toml"), hangups: make(chan os.Signal)}
	r.write(settings)
	d, err := newDaemon(Options{Source: config.Source{File: r.file}, Version: "test", Log: slog.New(slog.NewTextHandler(io.MultiWriter(t.Output(), &r.logged), nil))})
	must(t, err)
	d.host, d.manager = r.fake, r.fake
	r.daemon = d
	return r
}

func (r *rig) launch(l listeners) {
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() { ended <- r.run(ctx, l, r.hangups) }()
	r.stop = sync.OnceValue(func() error {
		cancel()
		return <-ended
	})
	r.t.Cleanup(func() { _ = r.stop() }) // tests that care how it ends stop it themselves
}

// simulate runs a test on a daemon that has started, after prepare has changed its host.
func simulate(t *testing.T, settings string, prepare func(*fakeHost), test func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, settings)
		if prepare != nil {
			prepare(r.fake)
		}
		r.launch(listeners{})
		synctest.Wait()
		test(r)
	})
}

func (r *rig) write(settings string) { must(r.t, os.WriteFile(r.file, []byte(settings), 0o600)) }

// pass lets simulated time go by, and the daemon do all that it can in it.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (r *rig) expectHealth(want string) {
	r.t.Helper()
	_, err := r.handle(control.Request{Command: control.Health})
	if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
		r.t.Errorf("health says %v, want %q", err, want)
	}
}

func (r *rig) expectRates(want ...units.Rate) {
	r.t.Helper()
	s, err := r.Snapshot()
	must(r.t, err)
	var got []units.Rate
	for i := range s.Directions {
		got = append(got, s.Directions[i].Rate)
	}
	if !slices.Equal(got, want) {
		r.t.Errorf("the rates are %v, want %v", got, want)
	}
}

// queueUploads has the upload read 50 frames, of which it can send only one at once.
func (r *rig) queueUploads() *fakePort {
	upload := r.fake.openPorts()[0]
	frame := packettest.Frame{Payload: make([]byte, 1400)}.Bytes()
	r.fake.with(func() { upload.waiting = slices.Repeat([][]byte{frame}, 50) })
	r.expectHealth("")
	return upload
}

func TestStartAndShutdown(t *testing.T) {
	simulate(t, bothWays, nil, func(r *rig) {
		t := r.t
		r.expectRates(units.Mbit, 8*units.Mbit)
		upload := r.queueUploads()
		if r.fake.timesNotified(stateReady) != 1 || upload.policed != units.Mbit || upload.budget != detour.NoBudget || upload.written >= 50 {
			t.Errorf("the manager was told %q, and the upload is %+v", r.fake.notified, upload)
		}
		must(t, r.stop())
		if upload.written != 50 || len(r.fake.openPorts()) != 0 || r.fake.timesNotified(stateStopping) != 1 {
			t.Errorf("%d of 50 frames were sent on, and %d ports are open", upload.written, len(r.fake.openPorts()))
		}
		r.expectHealth("stopping")
	})
}

func TestBadSettingsAreASettingsError(t *testing.T) {
	for _, source := range []config.Source{{File: filepath.Join(t.TempDir(), "none")}, {Overrides: []config.Setting{config.Flag("upload", "upload.rate", "fast")}}} {
		err := Run(t.Context(), Options{Source: source})
		if _, ok := errors.AsType[SettingsError](err); !ok {
			t.Errorf("%+v gives %v", source, err)
		}
	}
}

func TestAFailedStartLeavesNothing(t *testing.T) {
	refusal := errors.New("no room")
	simulate(t, "wan = 'wan'\ndownload.rate = '8mbit'", func(h *fakeHost) { h.openError = refusal }, func(r *rig) {
		t := r.t
		if err := r.stop(); !errors.Is(err, refusal) || len(r.fake.openPorts()) != 0 || r.fake.timesNotified(stateReady) != 0 {
			t.Errorf("it ended with %v and %d open ports", err, len(r.fake.openPorts()))
		}
	})
}

func TestSetAndReload(t *testing.T) {
	simulate(t, bothWays, nil, func(r *rig) {
		t := r.t
		upload := r.queueUploads()
		response, err := r.handle(control.Request{Command: control.Set, Settings: []config.Setting{config.Flag("upload", "upload.rate", "2mbit")}})
		must(t, err)
		r.expectRates(2*units.Mbit, 8*units.Mbit)
		if !strings.Contains(response.Text, "upload: 2 Mbit/s") || upload.policed != 2*units.Mbit {
			t.Errorf("set answers %q, and the port is held to %v", response.Text, upload.policed)
		}

		r.write("wan = 'wan'\nupload.rate = '3mbit..5mbit'")
		r.hangups <- syscall.SIGHUP
		pass(time.Second)
		r.expectRates(5 * units.Mbit)
		if open := r.fake.openPorts(); len(open) != 2 || open[0] != upload || !open[1].watching {
			t.Error("the upload should keep its port, and the download only be watched")
		}
	})
}

func TestARefusedReloadChangesNothing(t *testing.T) {
	const uploadOnly = "wan = 'wan'\nupload.rate = '1mbit'\n"
	for text, cause := range map[string]string{
		"wan = 'wan'\nupload.rate = 'secret'":                           "secret",
		"wan = 'other'\nupload.rate = '2mbit'":                          "needs a restart",
		"wan = 'wan'\nupload.rate = '2mbit'\ndownload.rate = '2mbit'\n": "no room",
	} {
		simulate(t, uploadOnly, nil, func(r *rig) {
			t := r.t
			r.fake.with(func() { r.fake.openError = errors.New("no room") })
			r.write(text)
			if _, err := r.handle(control.Request{Command: control.Reload}); err == nil || !strings.Contains(err.Error(), cause) {
				t.Errorf("the reload gives %v", err)
			}
			r.expectRates(units.Mbit)
			r.expectHealth("")
			owner, err := r.handle(control.Request{Command: control.Status})
			must(t, err)
			public, err := r.Status()
			must(t, err)
			if !strings.Contains(owner.Status.ReloadError, cause) || public.ReloadError == "" || strings.Contains(public.ReloadError, "secret") {
				t.Errorf("the owner is told %q, and others %q", owner.Status.ReloadError, public.ReloadError)
			}
		})
	}
}

func TestALostWANIsFoundAgain(t *testing.T) {
	simulate(t, bothWays, func(h *fakeHost) { h.wan.Index = 0 }, func(r *rig) {
		t := r.t
		for index := 5; index < 8; index++ {
			r.expectHealth("no such interface")
			if len(r.fake.openPorts()) != 0 {
				t.Error("a port is open without a WAN")
			}
			r.fake.change(func() { r.fake.wan.Index = index })
			pass(0)
			r.expectHealth("")
			if open := r.fake.openPorts(); len(open) != 2 || open[0].index != index {
				t.Errorf("%d ports are open", len(open))
			}
			r.fake.change(func() { r.fake.wan.Index = 0 })
			pass(2 * time.Second)
		}
		// This time the notification is lost.
		r.fake.with(func() { r.fake.wan.Index = 9 })
		pass(recheckEvery)
		r.expectHealth("")
		r.fake.change(func() { r.fake.wan.Up = false })
		pass(0)
		r.expectHealth("wan is down")
	})
}

func TestDamageIsRepairedAsSoonAsItCanBe(t *testing.T) {
	simulate(t, bothWays, nil, func(r *rig) {
		t := r.t
		damaged := r.fake.openPorts()[0]
		r.fake.change(func() {
			damaged.damage = errors.New("the filter is gone")
			r.fake.openError = errors.New("no room")
		})
		pass(5 * time.Second)
		r.expectHealth("no room")
		r.fake.with(func() { r.fake.openError = nil })
		pass(retryPause)
		r.expectHealth("")
		if !damaged.closed {
			t.Error("the damaged port is still open")
		}
	})
}

func TestABridgeThatCannotForwardFailsHealth(t *testing.T) {
	simulate(t, bothWays+"lan = 'lan'", func(h *fakeHost) { h.blocked = "lan is down" }, func(r *rig) {
		r.expectHealth("lan is down")
		r.fake.change(func() { r.fake.blocked = "" })
		pass(0)
		r.expectHealth("")
	})
}

func TestAHungLoopStarvesTheWatchdogAndKeepsItsPort(t *testing.T) {
	simulate(t, bothWays, nil, func(r *rig) {
		t := r.t
		pass(10 * time.Second)
		fed := r.fake.timesNotified(stateAlive)
		ports := r.fake.openPorts()
		r.fake.with(func() { r.fake.loops[packet.Upload].hung = true })
		pass(time.Minute)
		r.expectHealth("does not answer")
		if now := r.fake.timesNotified(stateAlive); fed != feedsPerWatchdog || now != fed {
			t.Errorf("the watchdog was fed %d times before the hang, and %d in all", fed, now)
		}
		err := r.stop()
		hung, sound := ports[packet.Upload], ports[packet.Download]
		if err == nil || hung.closed || !hung.unhooked || !sound.closed {
			t.Errorf("it ended with %v; the hung loop's port is %+v", err, hung)
		}
	})
}

func TestLostPacketsStopTheDetourUntilATrySucceeds(t *testing.T) {
	simulate(t, bothWays, nil, func(r *rig) {
		t := r.t
		download := r.fake.openPorts()[packet.Download]
		r.fake.with(func() { download.round = detour.Round{Diverted: 10, MostPieces: 10} })
		pass(2 * time.Second)
		r.expectHealth("packets of the download vanish")
		if download.budget != 0 {
			t.Errorf("the budget is %d", download.budget)
		}
		r.fake.with(func() { download.round = detour.Round{Diverted: 9, MostPieces: 9, Read: 9, Written: 9, Returned: 9} })
		pass(10 * time.Second)
		r.expectHealth("")
	})
}

func TestASlowKernelDoesNotHoldUpTheAutomaticRate(t *testing.T) {
	simulate(t, "wan = 'wan'\nupload.rate = 'auto'", nil, func(r *rig) {
		t := r.t
		const stall = 10 * time.Second
		r.fake.change(func() {
			r.fake.lookupTime = stall
			r.fake.sampled = 0
		})
		var scrape sync.WaitGroup
		scrape.Go(func() { _, _ = r.Snapshot() }) // it waits for the lookup
		pass(stall - time.Millisecond)
		r.fake.with(func() {
			if want := int(stall/autoRestStep) - 1; r.fake.sampled < want {
				t.Errorf("the pacer took %d steps, want %d", r.fake.sampled, want)
			}
			r.fake.lookupTime = 0
		})
		scrape.Wait()
	})
}

// Real sockets need the real clock, but nothing here waits for it.
func TestBothListenersAnswerAndClose(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "s")
	r := newRig(t, bothWays+"listen = '127.0.0.1:0'\nsocket = '"+socket+"'")
	l, err := r.listen()
	must(t, err)
	defer l.close()
	r.launch(l)

	response, err := control.Ask(socket, control.Request{Command: control.Status})
	must(t, err)
	if verdict, good := response.Status.Verdict(); !good || len(r.Charts()) == 0 {
		t.Errorf("status says %q", verdict)
	}
	if _, err := control.Ask(socket, control.Request{Command: "dance"}); err == nil || !strings.Contains(err.Error(), `"dance"`) {
		t.Errorf("an unknown command gives %v", err)
	}
	must(t, r.stop())
	if _, err := l.sites[0].Accept(); err == nil {
		t.Error("the HTTP port is still open")
	}
}

func TestOnlyALastingFailureOfTheAuditIsLogged(t *testing.T) {
	simulate(t, bothWays, nil, func(r *rig) {
		port := r.fake.openPorts()[0]
		for _, c := range []struct {
			lasts  time.Duration
			logged int
		}{{2 * time.Second, 0}, {time.Minute, 1}} {
			r.fake.with(func() { port.auditError = syscall.ENOMEM })
			pass(c.lasts)
			r.fake.with(func() { port.auditError = nil })
			pass(2 * time.Second)
			if r.logged.count("cannot audit") != c.logged || r.logged.count("audited again") != c.logged {
				t.Errorf("a failure of %v was not logged %d times", c.lasts, c.logged)
			}
		}
	})
}
