// Package daemon runs the shaper: it attaches to the WAN, follows it as it
// comes and goes, takes new settings, and leaves the host as it found it.
//
// Beside the two packet loops, three tasks run. The supervisor follows the WAN,
// the monitor looks for problems, and the pacer steers automatic rates. The first
// two and all requests share one lock, which may be held during slow calls to
// the kernel. Neither the pacer nor a packet ever waits for it. Nobody who
// holds it waits for the history, which has goroutines of its own.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
	"syscall"
	"time"

	"aqmd/internal/config"
	"aqmd/internal/daemon/home"
	"aqmd/internal/daemon/inside"
	"aqmd/internal/daemon/login"
	"aqmd/internal/daemon/memory"
	"aqmd/internal/daemon/rules"
	"aqmd/internal/daemon/sites"
	"aqmd/internal/daemon/snapshot"
	"aqmd/internal/daemon/status"
	"aqmd/internal/detour"
	"aqmd/internal/history"
	"aqmd/internal/netif"
	"aqmd/internal/sched"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// Options is what Run needs.
type Options struct {
	Source  config.Source
	Version string
	Log     *slog.Logger
	// ProcdInstance is the daemon's name in OpenWrt's service, if that has started it.
	ProcdInstance string
}

// SettingsError is a mistake in the settings, which starting again will not cure.
type SettingsError struct{ error }

func (e SettingsError) Unwrap() error { return e.error }

type daemon struct {
	// These are set before any task starts, and do not change.
	Options
	host       host
	manager    serviceManager
	started    time.Time
	directions [2]*direction
	resolver   *inside.Resolver
	pacer      *pacer
	sites      *sites.Finder
	gate       *login.Gate
	keeper     *history.Keeper
	scrapes    sharedSnapshot

	// lock guards the fields below, and those of the directions.
	lock lock
	// written is the settings as last read, with what "aqmd set" has changed since.
	written config.Written
	// resolved is what those say, and config the same with the temporaries' classes.
	resolved, config config.Config
	temporaries      []temporary
	rules            rules.Tracker
	// matches is what the classes of config match at present.
	matches []qdisc.Match
	// throttles is the caps that their quotas call for, and caps those that max_each = "auto" has found.
	throttles []units.Rate
	caps      map[packet.Addr]units.Rate
	watcher   *home.Watcher
	lift      lift
	// zone is the home's, as of zoneReadAt.
	zone       *time.Location
	zoneReadAt units.Time
	// namesUntil is how long the names of sites are read for "aqmd flows".
	namesUntil units.Time
	reloads    snapshot.Reloads
	// reloadError is the whole reason why the last reload failed. It may quote the settings.
	reloadError string
	// wan is the interface that the directions are attached to, or nil.
	wan wanLink
	// trouble is why the steering does not match the settings, or nil.
	trouble error
	// blocked is why the bridge does not forward, or "".
	blocked string
	pingers pingers
	moments status.History
	// examinedWAN and outage are as they were at the latest of the moments.
	examinedWAN netif.WAN
	outage      outage
	stopped     bool
}

// lock is a mutex. It is made of a channel so that, in a test with a
// simulated clock, time goes on while a goroutine waits for it.
type lock chan struct{}

func newLock() lock     { return make(lock, 1) }
func (l lock) take()    { l <- struct{}{} }
func (l lock) release() { <-l }

// Run shapes until ctx ends. Bad settings and a host that cannot shape are
// found before anything is changed.
func Run(ctx context.Context, options Options) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	// A log that has lost its reader must not end the shaping.
	signal.Ignore(syscall.SIGPIPE)

	memory.RefuseHugePages()
	d, err := newDaemon(options)
	if err != nil {
		return err
	}
	listeners, err := d.claim(ctx)
	if err != nil {
		return err
	}
	defer listeners.close()
	linux, err := openLinux()
	if err != nil {
		return err
	}
	d.host, d.manager = linux, systemd{}
	if options.ProcdInstance != "" {
		d.manager = procd{instance: options.ProcdInstance, log: d.Log}
	}
	linux.Memory().LimitGo()

	// A sleeping loop keeps its place in Go's scheduler only while others are spare.
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), len(d.directions)+2))
	err = d.run(ctx, listeners, hangups)
	return errors.Join(err, linux.close())
}

