package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/internal/rawsocket"
	"aqmd/packet"
	"aqmd/units"
)

// longestLoad ends traffic that its owner forgot to stop. It must outlast any measurement.
const longestLoad = 15 * time.Minute

// dialTimeout lets a handshake be repeated three times.
const dialTimeout = 10 * time.Second

// Flows describes connections that send as fast as they can.
type Flows struct {
	Count     int
	Direction packet.Direction
	// From is the home's end of the flows. Nil means the first client.
	From *Host
	// Source is the address of that end, for TCP. Zero leaves it to the kernel.
	Source netip.Addr
	// To is the server's address. Zero means Server4.
	To netip.Addr
	// Congestion is the kernel's name of the congestion control. Empty means "cubic".
	Congestion string
	// QUIC is set for QUIC in place of TCP.
	QUIC bool
	// WakeAfter, if set, has TCP's receivers sleep until so much has come. They acknowledge as usual meanwhile.
	WakeAfter units.Bytes
}

// stream is both ends of one flow.
type stream struct {
	sender   io.Writer
	receiver io.Reader
}

// Load is running flows.
type Load struct {
	received atomic.Int64
	streams  []stream
	// senders has those of TCP.
	senders []*net.TCPConn
	closers []func()
	done    sync.WaitGroup
}

// Dial returns both ends of a TCP connection from a client to the server.
func (n *Network) Dial(from *Host, to netip.Addr, congestion string) (client, server *net.TCPConn, err error) {
	return n.dialFrom(from, netip.Addr{}, to, congestion)
}

func (n *Network) dialFrom(from *Host, source, to netip.Addr, congestion string) (client, server *net.TCPConn, err error) {
	control := func(_, _ string, c syscall.RawConn) error {
		err := rawsocket.Do(c, func(fd int) error {
			return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, congestion)
		})
		if err != nil {
			return fmt.Errorf("choose TCP %s: %w", congestion, err)
		}
		return nil
	}
	var listener net.Listener
	if err := n.Server.Do(func() (err error) {
		config := net.ListenConfig{Control: control}
		config.SetMultipathTCP(false)
		listener, err = config.Listen(context.Background(), "tcp", netip.AddrPortFrom(to, 0).String())
		return err
	}); err != nil {
		return nil, nil, err
	}
	defer func() { _ = listener.Close() }()

	var near net.Conn
	if err := from.Do(func() (err error) {
		dialer := net.Dialer{Control: control, Timeout: dialTimeout, LocalAddr: &net.TCPAddr{IP: source.AsSlice()}}
		near, err = dialer.Dial("tcp", listener.Addr().String())
		return err
	}); err != nil {
		return nil, nil, err
	}
	far, err := listener.Accept()
	if err != nil {
		return nil, nil, errors.Join(err, near.Close())
	}
	client, _ = near.(*net.TCPConn)
	server, _ = far.(*net.TCPConn)
	deadline := time.Now().Add(longestLoad)
	return client, server, errors.Join(client.SetDeadline(deadline), server.SetDeadline(deadline))
}

// StartLoad connects the flows, and then starts them together.
func (n *Network) StartLoad(all ...Flows) (*Load, error) {
	l := new(Load)
	for _, f := range all {
		f.From = cmp.Or(f.From, n.Client.Host)
		f.To = cmp.Or(f.To, Server4)
		connect := n.connectTCP
		if f.QUIC {
			connect = n.connectQUIC
		}
		for range f.Count {
			if err := connect(l, f); err != nil {
				l.Stop()
				return nil, err
			}
		}
	}
	const chunk = 128 << 10 // bytes for each system call: enough that the calls do not limit the rate
	payload := make([]byte, chunk)
	for _, s := range l.streams {
		l.done.Go(func() {
			for err := error(nil); err == nil; {
				_, err = s.sender.Write(payload)
			}
		})
		l.done.Go(func() {
			buf := make([]byte, chunk)
			for err := error(nil); err == nil; {
				var got int
				got, err = s.receiver.Read(buf)
				l.received.Add(int64(got))
			}
		})
	}
	return l, nil
}

// connectTCP adds one flow to a load.
func (n *Network) connectTCP(l *Load, f Flows) error {
	sender, receiver, err := n.dialFrom(f.From, f.Source, f.To, cmp.Or(f.Congestion, "cubic"))
	if err != nil {
		return err
	}
	if f.Direction == packet.Download {
		sender, receiver = receiver, sender
	}
	l.senders = append(l.senders, sender)
	l.streams = append(l.streams, stream{sender: sender, receiver: receiver})
	for _, conn := range []*net.TCPConn{sender, receiver} {
		l.closers = append(l.closers, func() {
			// Both calls fail only if the connection is already closed.
			_ = conn.SetLinger(0)
			_ = conn.Close()
		})
	}
	if f.WakeAfter == 0 {
		return nil
	}
	raw, err := receiver.SyscallConn()
	if err != nil {
		return err
	}
	return rawsocket.Do(raw, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVLOWAT, int(f.WakeAfter)) })
}

// DisableTimestamps has a host's TCP offer none, as Windows does.
func (h *Host) DisableTimestamps() error { return h.Sysctl("net/ipv4/tcp_timestamps=0") }

// Received returns the payload that has arrived so far.
func (l *Load) Received() units.Bytes { return units.Bytes(l.received.Load()) }

// Meter starts to measure goodput. The function that it returns gives the mean since then.
func (l *Load) Meter() func() units.Rate {
	start := time.Now()
	before := l.Received()
	return func() units.Rate { return units.RateOf(l.Received()-before, time.Since(start)) }
}

// Segments returns how many segments the senders have sent, and how many of those were repeats.
func (l *Load) Segments() (sent, retransmitted int, err error) {
	err = l.eachSender(func(info *unix.TCPInfo) {
		sent += int(info.Data_segs_out)
		retransmitted += int(info.Total_retrans)
	})
	return sent, retransmitted, err
}

// Delivered returns the payload that TCP's receivers have acknowledged. Unlike Received, it includes
// what waits behind a lost segment, and so does not leap when that is repaired.
func (l *Load) Delivered() (payload units.Bytes, err error) {
	err = l.eachSender(func(info *unix.TCPInfo) {
		payload += units.Bytes(info.Delivered) * units.Bytes(info.Snd_mss)
	})
	return payload, err
}

func (l *Load) eachSender(visit func(*unix.TCPInfo)) error {
	for _, sender := range l.senders {
		raw, err := sender.SyscallConn()
		if err != nil {
			return err
		}
		var info *unix.TCPInfo
		if err := rawsocket.Do(raw, func(fd int) (err error) {
			info, err = unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
			return err
		}); err != nil {
			return err
		}
		visit(info)
	}
	return nil
}

// Stop ends the flows at once, discarding what is unsent.
func (l *Load) Stop() {
	for _, closer := range l.closers {
		closer()
	}
	l.done.Wait()
}
