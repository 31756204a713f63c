package main

import (
	"errors"
	"net"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"aqmd/internal/lab"
	"aqmd/units"
)

// flows is uploads whose ends stay in the kernel and copy nothing. The lab's own
// load would wake Go's scheduler for each packet, which doubles the emulator's work.
type flows struct {
	senders, all []*os.File
	done         sync.WaitGroup
}

const chunk = 16 << 20 // bytes for each system call

func startFlows(n *lab.Network, count int, congestion string) (*flows, error) {
	f := new(flows)
	zeros, err := unix.MemfdCreate("zeros", 0)
	if err != nil {
		return f, err
	}
	f.all = append(f.all, os.NewFile(uintptr(zeros), "zeros"))
	if err := unix.Ftruncate(zeros, chunk); err != nil {
		return f, err
	}
	var receivers []*os.File
	for range count {
		near, far, err := n.Dial(n.Client.Host, lab.Server4, congestion)
		if err != nil {
			return f, err
		}
		sender, errSender := f.take(near)
		receiver, errReceiver := f.take(far)
		if err := errors.Join(errSender, errReceiver); err != nil {
			return f, err
		}
		f.senders = append(f.senders, sender)
		receivers = append(receivers, receiver)
	}
	unread := make([]byte, chunk)
	for i := range count {
		sender, receiver := int(f.senders[i].Fd()), int(receivers[i].Fd()) // Fd makes them block
		f.repeat(func() (int, error) { return unix.Sendfile(sender, zeros, new(int64), chunk) })
		f.repeat(func() (int, error) {
			n, _, err := unix.Recvfrom(receiver, unread, unix.MSG_TRUNC|unix.MSG_WAITALL)
			return n, err
		})
	}
	return f, nil
}

// take moves a connection out of Go's poller.
func (f *flows) take(conn *net.TCPConn) (*os.File, error) {
	file, err := conn.File()
	if err == nil {
		f.all = append(f.all, file)
	}
	return file, errors.Join(err, conn.SetLinger(0), conn.Close())
}

// repeat makes a call in the background until its socket is shut down.
func (f *flows) repeat(call func() (int, error)) {
	f.done.Go(func() {
		for {
			if n, err := call(); n <= 0 && !errors.Is(err, unix.EINTR) {
				return
			}
		}
	})
}

// delivered returns the payload that has been acknowledged, in order or not.
func (f *flows) delivered() (payload units.Bytes, err error) {
	for _, sender := range f.senders {
		info, err := unix.GetsockoptTCPInfo(int(sender.Fd()), unix.IPPROTO_TCP, unix.TCP_INFO)
		if err != nil {
			return 0, err
		}
		payload += units.Bytes(info.Delivered) * units.Bytes(info.Snd_mss)
	}
	return payload, nil
}

func (f *flows) stop() {
	for _, file := range f.all {
		_ = unix.Shutdown(int(file.Fd()), unix.SHUT_RDWR) // it fails for what is no socket, or has been reset
	}
	f.done.Wait()
	for _, file := range f.all {
		_ = file.Close()
	}
}
