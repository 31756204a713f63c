package lab

import (
	"errors"
	"net"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"aqmd/internal/rawsocket"
	"aqmd/units"
)

// connectUDP returns two sockets that are connected to each other, through any NAT.
func (n *Network) connectUDP(from *Host, to netip.Addr) (near, far *net.UDPConn, err error) {
	if err := n.Server.Do(func() (err error) {
		far, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(to, 0)))
		return err
	}); err != nil {
		return nil, nil, err
	}
	server, _ := far.LocalAddr().(*net.UDPAddr)
	if err := from.Do(func() (err error) {
		near, err = net.DialUDP("udp", nil, server)
		return err
	}); err != nil {
		return nil, nil, errors.Join(err, far.Close())
	}
	caller, err := greet(near, far)
	if err == nil {
		err = connect(far, caller.AddrPort())
	}
	if err != nil {
		return nil, nil, errors.Join(err, near.Close(), far.Close())
	}
	return near, far, nil
}

// connect gives a listening socket its peer. To close it and dial from its port would
// sometimes fail, since a process that is being started holds a copy of it for a moment.
func connect(socket *net.UDPConn, peer netip.AddrPort) error {
	var address unix.Sockaddr = &unix.SockaddrInet6{Addr: peer.Addr().As16(), Port: int(peer.Port())}
	if peer.Addr().Is4() {
		address = &unix.SockaddrInet4{Addr: peer.Addr().As4(), Port: int(peer.Port())}
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	return rawsocket.Do(raw, func(fd int) error { return unix.Connect(fd, address) })
}

// StartStream has the server send UDP to the first client at a steady rate of payload, until stop is called.
// The client reads none of it.
func (n *Network) StartStream(rate units.Rate, payload units.Bytes) (stop func(), err error) {
	near, far, err := n.connectUDP(n.Client.Host, Server4)
	if err != nil {
		return nil, err
	}
	raw, err := far.SyscallConn()
	if err != nil {
		return nil, errors.Join(err, near.Close(), far.Close())
	}
	var stopped atomic.Bool
	var done sync.WaitGroup
	done.Go(func() {
		_ = raw.Control(func(fd uintptr) { pour(fd, rate, make([]byte, payload), &stopped) }) // it fails only on a closed socket
	})
	return func() {
		stopped.Store(true)
		done.Wait()
		_ = far.Close()
		_ = near.Close()
	}, nil
}

// pour sends what is due each millisecond. Its calls are raw, since ordinary ones
// would wake Go's monitor thread, at a cost that changes with the shaper under test.
func pour(fd uintptr, rate units.Rate, datagram []byte, stopped *atomic.Bool) {
	var sent units.Bytes
	for start := time.Now(); time.Since(start) < longestLoad && !stopped.Load(); runtime.Gosched() {
		for due := rate.BytesIn(time.Since(start)); sent < due; sent += units.Bytes(len(datagram)) {
			_, _, _ = unix.RawSyscall(unix.SYS_WRITE, fd, uintptr(unsafe.Pointer(&datagram[0])), uintptr(len(datagram))) // a failure is a loss
		}
		pause := unix.NsecToTimespec(int64(time.Millisecond - time.Since(start)%time.Millisecond))
		_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&pause)), 0, 0)
	}
}

// greet returns the address that near has at the far end.
func greet(near, far *net.UDPConn) (caller *net.UDPAddr, err error) {
	for start := time.Now(); time.Since(start) < dialTimeout; {
		_, err = near.Write([]byte{0})
		if err = errors.Join(err, far.SetReadDeadline(time.Now().Add(time.Second))); err != nil {
			break
		}
		if _, caller, err = far.ReadFromUDP(make([]byte, 1)); err == nil {
			break
		}
	}
	return caller, errors.Join(err, far.SetReadDeadline(time.Time{}))
}
