package detour

import (
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/vishvananda/netlink"

	"aqmd/internal/detour/bpf"
	"aqmd/internal/netif"
	"aqmd/packet"
)

// RingFrames is the length of a device's queue in front of its reader. It only
// has to bridge a late wake-up: 2048 full frames last 25 ms at 1 Gbit/s.
const RingFrames = bpf.ArrivalSlots / 2

// Device is a TAP device. tun.Device describes the methods.
type Device interface {
	Name() string
	Index() int
	Fd() int
	Virtio() bool
	CutsUDP() bool
	Read(pieces [][]byte) (int, error)
	Write(pieces [][]byte) error
	Close() error
}

// Port is one direction of a WAN, detoured through a device. Frames arrive only
// while Renew keeps the lease alive. Read, Write and Renew belong to one
// goroutine, and must end before Close.
type Port struct {
	// These do not change.
	device Device
	wan    netif.WAN
	hook   hook
	maps   *bpf.PortMaps
	shared *bpf.Shared
	// link says what the WAN's frames start with. A port's user sees that format, although the device is always Ethernet.
	link               packet.Link
	virtio, needsRoute bool
	// needs is what the programs were loaded for.
	needs netif.Needs
	// clockOffset is how far the caller's clock is ahead of the kernel's.
	clockOffset time.Duration
	drops       *netif.DropReader

	// These belong to the goroutine that reads and writes. Others may read the counters.
	traffic
	lease    packet.Time
	counters portCounters
	shortcut shortcut

	// opened is the totals at the start of each round. It belongs to the caller of NextRound.
	opened [2]totals

	// overflowed is the frames that have found no free slot, as of the last RingDrops.
	overflowedMu sync.Mutex
	overflowed   uint64

	closing sync.Once
}

// Open detours one direction of wan, through a device that it has openDevice make.
// The observer may be nil. A failure leaves nothing behind.
func Open(wan netif.WAN, d packet.Direction, openDevice func(name string) (Device, error), observer *Observer) (*Port, error) {
	if err := errors.Join(CheckHooks(wan), wan.CheckDetour(d)); err != nil {
		return nil, err
	}
	offset, err := clockOffset()
	if err != nil {
		return nil, err
	}
	maps, err := bpf.NewPortMaps()
	if err != nil {
		return nil, err
	}
	device, err := openDevice(wan.DeviceName(d))
	if err != nil {
		return nil, errors.Join(err, maps.Close())
	}
	p := &Port{
		device: device, wan: wan, hook: hook{wan.Index, d}, maps: maps, shared: maps.Shared,
		link: wan.Link, virtio: device.Virtio(), needsRoute: d == packet.Upload && wan.NeedsRoute(),
		needs: wan.Needs(d), clockOffset: offset,
	}
	if err := p.steer(p.context(observer)); err != nil {
		return nil, errors.Join(fmt.Errorf("steer the %s of %s: %w", d, wan.Name, err), p.Close())
	}
	return p, nil
}

func (p *Port) context(observer *Observer) programContext {
	c := programContext{settings: settingsFor(p.link, p.hook.direction), port: p.maps}
	c.settings.WANIndex = uint32(p.wan.Index)
	c.settings.DeviceIndex = uint32(p.device.Index())
	c.settings.NeedsRoute = p.needsRoute
	c.settings.KeepsIPsec = p.needs.IPsecState && bpf.KernelHasIPsec()
	c.settings.Decapsulates = p.needs.MaskedOffset
	if observer != nil {
		c.observer = observer.maps
	}
	return c
}

func (p *Port) steer(context programContext) error {
	drops, err := netif.NewDropReader()
	if err != nil {
		return err
	}
	p.drops = drops
	if err := p.maps.Device.Put(uint32(0), uint32(p.device.Index())); err != nil {
		return fmt.Errorf("fill the device map: %w", err)
	}
	sentTo, writtenTo := p.deviceHooks()
	if err := sentTo.attach(bpf.Guard, context); err != nil {
		return err
	}
	if err := writtenTo.attach(bpf.Return, context); err != nil {
		return err
	}
	if err := netlink.LinkSetUp(sentTo.link()); err != nil {
		return fmt.Errorf("bring %s up: %w", p.Name(), err)
	}
	// Drops from before the port was opened must excuse no loss.
	start, err := p.readTotals(0)
	if err != nil {
		return err
	}
	p.opened = [2]totals{start, start}
	return p.hook.attach(bpf.Divert, context)
}

func (p *Port) deviceHooks() (egress, ingress hook) {
	return hook{p.device.Index(), packet.Upload}, hook{p.device.Index(), packet.Download}
}

// Format says what frames start with, and whether a virtio header precedes that.
func (p *Port) Format() (link packet.Link, virtio bool) { return p.link, p.virtio }

// CutsUDP reports whether a written frame may stand for several UDP packets.
func (p *Port) CutsUDP() bool { return p.device.CutsUDP() }

// Fd returns a descriptor that polls as readable when a frame waits.
func (p *Port) Fd() int { return p.device.Fd() }

// Name returns the device's name.
func (p *Port) Name() string { return p.device.Name() }

// Verify reports whether someone has taken a part of the detour away, or has changed an offload that it depends on.
func (p *Port) Verify() error {
	link, err := netlink.LinkByIndex(p.device.Index())
	if err != nil {
		return fmt.Errorf("the device %s was removed", p.Name())
	}
	if link.Attrs().Flags&net.FlagUp == 0 {
		return fmt.Errorf("the device %s was set down", p.Name())
	}
	sentTo, writtenTo := p.deviceHooks()
	for _, h := range []hook{p.hook, sentTo, writtenTo} {
		if err := h.verify(); err != nil {
			return err
		}
	}
	if p.wan.Needs(p.hook.direction) != p.needs {
		return fmt.Errorf("the offloads of %s have changed", p.wan.Name)
	}
	return nil
}

// Unhook takes the port's filter off the WAN and frees nothing. Unlike Close it is safe while Read or Write may still run.
func (p *Port) Unhook() error { return p.hook.detach() }

// Close removes all that Open added. A second call does nothing, since the hook may be another port's by then.
func (p *Port) Close() (err error) {
	p.closing.Do(func() {
		if p.drops != nil {
			err = p.drops.Close()
		}
		err = errors.Join(err, p.Unhook(), p.device.Close(), p.maps.Close())
	})
	return err
}