// newDaemon reads the settings.
func newDaemon(options Options) (*daemon, error) {
	written, err := options.Source.Read()
	if err != nil {
		return nil, SettingsError{err}
	}
	settings, err := written.Resolve()
	if err != nil {
		return nil, SettingsError{err}
	}
	if settings.WAN == "" {
		return nil, SettingsError{fmt.Errorf("%s is a logical interface, which only the service looks up: start that, or give the device with --wan", settings.Logical)}
	}
	d := &daemon{
		Options:  options,
		started:  time.Now(),
		resolver: inside.NewResolver(options.Log),
		scrapes:  sharedSnapshot{lock: newLock()},
		lock:     newLock(),
		written:  written,
		resolved: settings,
		config:   settings,
	}
	d.gate = login.NewGate(d.loginFolder())
	for _, guess := range settings.Guesses {
		d.Log.Info(guess)
	}
	return d, nil
}

// run shapes until ctx ends, and returns once every goroutine that it started has.
func (d *daemon) run(ctx context.Context, l listeners, hangups <-chan os.Signal) error {
	d.keeper = history.Keep(d.historyOptions())
	defer d.keeper.Close()
	if err := d.start(); err != nil {
		return errors.Join(err, d.stop())
	}
	detour.ForgetPrograms()
	// Setting up leaves megabytes of garbage, and shaping makes too little to have it collected.
	debug.FreeOSMemory()
	var tasks sync.WaitGroup
	tasks.Go(func() { d.resolver.Serve(ctx, d.directions[packet.Upload].hosts, d.directions[packet.Download].hosts) })
	tasks.Go(func() { d.pacer.run(ctx) })
	tasks.Go(func() { d.monitor(ctx) })
	d.serve(ctx, l, &tasks)
	d.supervise(ctx, hangups)
	tasks.Wait()
	return d.stop()
}

// start attaches to the WAN, unless that is missing.
func (d *daemon) start() error {
	d.lock.take()
	defer d.lock.release()
	d.warn()
	d.pacer = newPacer(d.host, d.Log)
	d.pacer.noteUpload = d.resolver.NoteUpload
	d.pacer.configure(&d.config)
	d.sites = &sites.Finder{Open: d.host.OpenGreetings, Now: d.host.Now, Found: d.nameConnection, Log: d.Log}
	d.resolver.SiteOf = d.sites.SiteOf
	d.watcher = home.NewWatcher(d.resolver)
	d.rules.ZoneSource = d.host.ZoneSource()
	d.useRules()
	d.pacer.hosts = inside.NewCaches()
	for _, way := range packet.Directions {
		direction, err := startDirection(way, &d.config, d.host, d.pacer, d.Log)
		if err != nil {
			return err
		}
		d.directions[way] = direction
	}
	if err := d.useSiteRules(); err != nil {
		return err
	}
	d.resolver.Need(d.config.NeedsInside())
	d.resolver.UseLeases(d.config.Leases)
	if err := d.host.Exempt(d.config.ExemptPrefixes()); err != nil {
		return err
	}
	if err := d.follow(); err != nil && !errors.Is(err, netif.ErrNoInterface) {
		return err
	}
	d.pingReflectors(d.config.Reflectors)
	return d.examine()
}

// warn logs and returns what is doubtful about the settings in force.
func (d *daemon) warn() []string {
	warnings := slices.Clone(d.config.Warnings)
	warnings = append(warnings, d.config.DoubtListen(d.wanAddresses())...)
	if d.config.Realtime {
		if err := d.host.CheckRealtime(); err != nil {
			warnings = append(warnings, fmt.Sprintf("realtime has no effect: cannot %v (it needs CAP_SYS_NICE or \"ulimit -r 1\", and a cgroup that allows it)", err))
		}
	}
	for _, way := range packet.Directions {
		if needed, allowed := d.config.Directions[way].DelayBuffers(), d.host.Memory().Buffers(); needed > allowed {
			warnings = append(warnings, fmt.Sprintf("the %s's delay may need %v, and this machine's memory leaves it %v: packets beyond that are dropped", way, needed, allowed))
		}
	}
	if err := sched.CheckAtomics(); err != nil {
		warnings = append(warnings, err.Error())
	}
	for _, warning := range warnings {
		d.Log.Warn(warning)
	}
	return warnings
}

func (d *daemon) wanAddresses() []netip.Addr {
	if wan, err := d.host.FindWAN(d.config.WAN); err == nil {
		return wan.Addresses()
	}
	return nil
}

// stop ends both directions at once, so that each has the whole time to send on its queue.
func (d *daemon) stop() error {
	d.lock.take()
	defer d.lock.release()
	d.stopped = true
	d.pingers.stopAll()
	_ = d.switchNames() // only turning it on can fail

	var failures [len(d.directions)]error
	var stopping sync.WaitGroup
	for i, way := range d.directions {
		if way != nil {
			stopping.Go(func() { failures[i] = way.stop() })
		}
	}
	stopping.Wait()
	return errors.Join(failures[:]...)
}
