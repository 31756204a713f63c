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
	// busyEvery is the pace while there is traffic. With three reflectors it gives a reading for each step of the rate.
	busyEvery = 100 * time.Millisecond
	// restEvery is the pace otherwise, which keeps each path's least round trip known.
	restEvery = 5 * time.Second
	// retryEvery is the wait after a failure, such as a name that does not resolve yet.
	retryEvery = 10 * time.Second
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
	reported := ""
	for {
		err := p.ping(ctx)
		if err != nil && ctx.Err() == nil && err.Error() != reported {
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
	to := destinationOf(address)
	fd, err := open(to.family, to.protocol)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(fd) }()
	// The answers are never read, so they get the least room there is.
	if err := errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 0), unix.BindToDevice(fd, through)); err != nil {
		return fmt.Errorf("bind to %s: %w", through, err)
	}
	p.Found(address)
	return p.send(ctx, fd, to)
}

// destination is an address, and what differs between the IP versions.
type destination struct {
	address          unix.Sockaddr
	family, protocol int
	request          icmp.Type
	ipHeaderLen      int
}

func destinationOf(address netip.Addr) destination {
	if address.Is4() {
		return destination{
			address: &unix.SockaddrInet4{Addr: address.As4()}, family: unix.AF_INET, protocol: unix.IPPROTO_ICMP,
			request: ipv4.ICMPTypeEcho, ipHeaderLen: ipv4.HeaderLen,
		}
	}
	return destination{
		address: &unix.SockaddrInet6{Addr: address.As16()}, family: unix.AF_INET6, protocol: unix.IPPROTO_ICMPV6,
		request: ipv6.ICMPTypeEchoRequest, ipHeaderLen: ipv6.HeaderLen,
	}
}

func (p Pinger) send(ctx context.Context, fd int, to destination) error {
	const (
		icmpHeaderLen = 8
		// numbers is how many identifiers and sequence numbers there are.
		numbers = 1 << 16
	)
	echo := &icmp.Echo{ID: rand.IntN(numbers), Data: make([]byte, int(p.Length)-to.ipHeaderLen-icmpHeaderLen)}
	var sent time.Time
	ticks := time.Tick(busyEvery)
	for {
		if p.Busy() || time.Since(sent) > restEvery {
			sent = time.Now()
			echo.Seq = (echo.Seq + 1) % numbers
			request, _ := (&icmp.Message{Type: to.request, Body: echo}).Marshal(nil) // an echo always encodes
			err := unix.Sendto(fd, request, unix.MSG_DONTWAIT, to.address)
			if err != nil && !errors.Is(err, unix.EAGAIN) {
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
		fd, err = unix.Socket(family, kind|unix.SOCK_CLOEXEC, protocol)
		if err == nil {
			return fd, nil
		}
	}
	return 0, fmt.Errorf("allow pings with \"sysctl net.ipv4.ping_group_range='0 2147483647'\", or give aqmd CAP_NET_RAW (%w)", err)
}
