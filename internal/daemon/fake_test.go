package daemon

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"aqmd/internal/config/hours"
	"aqmd/internal/daemon/memory"
	"aqmd/internal/daemon/sites"
	"aqmd/internal/detour"
	"aqmd/internal/netif"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/shaper"
	"aqmd/units"
)

// fakeHost is a machine with at most one interface. It is the service manager too.
type fakeHost struct {
	booted  time.Time
	changes chan struct{}

	// mu guards the fields below, and those of the host's ports and loops.
	mu sync.Mutex
	// wan has the Index 0 while the interface is missing.
	wan netif.WAN
	// lookupTime is how long FindWAN takes.
	lookupTime time.Duration
	openError  error
	blocked    string
	ports      []*fakePort
	loops      []*fakeLoop
	notified   []string
	// sampled counts the calls of Samples.
	sampled int
	// traffic is the frames that each of those calls finds, by packet.Direction, if any.
	traffic [2][]byte
	// samples is what the next of those calls finds beside that.
	samples     []detour.Sample
	intercepted detour.Answers
	// clockAhead is how far the time of day is ahead of the test's clock.
	clockAhead time.Duration
	// openSources counts the sources of greetings that have not been closed.
	openSources int
}

func newFakeHost() *fakeHost {
	return &fakeHost{
		booted:  time.Now().Add(-time.Hour),
		changes: make(chan struct{}, 1),
		wan:     netif.WAN{Name: "wan", Index: 2, MTU: 1514, Up: true},
	}
}

// with runs f under the host's lock.
func (h *fakeHost) with(f func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	f()
}

// change alters the host, and tells the daemon as the kernel would.
func (h *fakeHost) change(f func()) {
	h.with(f)
	select {
	case h.changes <- struct{}{}:
	default:
	}
}

// openPorts returns the ports that have not been closed.
func (h *fakeHost) openPorts() []*fakePort {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(h.ports), func(p *fakePort) bool { return p.closed })
}

// timesNotified counts how often the service manager has been told a state.
func (h *fakeHost) timesNotified(state string) (count int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, told := range h.notified {
		if told == state {
			count++
		}
	}
	return count
}

func (h *fakeHost) Now() units.Time          { return units.Time(time.Since(h.booted)) }
func (h *fakeHost) Changes() <-chan struct{} { return h.changes }
func (h *fakeHost) CheckRealtime() error     { return syscall.EPERM }
func (h *fakeHost) Watchdog() time.Duration  { return 9 * time.Second }
func (h *fakeHost) Notify(state string)      { h.with(func() { h.notified = append(h.notified, state) }) }

func (h *fakeHost) Clock() (now time.Time) {
	h.with(func() { now = time.Now().Add(h.clockAhead) })
	return now
}

func (h *fakeHost) ZoneSource() hours.ZoneSource { return hours.ZoneSource{Variable: "CET-1"} }

func (h *fakeHost) OpenGreetings() (sites.Source, error) {
	h.with(func() { h.openSources++ })
	return silentSource{h}, nil
}

type silentSource struct{ host *fakeHost }

func (silentSource) Next() (detour.Greeting, bool) { return detour.Greeting{}, false }
func (silentSource) Worn() bool                    { return false }

