// Package config turns the settings file and the flags into checked settings.
package config

import (
	"net/netip"
	"slices"
	"time"

	"go4.org/netipx"

	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/shaper"
	"aqmd/units"
)

// Limits, each well above real use.
const (
	// MaxFileSize is the largest settings file. It stops a wrong path, such as a log's, from being read whole.
	MaxFileSize = units.MiB
	// MaxQueueMemory bounds what the disciplines of one direction may be set to hold: over 8 s of a 1 Gbit/s line.
	MaxQueueMemory = units.GiB
	// MaxDelay is the longest emulated delay. It is far beyond that of a satellite link.
	MaxDelay = 10 * time.Second
	// MaxDelayMemory bounds rate × delay, the bytes that an emulated delay holds: over 4 s of a 1 Gbit/s line.
	MaxDelayMemory = 512 * units.MiB
)

const (
	// DefaultFile is the settings file that is read when the flags name neither a file nor a WAN.
	DefaultFile = "/etc/aqmd/aqmd.toml"
	// OpenWrtFile is read in its place if only this one exists.
	OpenWrtFile = "/etc/config/aqmd"
	// DefaultListen is the HTTP server's address. It is on loopback, so that other hosts see nothing unless asked for.
	DefaultListen = "127.0.0.1:9877"
	// StateOff is the State that keeps no history.
	StateOff = "off"
)

// EthernetMTU is the longest Ethernet frame, header included. Settings are checked against it, since the WAN may not exist yet.
const EthernetMTU units.Bytes = 1514

// Config is everything that a daemon is told.
type Config struct {
	// WAN is the interface to shape. It is empty only if Logical is set, and nobody has given that one's device.
	WAN string
	// Logical is OpenWrt's name for the WAN, or empty.
	Logical string
	// LAN is the interface to bridge to the WAN, or empty for no bridge.
	LAN string
	// Listen is the addresses of the HTTP server, and ListenNames further names by which its login may be reached.
	Listen, ListenNames []string
	// Socket is the path of the control socket, or empty for the default.
	Socket string
	// State is the history's folder, StateOff, or empty for the default.
	State string
	// MonthStarts is the day on which quotas and totals start anew.
	MonthStarts DayOfMonth
	// DeviceMetrics adds series that name devices to the metrics.
	DeviceMetrics bool
	Offload       bool
	// Shortcut and Realtime are as in shaper.PumpSettings.
	Shortcut, Realtime bool
	// Probes lets an automatic rate probe the servers of bulk traffic.
	Probes bool
	// Exempt is the far addresses that are reached without crossing the line.
	Exempt []netipx.IPRange
	// Leases is the paths of the DHCP server's files, or empty for the usual places.
	Leases []string
	// Reflectors is the addresses or names of hosts to ping.
	Reflectors []string
	// Directions is indexed by packet.Direction.
	Directions [2]Direction
	// Rules has one for each class.
	Rules []Rule
	// Warnings is about settings that are valid but may not mean what was meant.
	Warnings []string
	// Guesses says what aqmd has chosen for want of a setting.
	Guesses []string
}

// SendsProbes reports whether probes are allowed and may be needed.
func (c *Config) SendsProbes() bool {
	return c.Probes && slices.ContainsFunc(c.Directions[:], func(d Direction) bool { return d.Auto != nil })
}

// ExemptWords returns Exempt as it is written.
func (c *Config) ExemptWords() []string { return addressWords(c.Exempt) }

// ExemptPrefixes returns Exempt as prefixes.
func (c *Config) ExemptPrefixes() (prefixes []netip.Prefix) {
	for _, r := range c.Exempt {
		prefixes = r.AppendPrefixes(prefixes)
	}
	return prefixes
}

// Classes returns the classes with the upload's limits, or with the download's if the upload is not shaped.
func (c *Config) Classes() []qdisc.Class {
	if upload := &c.Directions[packet.Upload]; upload.Shaped() {
		return upload.Qdisc.Classes()
	}
	return c.Directions[packet.Download].Qdisc.Classes()
}

// NeedsInside reports whether the shaping depends on the inside hosts' addresses, and on their MACs.
func (c *Config) NeedsInside() (addresses, macs bool) {
	addresses = slices.ContainsFunc(c.Directions[:], func(d Direction) bool { return d.Shaped() && d.Qdisc.NeedsInside() })
	macs = slices.ContainsFunc(c.Rules, func(r Rule) bool { return len(r.MACs)+len(r.Devices) > 0 })
	return addresses, macs
}

// Direction is the settings of the upload or the download.
type Direction struct {
	Pace
	Qdisc   qdisc.Spec
	Framing qdisc.Framing
	Delay   time.Duration
	// OwnMarks gives a download the DSCP of its connection's uploads.
	OwnMarks bool

	// classless is Qdisc before it has its classes and its calls' priority.
	classless qdisc.Spec
}

// Shaped reports whether the direction passes through aqmd.
func (d *Direction) Shaped() bool { return d.Rate != 0 }

// Link returns the direction's link at its highest rate.
func (d *Direction) Link(mtu units.Bytes) shaper.Settings {
	s := shaper.Settings{Line: qdisc.Line{Rate: d.Rate, MTU: mtu}, Qdisc: d.Qdisc, Framing: d.Framing}
	if d.Schedule != nil {
		s.Schedule = d.Schedule
	}
	return s
}

// Buffers returns how much memory the direction's packets may really need. That
// leaves the discipline's own limit room to act first, although a buffer can be half empty.
func (d *Direction) Buffers(mtu units.Bytes) units.Bytes {
	// One stored segment can pin a buffer of 64 kB. This has room for 100 such, however short the queue.
	const floor = 8 * units.MiB
	queue := min(d.Qdisc.Capacity(qdisc.Line{Rate: d.Rate, MTU: mtu}), MaxQueueMemory)
	return max(floor, 2*queue) + d.DelayBuffers()
}

// DelayBuffers returns the part of that which an emulated delay needs.
func (d *Direction) DelayBuffers() units.Bytes { return 2 * min(d.delayed(), MaxDelayMemory) }

// delayed returns what the delay line holds when the link is full.
func (d *Direction) delayed() units.Bytes {
	const assumedForUnlimited = 10 * units.Gbit // stands in for a rate that is not known: a fast Ethernet port's
	if !d.Rate.Paced() || d.Auto != nil {
		return min(assumedForUnlimited.BytesIn(d.Delay), MaxDelayMemory)
	}
	return d.Rate.BytesIn(d.Delay)
}
