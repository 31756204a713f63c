package daemon

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/internal/config"
	"aqmd/internal/config/hours"
	"aqmd/internal/daemon/bridge"
	"aqmd/internal/daemon/memory"
	"aqmd/internal/daemon/sites"
	"aqmd/internal/detour"
	"aqmd/internal/netif"
	"aqmd/internal/sched"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/shaper"
	"aqmd/tun"
	"aqmd/units"
)

// linuxHost is the real host.
type linuxHost struct {
	observer *detour.Observer
	memory   memory.Allowance
	// notifications is a netlink socket, which watching reads and turns into changes.
	notifications *os.File
	watching      sync.WaitGroup
	changes       chan struct{}
}

// checkLinux reports what would keep this machine from shaping with the given settings. It changes nothing.
func checkLinux(c *config.Config) error {
	for _, requirement := range tun.Requirements() {
		if err := requirement.Check(); err != nil {
			return err
		}
	}
	if err := tun.CheckClassifier(); err != nil {
		return err
	}
	err := checkInterfaces(c)
	if errors.Is(err, netif.ErrNoInterface) {
		return nil // it may yet appear
	}
	return err
}

func checkInterfaces(c *config.Config) error {
	wan, err := netif.FindWAN(c.WAN)
	if err != nil {
		return err
	}
	if err := errors.Join(checkUnclaimed(linuxWAN{WAN: wan}), detour.CheckHooks(wan)); err != nil {
		return err
	}
	for _, way := range packet.Directions {
		if !c.Directions[way].Shaped() {
			continue
		}
		if err := wan.CheckDetour(way); err != nil {
			return err
		}
	}
	if c.LAN != "" {
		return bridge.Check(c.WAN, c.LAN)
	}
	return nil
}

func openLinux() (*linuxHost, error) {
	observer, err := detour.NewObserver()
	if err != nil {
		return nil, err
	}
	notifications, err := subscribe()
	if err != nil {
		return nil, errors.Join(fmt.Errorf("watch the interfaces: %w", err), observer.Close())
	}
	h := &linuxHost{observer: observer, memory: memory.Find(), notifications: notifications, changes: make(chan struct{}, 1)}
	h.watching.Go(h.watch)
	return h, nil
}

// subscribe opens a socket that is told of each change to links, qdiscs and filters.
func subscribe() (*os.File, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	socket := os.NewFile(uintptr(fd), "netlink")
	groups := &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK | unix.RTMGRP_TC}
	if err := unix.Bind(fd, groups); err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	return socket, nil
}

// watch does not look at what changed, since the daemon then looks at everything.
func (h *linuxHost) watch() {
	var discard [64]byte
	for {
		// An overrun is an error too, and means the same as a message.
		if _, err := h.notifications.Read(discard[:]); errors.Is(err, os.ErrClosed) {
			return
		}
		select {
		case h.changes <- struct{}{}:
		default:
		}
	}
}

func (h *linuxHost) close() error {
	err := h.notifications.Close()
	h.watching.Wait()
	return errors.Join(err, h.observer.Close())
}

func (h *linuxHost) Now() units.Time          { return shaper.Now() }
func (h *linuxHost) Changes() <-chan struct{} { return h.changes }

func (h *linuxHost) Clock() time.Time             { return time.Now() }
func (h *linuxHost) ZoneSource() hours.ZoneSource { return hours.ThisMachine() }

func (h *linuxHost) OpenGreetings() (sites.Source, error) { return h.observer.OpenGreetings() }

func (h *linuxHost) Memory() memory.Allowance { return h.memory }

func (h *linuxHost) Samples(take func(detour.Sample)) {
	if runtime.NumCPU() > 1 {
		h.observer.Drain(take)
		return
	}
	giveWay := sched.GivingWay(shaper.Now, sched.YieldCPU)
	h.observer.Drain(func(s detour.Sample) {
		take(s)
		giveWay()
	})
}

func (h *linuxHost) Intercept(a detour.Answers) { h.observer.Intercept(a) }

func (h *linuxHost) Exempt(prefixes []netip.Prefix) error { return h.observer.Exempt(prefixes) }

func (h *linuxHost) Exempted(d packet.Direction) (qdisc.Tally, error) {
	packets, bytes, err := h.observer.Exempted(d)
	return qdisc.Tally{Packets: qdisc.Packets(packets), Bytes: bytes}, err
}

func (h *linuxHost) StartLoop(pump *shaper.Pump) (pumpRunner, error) { return shaper.StartLoop(pump) }

func (h *linuxHost) CheckRealtime() error { return shaper.CheckRealtime() }

func (h *linuxHost) FindWAN(name string) (wanLink, error) {
	wan, err := netif.FindWAN(name)
	if err != nil {
		return nil, err
	}
	return linuxWAN{WAN: wan, observer: h.observer}, nil
}

func (h *linuxHost) Bridge(wan, lan string) (joined, blocked string, err error) {
	joined, err = bridge.Join(wan, lan)
	return joined, bridge.Blocked(wan, lan), err
}

// linuxWAN is a real interface.
type linuxWAN struct {
	netif.WAN
	observer *detour.Observer
}

func (w linuxWAN) State() netif.WAN { return w.WAN }

func (w linuxWAN) RemoveStale() (bool, error) { return detour.RemoveStale(w.WAN) }

func (w linuxWAN) Open(d packet.Direction, offload bool) (port, error) {
	openDevice := func(name string) (detour.Device, error) { return tun.OpenDevice(name, offload) }
	opened, err := detour.Open(w.WAN, d, openDevice, w.observer)
	if err != nil {
		return nil, err
	}
	opened.WriteInPlace()
	return opened, nil
}

func (w linuxWAN) Watch(d packet.Direction) (attachment, error) { return w.observer.Watch(w.WAN, d) }
