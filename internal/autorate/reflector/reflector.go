// Package reflector pings hosts that the user has named. It only sends: the
// requests and their answers are timed where they pass the WAN.
package reflector

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"aqmd/units"
)

const (
	// Each host is pinged once in busyEvery while there is traffic, and otherwise once in restEvery.
	busyEvery, restEvery = 100 * time.Millisecond, 5 * time.Second
	retryEvery           = 10 * time.Second
)

// Pinger pings one host through one interface.
type Pinger struct {
	// Host is an address or a name.
	Host string
	// Length is that of each IP packet.
	Length units.Bytes
	// Through returns the name of the interface.
	Through func() (string, error)
	Log     *slog.Logger
	// Busy reports whether there is traffic.
	Busy func() bool
	// Found is told the address before it is pinged.
	Found func(netip.Addr)
}

// Run pings until ctx ends. After a failure it starts again, and logs only what is new.
func (p Pinger) Run(ctx context.Context) {
	for reported := ""; ; {
		if err := p.ping(ctx); err != nil && ctx.Err() == nil && err.Error() != reported {
			reported = err.Error()
			p.Log.Warn("cannot ping a reflector", "host", p.Host, "error", err)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(retryEvery):
		}
	}
}

func (p Pinger) ping(ctx context.Context) error {
	through, err := p.Through()
	if err != nil {
		return err
	}
	addresses, err := net.DefaultResolver.LookupNetIP(ctx, "ip", p.Host)
	if err != nil {
		return err
	}
	address := addresses[0].Unmap()
	family, protocol, kind := unix.AF_INET6, unix.IPPROTO_ICMPV6, icmp.Type(ipv6.ICMPTypeEchoRequest)
	to := unix.Sockaddr(&unix.SockaddrInet6{Addr: address.As16()})
	const icmpHeader = 8
	padding := int(p.Length) - ipv6.HeaderLen - icmpHeader
	if address.Is4() {
		padding += ipv6.HeaderLen - ipv4.HeaderLen
		family, protocol, kind, to = unix.AF_INET, unix.IPPROTO_ICMP, ipv4.ICMPTypeEcho, &unix.SockaddrInet4{Addr: address.As4()}
	}
	fd, err := open(family, protocol)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(fd) }()
	// The answers are never read, so they get the least room there is.
	if err := errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 0), unix.BindToDevice(fd, through)); err != nil {
		return fmt.Errorf("bind to %s: %w", through, err)
	}
	p.Found(address)

	echo, sent := &icmp.Echo{ID: rand.IntN(1 << 16), Data: make([]byte, padding)}, time.Time{}
	for ticks := time.Tick(busyEvery); ; {
		if p.Busy() || time.Since(sent) > restEvery {
			echo.Seq, sent = (echo.Seq+1)%(1<<16), time.Now()
			request, _ := (&icmp.Message{Type: kind, Body: echo}).Marshal(nil) // an echo always encodes
			if err := unix.Sendto(fd, request, unix.MSG_DONTWAIT, to); err != nil && !errors.Is(err, unix.EAGAIN) {
				return err
			}
		}
		select {
		case <-ctx.Done():
			return nil
		case <-ticks:
		}
	}
}

func open(family, protocol int) (fd int, err error) {
	for _, kind := range []int{unix.SOCK_DGRAM, unix.SOCK_RAW} {
		if fd, err = unix.Socket(family, kind|unix.SOCK_CLOEXEC, protocol); err == nil {
			return fd, nil
		}
	}
	return 0, fmt.Errorf("allow pings with \"sysctl net.ipv4.ping_group_range='0 2147483647'\", or give aqmd CAP_NET_RAW (%w)", err)
}
