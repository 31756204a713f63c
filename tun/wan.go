// Package tun detours one direction of a network interface through a
// TAP device, in a way that fails open.
//
// A small eBPF program on the interface's tc hook redirects each frame to the
// device, but only while the device exists and its reader keeps renewing a
// lease. A frame that is written back goes on from where it was taken. If the
// reader dies or hangs, frames simply stay on their usual way.
//
// Start with [FindWAN] and [Open]. A name that is marked as deprecated keeps
// working, but is part of how aqmd's own daemon talks to the kernel.
package tun

import (
	"aqmd/internal/detour"
	"aqmd/internal/netif"
	"aqmd/packet"
)

var (
	// ErrNoInterface is wrapped by errors about an interface that does not exist.
	ErrNoInterface = netif.ErrNoInterface
	// ErrClaimed is wrapped by the error about an interface that another aqmd shapes.
	ErrClaimed = netif.ErrClaimed
	// ErrUnfit is wrapped by the error about an interface whose packets the detour would break.
	ErrUnfit = netif.ErrUnfit
)

// WAN is the interface to shape, at one instant. Get one from [FindWAN]. The zero
// WAN names no interface, and [Open] refuses it with [ErrNoInterface].
//
// Its fields are Name, Index, Link, Up, MTU, which includes the link header,
// and Bytes, which has the interface's own counters by [packet.Direction].
type WAN netif.WAN

// FindWAN looks up an interface by name.
func FindWAN(name string) (WAN, error) {
	found, err := netif.FindWAN(name)
	return WAN(found), err
}

// InterfaceNames lists the interfaces that could be a WAN.
func InterfaceNames() (names []string) { return netif.InterfaceNames() }

// DefaultRouteInterface returns the interface of the preferred default route, IPv4's before IPv6's, or "" if there is none.
func DefaultRouteInterface() string { return netif.DefaultRouteInterface() }

// CheckHooks reports what would keep aqmd from attaching to w.
func (w WAN) CheckHooks() error { return detour.CheckHooks(netif.WAN(w)) }

// CheckDetour reports whether that direction of w depends on something that a
// packet loses on the detour. The error names the interface to shape instead.
func (w WAN) CheckDetour(d packet.Direction) error { return netif.WAN(w).CheckDetour(d) }

// Shaped reports whether a running aqmd steers either direction of w.
func (w WAN) Shaped() bool { return netif.WAN(w).Shaped() }

// Claimed reports whether a running aqmd steers that direction of w.
func (w WAN) Claimed(d packet.Direction) bool { return netif.WAN(w).Claimed(d) }

// RemoveStale removes the filters that a dead aqmd left on w, and reports whether there were any.
func (w WAN) RemoveStale() (removed bool, err error) { return detour.RemoveStale(netif.WAN(w)) }