func (silentSource) Wait(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

func (s silentSource) Close() error {
	s.host.with(func() { s.host.openSources-- })
	return nil
}

func (h *fakeHost) Memory() memory.Allowance { return memory.Allowance(64 * units.MiB) }

func (h *fakeHost) Samples(take func(detour.Sample)) {
	var frames [2][]byte
	var samples []detour.Sample
	h.with(func() {
		h.sampled++
		frames = h.traffic
		samples, h.samples = h.samples, nil
	})
	for _, s := range samples {
		take(s)
	}
	if frames[packet.Upload] == nil {
		return
	}
	for range busySamples {
		take(detour.Sample{Time: h.Now(), Direction: packet.Upload, Link: packet.Ethernet, Headers: frames[packet.Upload]})
		take(detour.Sample{Time: h.Now(), Direction: packet.Download, Link: packet.Ethernet, Headers: frames[packet.Download]})
	}
}

func (h *fakeHost) Exempt([]netip.Prefix) error                    { return nil }
func (h *fakeHost) Exempted(packet.Direction) (qdisc.Tally, error) { return qdisc.Tally{}, nil }

func (h *fakeHost) Intercept(a detour.Answers) { h.with(func() { h.intercepted = a }) }

func (h *fakeHost) Bridge(_, _ string) (joined, blocked string, err error) {
	h.with(func() { blocked = h.blocked })
	return "", blocked, nil
}

func (h *fakeHost) FindWAN(name string) (wanLink, error) {
	found := fakeWAN{host: h}
	var takes time.Duration
	h.with(func() { found.state, takes = h.wan, h.lookupTime })
	time.Sleep(takes)
	if found.state.Index == 0 {
		return nil, fmt.Errorf("%w: %s", netif.ErrNoInterface, name)
	}
	return found, nil
}

func (h *fakeHost) StartLoop(pump *shaper.Pump) (pumpRunner, error) {
	l := &fakeLoop{host: h, pump: pump}
	h.with(func() { h.loops = append(h.loops, l) })
	return l, nil
}

type fakeWAN struct {
	host  *fakeHost
	state netif.WAN
}

func (w fakeWAN) State() netif.WAN                        { return w.state }
func (w fakeWAN) RemoveStale() (bool, error)              { return false, nil }
func (w fakeWAN) CheckDetour(packet.Direction) error      { return nil }
func (w fakeWAN) Addresses() []netip.Addr                 { return []netip.Addr{netip.MustParseAddr("198.51.100.2")} }
func (w fakeWAN) OtherShaper() string                     { return "" }
func (w fakeWAN) Alone() bool                             { return false }
func (w fakeWAN) MayBeFirewalled() bool                   { return false }
func (w fakeWAN) ProgramsAhead(packet.Direction) []string { return nil }

func (w fakeWAN) Claimed(d packet.Direction) bool {
	return slices.ContainsFunc(w.host.openPorts(), func(p *fakePort) bool {
		return !p.watching && p.index == w.state.Index && p.direction == d
	})
}

func (w fakeWAN) Open(d packet.Direction, _ bool) (port, error) {
	return w.add(&fakePort{direction: d})
}

func (w fakeWAN) Watch(d packet.Direction) (attachment, error) {
	return w.add(&fakePort{direction: d, watching: true})
}

func (w fakeWAN) add(p *fakePort) (port, error) {
	w.host.mu.Lock()
	defer w.host.mu.Unlock()
	if w.host.openError != nil && !p.watching {
		return nil, w.host.openError
	}
	p.host, p.index = w.host, w.state.Index
	w.host.ports = append(w.host.ports, p)
	return p, nil
}

// fakePort is a port or a watch. The pump calls its methods while its loop holds the host's lock.
type fakePort struct {
	host      *fakeHost
	index     int
	direction packet.Direction
	watching  bool

	waiting            [][]byte
	written            int
	onWrite            func(pieces [][]byte)
	round              detour.Round
	budget             detour.Frames
	policed            units.Rate
	damage, auditError error
	closed, unhooked   bool
}

func (p *fakePort) Read(buf []byte) (int, error) {
	if p.closed {
		panic("a closed port is read")
	}
	if len(p.waiting) == 0 {
		return 0, nil
	}
	n := copy(buf, p.waiting[0])
	p.waiting = p.waiting[1:]
	return n, nil
}

func (p *fakePort) ReadInPlace(buf []byte) (start, n int, err error) {
	start = 4
	n, err = p.Read(buf[start:])
	return start, n, err
}

func (p *fakePort) Write(pieces [][]byte) error {
	if p.closed {
		panic("a closed port is written")
	}
	p.written++
	if p.onWrite != nil {
		p.onWrite(pieces)
	}
	return nil
}

func (p *fakePort) Police(rate units.Rate)      { p.policed = rate }
func (p *fakePort) Renew(units.Time)            {}
func (p *fakePort) Format() (packet.Link, bool) { return packet.Ethernet, false }
func (p *fakePort) Fd() int                     { return -1 }
func (p *fakePort) Name() string                { return "fake" }
func (p *fakePort) RingDrops() (uint64, error)  { return 0, nil }
func (p *fakePort) SetBudget(n detour.Frames)   { p.host.with(func() { p.budget = n }) }

func (p *fakePort) WriteWith(pieces [][]byte, _ packet.Metadata) error { return p.Write(pieces) }

func (p *fakePort) Metadata() packet.Metadata         { return packet.Metadata{} }
func (p *fakePort) Arrived(now units.Time) units.Time { return now }
func (p *fakePort) Drained() bool                     { return false }
func (p *fakePort) CutsUDP() bool                     { return false }
func (p *fakePort) TakeSmall() bool                   { return false }
func (p *fakePort) WatchSmall() (int, bool)           { return 0, false }
func (p *fakePort) Permit(packet.Permit)              {}
func (p *fakePort) Revoke()                           {}
func (p *fakePort) Receipt() *packet.Receipt          { return nil }

func (p *fakePort) Verify() (err error) {
	p.host.with(func() { err = p.damage })
	return err
}

func (p *fakePort) NextRound() (r detour.Round, ready bool, err error) {
	p.host.with(func() { r, err = p.round, p.auditError })
	return r, err == nil, err
}

func (p *fakePort) Unhook() error {
	p.host.with(func() { p.unhooked = true })
	return nil
}

func (p *fakePort) Close() error {
	p.host.with(func() { p.closed = true })
	return nil
}

// fakeLoop turns its pump only when it is asked something.
type fakeLoop struct {
	host          *fakeHost
	pump          *shaper.Pump
	hung, stopped bool
}

func (l *fakeLoop) Do(ctx context.Context, f func(*shaper.Pump, units.Time)) error {
	var hung bool
	l.host.with(func() {
		if l.stopped {
			panic("a stopped loop is asked")
		}
		hung = l.hung
		if !hung {
			l.pump.Turn(l.host.Now())
			f(l.pump, l.host.Now())
		}
	})
	if hung {
		<-ctx.Done()
		return errors.New("the packet loop does not answer")
	}
	return nil
}

func (l *fakeLoop) StopWithin(ctx context.Context, _ time.Duration) (qdisc.Packets, error) {
	return 0, l.Do(ctx, func(p *shaper.Pump, now units.Time) {
		p.Detach(now)
		l.stopped = true
	})
}
