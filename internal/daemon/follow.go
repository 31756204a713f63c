package daemon

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/internal/suggest"
	"aqmd/packet"
	"aqmd/tun"
)

const retryPause = 200 * time.Millisecond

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
	trouble := ""
	if err != nil {
		trouble = err.Error()
	}
	switch {
	case trouble == d.trouble || err == nil:
	case errors.Is(err, tun.ErrNoInterface):
		d.Log.Warn("waiting for the WAN to appear", "cause", missingInterface(d.config.WAN))
	default:
		d.Log.Error("cannot shape", "error", err)
	}
	d.trouble = trouble
	return err
}

func missingInterface(name string) error {
	interfaces, _ := net.Interfaces() // without them the hint is merely poorer
	var names []string
	for _, i := range interfaces {
		if i.Flags&net.FlagLoopback == 0 && !strings.HasPrefix(i.Name, "aqmd") {
			names = append(names, i.Name)
		}
	}
	return suggest.Unknown("interface", name, names)
}

func (d *daemon) steer() error {
	wan, err := tun.FindWAN(d.config.WAN)
	if err != nil || wan.Index != d.wan.Index {
		for _, way := range d.directions {
			err = errors.Join(err, way.detach())
		}
		d.wan = tun.WAN{}
	}
	if err != nil {
		return err
	}
	if d.wan.Index == 0 {
		if err := d.checkUnclaimed(wan); err != nil {
			return err
		}
		if _, err := wan.RemoveStale(); err != nil {
			return err
		}
	}
	d.wan = wan
	for _, way := range d.directions {
		err = errors.Join(err, way.follow(wan, tun.Options{Offload: d.config.Offload}))
	}
	return err
}

func (d *daemon) checkUnclaimed(wan tun.WAN) error {
	if wan.Claimed(packet.Upload) || wan.Claimed(packet.Download) {
		return fmt.Errorf("%w %s: stop it first, or change it with \"aqmd set\"", tun.ErrClaimed, wan.Name)
	}
	return nil
}
