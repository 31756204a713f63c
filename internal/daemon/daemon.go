// Package daemon runs the shaper: it attaches to the WAN, follows it as it
// comes and goes, and leaves the host as it found it.
package daemon

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"runtime"
	"slices"
	"sync"
	"time"

	"aqmd/internal/config"
	"aqmd/internal/inside"
	"aqmd/internal/web"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/tun"
)

const (
	// loopPatience is how long a packet loop may take to answer before it counts as hung.
	loopPatience = 2 * time.Second
	// recheckEvery catches a change whose notification was lost.
	recheckEvery = 5 * time.Second
)

// Options is what Run needs.
type Options struct {
	Source  config.Source
	Version string
	Log     *slog.Logger
}

type daemon struct {
	Options
	directions [2]*direction
	resolver   *inside.Resolver
	snapshot   sharedSnapshot

	// mu guards the fields below and those of the directions. No packet waits for it.
	mu     sync.Mutex
	config config.Config
	// wan is the interface as last seen; its Index is 0 while it is missing.
	wan tun.WAN
	// trouble is why the WAN is not shaped, or empty.
	trouble string
}

// Run shapes until ctx ends. Bad settings and a host that cannot shape are
// found before anything is changed.
func Run(ctx context.Context, options Options) (err error) {
	d := &daemon{Options: options}
	if d.config, err = options.Source.Load(); err != nil {
		return err
	}
	for _, warning := range d.config.Warnings {
		d.Log.Warn(warning)
	}
	if err := d.checkHost(); err != nil {
		return err
	}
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
	d.resolver = inside.NewResolver(d.Log)
	d.resolver.WantMACs(matchesMACs(&d.config))
	go d.resolver.Serve(ctx, d.directions[packet.Upload].hosts, d.directions[packet.Download].hosts)

	if d.config.Listen != "" {
		stop, err := d.serveHTTP()
		if err != nil {
			return err
		}
		defer stop()
	}
	return d.supervise(ctx)
}

func matchesMACs(c *config.Config) bool {
	return slices.ContainsFunc(c.Classes(), func(class qdisc.Class) bool { return len(class.MACs) > 0 })
}

func (d *daemon) checkHost() error {
	for _, requirement := range tun.Requirements() {
		if err := requirement.Check(); err != nil {
			return err
		}
	}
	wan, err := tun.FindWAN(d.config.WAN)
	if errors.Is(err, tun.ErrNoInterface) {
		return nil // it may yet appear
	}
	if err != nil {
		return err
	}
	return errors.Join(d.checkUnclaimed(wan), wan.CheckHooks())
}

func (d *daemon) serveHTTP() (stop func(), err error) {
	listener, err := web.Listen(d.config.Listen)
	if err != nil {
		return nil, err
	}
	server := web.NewServer(d, d.Log)
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			d.Log.Error("the HTTP server stopped", "error", err)
		}
	}()
	d.Log.Info("serving metrics", "url", "http://"+listener.Addr().String()+"/metrics")
	return func() { _ = server.Close() }, nil
}

func (d *daemon) supervise(ctx context.Context) error {
	changes, stopWatching, err := watchKernel()
	if err != nil {
		return err
	}
	defer stopWatching()
	if err := d.follow(); err != nil && !errors.Is(err, tun.ErrNoInterface) {
		return err
	}
	recheck := time.NewTicker(recheckEvery)
	defer recheck.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-changes:
		case <-recheck.C:
		}
		if d.follow() != nil {
			// A failed attempt causes notifications of its own.
			pause(ctx, retryPause)
		}
	}
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

func (d *daemon) stop() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	var errs []error
	// Both directions let go first, since removing a device takes a while.
	for _, way := range d.directions {
		errs = append(errs, way.stopLoop())
	}
	for _, way := range d.directions {
		errs = append(errs, way.closePort())
	}
	return errors.Join(errs...)
}
