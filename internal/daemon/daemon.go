// Package daemon runs the shaper: it attaches to the WAN, follows it as it
// comes and goes, takes new settings, and leaves the host as it found it.
package daemon

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"aqmd/internal/autorate/pathdelay"
	"aqmd/internal/config"
	"aqmd/internal/daemon/bridge"
	"aqmd/internal/daemon/control"
	"aqmd/internal/daemon/inside"
	"aqmd/internal/daemon/status"
	"aqmd/internal/daemon/web"
	"aqmd/metrics"
	"aqmd/packet"
	"aqmd/tun"
	"aqmd/units"
)

const (
	// loopPatience is how long a packet loop may take to answer before it counts as hung.
	loopPatience = 2 * time.Second
	// recheckEvery catches a change whose notification was lost.
	recheckEvery = 30 * time.Second
	retryPause   = 500 * time.Millisecond
)

// Options is what Run needs.
type Options struct {
	Source  config.Source
	Version string
	Log     *slog.Logger
}

// SettingsError is a mistake in the settings, which starting again will not cure.
type SettingsError struct{ error }

func (e SettingsError) Unwrap() error { return e.error }

type daemon struct {
	Options
	directions [2]*direction
	resolver   *inside.Resolver
	observer   *tun.Observer
	// busy is set while there is traffic.
	busy     atomic.Bool
	started  time.Time
	snapshot sharedSnapshot

	// mu guards the fields below and those of the directions. No packet waits for it.
	mu sync.Mutex
	// written is the settings as last read, with what "aqmd set" has changed since.
	written config.Written
	config  config.Config
	reloads metrics.Reloads
	// reloadError is the whole reason why the last reload failed. It may quote the settings.
	reloadError string
	// wan is the interface as last seen; its Index is 0 while it is missing.
	wan tun.WAN
	// trouble is why the steering does not match the settings, or nil.
	trouble error
	// blocked is why the bridge does not forward, or "".
	blocked string

	path      *pathdelay.Estimator
	pingers   pingers
	busyUntil units.Time
	history   status.History
	// examinedWAN is the interface as of the history's latest moment.
	examinedWAN tun.WAN
}

// Run shapes until ctx ends. Bad settings and a host that cannot shape are
// found before anything is changed.
func Run(ctx context.Context, options Options) (err error) {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	// A log that has lost its reader must not end the shaping.
	signal.Ignore(syscall.SIGPIPE)

	d := &daemon{Options: options, resolver: inside.NewResolver(options.Log), path: pathdelay.New(), started: time.Now()}
	if d.written, err = options.Source.Read(); err == nil {
		d.config, err = d.written.Resolve()
	}
	if err != nil {
		return SettingsError{err}
	}
	d.logWarnings()
	if err := d.checkHost(); err != nil {
		return err
	}
	socket, site, err := d.listen()
	if err != nil {
		return err
	}
	defer closeAll(socket, site)
	if d.observer, err = tun.NewObserver(); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.observer.Close()) }()

	// A sleeping loop keeps its place in Go's scheduler only while others are spare.
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), len(d.directions)+2))
	for _, way := range packet.Directions {
		if d.directions[way], err = startDirection(way, d.config.Directions[way], d.Log); err != nil {
			return err
		}
	}
	defer func() { err = errors.Join(err, d.stop()) }()

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	d.resolver.Need(d.config.NeedsInside())
	go d.resolver.Serve(ctx, d.directions[packet.Upload].hosts, d.directions[packet.Download].hosts)

	changes, stopWatching, err := watchKernel()
	if err != nil {
		return err
	}
	defer stopWatching()
	if err := d.follow(); err != nil && !errors.Is(err, tun.ErrNoInterface) {
		return err
	}
	if err := d.examine(); err != nil {
		return err
	}
	d.mu.Lock()
	d.pingReflectors(d.config.Reflectors)
	d.mu.Unlock()
	var monitoring sync.WaitGroup
	defer monitoring.Wait()
	monitoring.Go(func() { d.monitor(ctx) })
	d.serve(socket, site)
	d.supervise(ctx, changes, hangups)
	return nil
}

func (d *daemon) logWarnings() {
	for _, warning := range d.config.Warnings {
		d.Log.Warn(warning)
	}
}

func (d *daemon) checkHost() error {
	for _, requirement := range tun.Requirements() {
		if err := requirement.Check(); err != nil {
			return err
		}
	}
	if err := tun.CheckClassifier(); err != nil {
		return err
	}
	wan, err := tun.FindWAN(d.config.WAN)
	if err == nil {
		err = errors.Join(checkUnclaimed(wan), wan.CheckHooks())
	}
	for _, way := range packet.Directions {
		if err == nil && d.config.Directions[way].Shaped() {
			err = wan.CheckDetour(way)
		}
	}
	if err == nil && d.config.LAN != "" {
		err = bridge.Check(d.config.WAN, d.config.LAN)
	}
	if errors.Is(err, tun.ErrNoInterface) {
		return nil // it may yet appear
	}
	return err
}

// listen opens the control socket and the HTTP port. Either is nil if there is none.
func (d *daemon) listen() (socket, site net.Listener, err error) {
	if d.config.Socket != "" {
		socket, err = control.Listen(d.config.Socket)
	} else if socket, err = control.ListenDefault(d.config.WAN); err != nil && !errors.Is(err, control.ErrInUse) {
		d.Log.Warn("going on without a control socket, so only SIGHUP can change settings; give --socket a path that can be written", "error", err)
		err = nil
	}
	if err == nil && d.config.Listen != "" {
		if site, err = web.Listen(d.config.Listen, d.Log); err != nil {
			closeAll(socket)
		}
	}
	return socket, site, err
}

func closeAll(listeners ...net.Listener) {
	for _, l := range listeners {
		if l != nil {
			_ = l.Close()
		}
	}
}

func (d *daemon) serve(socket, site net.Listener) {
	if socket != nil {
		go control.Serve(socket, d.handle)
	}
	if site != nil {
		d.Log.Info("serving", "url", "http://"+site.Addr().String()+"/")
		go func() {
			if err := web.NewServer(d, d.Log).Serve(site); !errors.Is(err, net.ErrClosed) && !errors.Is(err, http.ErrServerClosed) {
				d.Log.Error("the HTTP server stopped", "error", err)
			}
		}()
	}
}

func (d *daemon) supervise(ctx context.Context, changes <-chan struct{}, hangups <-chan os.Signal) {
	watchdog := announceReady()
	defer announceStopping()
	recheck := time.NewTimer(recheckEvery)
	defer recheck.Stop()
	listening := changes
	for {
		select {
		case <-ctx.Done():
			return
		case <-watchdog:
			d.feedWatchdog()
			continue
		case <-hangups:
			_, _ = d.reload() // it logs the outcome
			continue
		case <-listening:
		case <-recheck.C:
		}
		listening = changes
		recheck.Reset(recheckEvery)
		if err := d.follow(); err != nil && !errors.Is(err, tun.ErrNoInterface) {
			// A failed attempt causes notifications of its own.
			listening = nil
			recheck.Reset(retryPause)
		}
	}
}

func (d *daemon) stop() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pingReflectors(nil)
	var errs [len(d.directions)]error
	var stopping sync.WaitGroup
	for i, way := range d.directions {
		stopping.Go(func() { errs[i] = way.stop() })
	}
	stopping.Wait()
	return errors.Join(errs[:]...)
}
