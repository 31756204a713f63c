package daemon

import (
	"context"
	"net/netip"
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

// host is the machine that the daemon runs on: Linux, or a fake in tests.
// Its methods may be called from several goroutines, but Samples from only one.
type host interface {
	// Now returns the clock that packets are timed by.
	Now() units.Time
	// Clock returns the time of day, and ZoneSource where its zone is kept.
	Clock() time.Time
	ZoneSource() hours.ZoneSource
	// FindWAN wraps netif.ErrNoInterface if there is no such interface.
	FindWAN(name string) (wanLink, error)
	// Changes signals after any change to the interfaces or their filters.
	Changes() <-chan struct{}
	// Bridge joins two ports. It returns the bridge's name if it changed anything, and why traffic cannot cross, if so.
	Bridge(wan, lan string) (joined, blocked string, err error)
	StartLoop(*shaper.Pump) (pumpRunner, error)
	// CheckRealtime reports whether the loops may not have real-time priority.
	CheckRealtime() error
	// Memory returns how much the daemon may use.
	Memory() memory.Allowance
	// Samples hands over the headers that were sampled on the WAN since the last call.
	Samples(take func(detour.Sample))
	// OpenGreetings starts the copying of the packets that may tell a site's name.
	OpenGreetings() (sites.Source, error)
	// Exempt names the far addresses whose traffic passes by, and Exempted counts that traffic.
	Exempt([]netip.Prefix) error
	Exempted(packet.Direction) (qdisc.Tally, error)
	// Intercept keeps the answers to probes for Samples.
	Intercept(detour.Answers)
}

// wanLink is the WAN as it was when found. netif.WAN describes the methods that it shares with that type.
type wanLink interface {
	State() netif.WAN
	Claimed(packet.Direction) bool
	RemoveStale() (bool, error)
	CheckDetour(packet.Direction) error
	MayBeFirewalled() bool
	Alone() bool
	Addresses() []netip.Addr
	OtherShaper() string
	ProgramsAhead(packet.Direction) []string
	// Open detours a direction, and Watch only samples it.
	Open(d packet.Direction, offload bool) (port, error)
	Watch(packet.Direction) (attachment, error)
}

// attachment is something that aqmd has put on the WAN.
type attachment interface {
	// Verify reports whether someone has taken a part of it away.
	Verify() error
	Close() error
}

// port is a detoured direction. detour.Port describes the methods.
type port interface {
	shaper.FullPort
	attachment
	Name() string
	Unhook() error
	RingDrops() (uint64, error)
	NextRound() (detour.Round, bool, error)
	SetBudget(detour.Frames)
	Police(units.Rate)
}

// pumpRunner turns a pump. shaper.Loop describes the methods.
type pumpRunner interface {
	Do(context.Context, func(*shaper.Pump, units.Time)) error
	StopWithin(context.Context, time.Duration) (qdisc.Packets, error)
}

// untilNext returns the time to the next multiple of step. Tasks that sleep so wake together, which saves CPU time at rest.
func untilNext(now units.Time, step time.Duration) time.Duration {
	return step - now.Sub(0)%step
}

// sleep waits, and returns false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
