package tun

import (
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"aqmd/packet"
)

// Port is one direction of a WAN, detoured through a device. Frames arrive only
// while Renew keeps the lease alive. Read, Write and Renew belong to one
// goroutine, and must end before Close.
type Port struct {
	*device
	wan  hook
	maps *portMaps
	// clockOffset is how far the caller's clock is ahead of the kernel's.
	clockOffset time.Duration
	needsRoute  bool
	// links stays open, since a socket for each reading of the counters is much of what an idle daemon costs.
	links *netlink.Handle

	traffic
	books    books
	shortcut shortcut

	// opened is the counts at the start of each round. It belongs to the caller of NextRound.
	opened [2]ledger
	// overflowed is the frames that have found no free slot, as of the last RingDrops.
	overflowed atomic.Uint64
}

// Options adjusts a port.
type Options struct {
	// Offload lets frames of up to 64 kB through, with a virtio header.
	Offload bool
	// Observer, if set, samples the direction.
	Observer *Observer
}

// Open detours one direction of wan. A failure leaves nothing behind.
func Open(wan WAN, d packet.Direction, options Options) (*Port, error) {
	if err := errors.Join(wan.CheckHooks(), wan.CheckDetour(d)); err != nil {
		return nil, err
	}
	offset, err := clockOffset()
	if err != nil {
		return nil, err
	}
	maps, err := newPortMaps()
	if err != nil {
		return nil, err
	}
	dev, err := openDevice(wan.deviceName(d), wan.Link, options.Offload)
	if err != nil {
		return nil, errors.Join(err, maps.close())
	}
	p := &Port{device: dev, wan: hook{wan.Index, d}, maps: maps, clockOffset: offset, needsRoute: d == packet.Upload && wan.needsRoute}
	err = p.steer(&detour{
		portMaps: maps, link: wan.Link, direction: d, wanIndex: wan.Index, deviceIndex: dev.index,
		needsRoute: p.needsRoute, keepsIPsec: wan.keepsIPsec(d), observer: options.Observer,
		decapsulates: d == packet.Download && wan.decapsulates(),
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("steer the %s of %s: %w", d, wan.Name, err), p.Close())
	}
	return p, nil
}

func (p *Port) steer(d *detour) error {
	links, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return fmt.Errorf("open a netlink socket: %w", err)
	}
	p.links = links
	if err := p.maps.device.Put(uint32(0), uint32(p.index)); err != nil {
		return fmt.Errorf("fill the device map: %w", err)
	}
	sentTo, writtenTo := p.ownHooks()
	if err := sentTo.attach("aqmd_guard", guardProgram()); err != nil {
		return err
	}
	if err := writtenTo.attach("aqmd_return", d.returnProgram()); err != nil {
		return err
	}
	if err := netlink.LinkSetUp(sentTo.link()); err != nil {
		return fmt.Errorf("bring %s up: %w", p.name, err)
	}
	// Drops from before the port was opened must excuse no loss.
	start, err := p.readLedger(0)
	if err != nil {
		return err
	}
	p.opened = [2]ledger{start, start}
	return p.wan.attach("aqmd_divert", d.divertProgram())
}

func (p *Port) ownHooks() (egress, ingress hook) {
	return hook{p.index, packet.Upload}, hook{p.index, packet.Download}
}

// Renew has frames sent to the device until the given time on CLOCK_MONOTONIC. The time 0 ends the lease at once.
func (p *Port) Renew(until packet.Time) {
	lease := &p.maps.shared.lease
	if until == 0 {
		lease.Store(0)
		return
	}
	// Every CPU that handles frames reads this word, so it is written seldom.
	const grain = 4 * time.Millisecond
	next, old := until.Add(-p.clockOffset), packet.Time(lease.Load())
	if next < old || next > old.Add(grain) {
		lease.Store(int64(next))
	}
}

// Verify reports whether someone has taken a part of the detour away.
func (p *Port) Verify() error {
	link, err := netlink.LinkByIndex(p.index)
	if err != nil {
		return fmt.Errorf("the device %s was removed", p.name)
	}
	if link.Attrs().Flags&net.FlagUp == 0 {
		return fmt.Errorf("the device %s was set down", p.name)
	}
	sentTo, writtenTo := p.ownHooks()
	for _, h := range []hook{p.wan, sentTo, writtenTo} {
		if err := h.verify(); err != nil {
			return err
		}
	}
	return nil
}

// Unhook takes the port's filter off the WAN and frees nothing. Unlike Close it is safe while Read or Write may still run.
func (p *Port) Unhook() error { return p.wan.detach() }

// Close removes all that Open added.
func (p *Port) Close() error {
	if p.links != nil {
		p.links.Close()
	}
	return errors.Join(p.Unhook(), p.close(), p.maps.close())
}
