package daemon

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"aqmd/internal/daemon/bridge"
	"aqmd/packet"
	"aqmd/tun"
)

// watchKernel signals after any change to the host's links, qdiscs or filters.
// What changed does not matter, since follow looks at everything.
func watchKernel() (changes <-chan struct{}, stop func(), err error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, nil, fmt.Errorf("watch the interfaces: %w", err)
	}
	socket := os.NewFile(uintptr(fd), "netlink")
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK | unix.RTMGRP_TC}); err != nil {
		return nil, nil, errors.Join(fmt.Errorf("watch the interfaces: %w", err), socket.Close())
	}
	signal := make(chan struct{}, 1)
	go func() {
		var discard [64]byte
		for {
			// An overrun is an error too, and means the same as a message.
			if _, err := socket.Read(discard[:]); errors.Is(err, os.ErrClosed) {
				return
			}
			select {
			case signal <- struct{}{}:
			default:
			}
		}
	}()
	return signal, func() { _ = socket.Close() }, nil
}

// follow makes the steering match the settings and the WAN as it is now, and
// logs each new reason why it cannot.
func (d *daemon) follow() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.followLocked()
}

func (d *daemon) followLocked() error {
	err := d.steer()
	if d.config.LAN != "" && d.wan.Index != 0 {
		err = errors.Join(err, d.joinPorts())
	}
	missing := errors.Is(err, tun.ErrNoInterface)
	switch {
	case err == nil:
		notify("STATUS=" + strings.Join(d.summary(), "; "))
	case d.trouble != nil && (err.Error() == d.trouble.Error() || missing && errors.Is(d.trouble, tun.ErrNoInterface)):
	case missing:
		d.Log.Warn("waiting for an interface to appear", "cause", err)
		notify("STATUS=waiting: " + err.Error())
	default:
		d.Log.Error("cannot shape", "error", err)
		notify("STATUS=cannot shape: " + strings.ReplaceAll(err.Error(), "\n", "; "))
	}
	d.trouble = err
	return err
}

func (d *daemon) joinPorts() error {
	name, err := bridge.Join(d.config.WAN, d.config.LAN)
	if name != "" {
		d.Log.Info("joined the ports in a bridge, which outlives aqmd", "bridge", name, "wan", d.config.WAN, "lan", d.config.LAN)
	}
	before := d.blocked
	if d.blocked = bridge.Blocked(d.config.WAN, d.config.LAN); err == nil && d.blocked != "" && d.blocked != before {
		d.Log.Warn("no traffic can pass", "cause", d.blocked)
	}
	return err
}

func (d *daemon) steer() error {
	wan, err := tun.FindWAN(d.config.WAN)
	rival := err == nil && d.hasRival(wan)
	if rival && wan.Index == d.wan.Index && d.directions[packet.Upload].port != nil {
		return checkUnclaimed(wan) // the one with the upload stays, and goes on when the other has let go
	}
	if err != nil || rival || wan.Index != d.wan.Index {
		for _, way := range d.directions {
			err = errors.Join(err, way.detach(), way.closeWatch())
		}
		d.wan = tun.WAN{}
	}
	if err != nil {
		return err
	}
	if d.wan.Index == 0 {
		if err := checkUnclaimed(wan); err != nil {
			return err
		}
		if _, err := wan.RemoveStale(); err != nil {
			return err
		}
	}
	d.wan = wan
	for _, way := range d.directions {
		err = errors.Join(err, way.follow(wan, tun.Options{Offload: d.config.Offload, Observer: d.observer}))
	}
	return err
}

// hasRival reports whether another aqmd holds a direction of wan. Two that waited for it can attach at once.
func (d *daemon) hasRival(wan tun.WAN) bool {
	return slices.ContainsFunc(d.directions[:], func(way *direction) bool { return way.port == nil && wan.Claimed(way.way) })
}

func checkUnclaimed(wan tun.WAN) error {
	if wan.Shaped() {
		return fmt.Errorf("%w %s: stop it first, or change it with \"aqmd set\"", tun.ErrClaimed, wan.Name)
	}
	return nil
}
