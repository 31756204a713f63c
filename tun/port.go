package tun

import (
	"errors"
	"fmt"
	"net"
	"os"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"aqmd/packet"
)

// Port is one direction of a WAN, detoured through a device. Frames arrive only
// while Renew keeps the lease alive. Read, Write and Renew belong to one
// goroutine, and must end before Close.
type Port struct {
	*device
	wan     hook
	lease   *ebpf.Map
	devices *ebpf.Map
	shared  []byte // the lease, mapped into memory
	until   *atomic.Int64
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
	if err := wan.CheckHooks(); err != nil {
		return nil, err
	}
	dev, err := openDevice(wan.deviceName(d), wan.Link, options.Offload)
	if err != nil {
		return nil, err
	}
	p := &Port{device: dev, wan: hook{wan.Index, d}}
	if err := p.steer(options.Observer); err != nil {
		return nil, errors.Join(fmt.Errorf("steer the %s of %s: %w", d, wan.Name, err), p.Close())
	}
	return p, nil
}

func (p *Port) steer(observer *Observer) (err error) {
	if p.lease, err = newLeaseMap(); err != nil {
		return err
	}
	if p.shared, err = unix.Mmap(p.lease.FD(), 0, os.Getpagesize(), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
		return fmt.Errorf("map the lease: %w", err)
	}
	p.until = (*atomic.Int64)(unsafe.Pointer(&p.shared[0]))
	if p.devices, err = newDeviceMap(); err != nil {
		return err
	}
	if err := p.devices.Put(uint32(0), uint32(p.index)); err != nil {
		return fmt.Errorf("fill the device map: %w", err)
	}

	sentTo, writtenTo := p.ownHooks()
	if err := sentTo.attach("aqmd_guard", guardProgram()); err != nil {
		return err
	}
	if err := writtenTo.attach("aqmd_return", returnProgram(p.wan.index, p.wan.direction)); err != nil {
		return err
	}
	if err := netlink.LinkSetUp(sentTo.link()); err != nil {
		return fmt.Errorf("bring %s up: %w", p.name, err)
	}
	return p.wan.attach("aqmd_divert", divertProgram(p.link, p.wan.direction, p.lease, p.devices, observer))
}

func (p *Port) ownHooks() (egress, ingress hook) {
	return hook{p.index, packet.Upload}, hook{p.index, packet.Download}
}

func newLeaseMap() (*ebpf.Map, error) {
	return newMap(&ebpf.MapSpec{Name: "aqmd_lease", Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1, Flags: unix.BPF_F_MMAPABLE})
}

func newDeviceMap() (*ebpf.Map, error) {
	return newMap(&ebpf.MapSpec{Name: "aqmd_device", Type: ebpf.DevMap, KeySize: 4, ValueSize: 4, MaxEntries: 1})
}

func newMap(spec *ebpf.MapSpec) (*ebpf.Map, error) {
	m, err := ebpf.NewMap(spec)
	if err != nil {
		return nil, fmt.Errorf("create the eBPF map %s: %w", spec.Name, err)
	}
	return m, nil
}

// Renew has frames sent to the device until the given time on CLOCK_MONOTONIC.
func (p *Port) Renew(until packet.Time) {
	// Every CPU that handles frames reads this word, so it is written seldom.
	const grain = 1 << 22 // ns
	if old := p.until.Load(); int64(until) < old || int64(until) > old+grain {
		p.until.Store(int64(until))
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

// Close removes all that Open added.
func (p *Port) Close() error {
	errs := []error{p.wan.detach(), p.close(), p.lease.Close(), p.devices.Close()}
	if p.shared != nil {
		errs = append(errs, unix.Munmap(p.shared))
	}
	return errors.Join(errs...)
}
