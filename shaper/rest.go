package shaper

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// restAfter is how long a loop must have read nothing before it rests. It is over a
// second, so that a packet each second does not meet the slower wake-up from rest.
const restAfter = 1100 * time.Millisecond

// rest is a long wait through Go's own poller. In a plain system call, Go's
// monitor thread would watch the sleeper for 10 ms, which is most of an idle daemon's cost.
type rest struct {
	// epoll holds descriptors only during a wait, so that traffic does not wake Go's poller.
	epoll int
	file  *os.File
	conn  syscall.RawConn
}

func newRest() (r rest, err error) {
	r.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return r, fmt.Errorf("create an epoll set: %w", err)
	}
	err = unix.SetNonblock(r.epoll, true)
	r.file = os.NewFile(uintptr(r.epoll), "epoll")
	if err == nil {
		r.conn, err = r.file.SyscallConn()
	}
	if err != nil {
		return r, errors.Join(fmt.Errorf("set up an epoll set: %w", err), r.file.Close())
	}
	return r, nil
}

// wait is like poll, to within a millisecond. It returns false if it could not wait.
func (r rest) wait(fds [2]unix.PollFd, longest time.Duration) (_ [2]unix.PollFd, waited bool) {
	for _, fd := range fds {
		if fd.Fd < 0 {
			continue
		}
		if unix.EpollCtl(r.epoll, unix.EPOLL_CTL_ADD, int(fd.Fd), &unix.EpollEvent{Events: unix.EPOLLIN}) != nil {
			return fds, false
		}
		defer func() { _ = unix.EpollCtl(r.epoll, unix.EPOLL_CTL_DEL, int(fd.Fd), nil) }()
	}
	err := r.file.SetReadDeadline(time.Now().Add(longest))
	if err == nil {
		err = r.conn.Read(func(uintptr) bool {
			ready, _ := unix.Poll(fds[:], 0)
			return ready != 0
		})
	}
	return fds, err == nil || errors.Is(err, os.ErrDeadlineExceeded)
}
