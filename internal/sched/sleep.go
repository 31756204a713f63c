package sched

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"runtime"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// LongestRawSleep is the longest sleep that Go's scheduler need not be told of.
// Told of one, its monitor thread wakes some sixty times. Not told, it preempts the sleeper after 10 ms.
const LongestRawSleep = 9 * time.Millisecond

// NoDescriptor has a sleep wait for Wake alone.
const NoDescriptor = -1

// Sleeper has a loop's four ways to sleep, from the cheapest for a short time to the cheapest for a long one.
// All but the last use the kernel's timers, because Go's wake up to a millisecond late.
// Any of them may end early. Only Wake may be called from another goroutine.
type Sleeper struct {
	// wake is an eventfd.
	wake int
	// watched has the eventfd, and the caller's descriptor.
	watched [2]unix.PollFd
	// epoll holds those only while the loop is parked, so that traffic does not wake Go's poller.
	epoll int
	file  *os.File
	conn  syscall.RawConn
}

// NewSleeper returns one that must be closed.
func NewSleeper() (*Sleeper, error) {
	wake, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("create an eventfd: %w", err)
	}
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("create an epoll set: %w", err), unix.Close(wake))
	}
	s := &Sleeper{wake: wake, epoll: epoll}
	err = unix.SetNonblock(epoll, true)
	s.file = os.NewFile(uintptr(epoll), "epoll")
	if err == nil {
		s.conn, err = s.file.SyscallConn()
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("set up an epoll set: %w", err), s.Close())
	}
	return s, nil
}

// Close frees the descriptors.
func (s *Sleeper) Close() error { return errors.Join(unix.Close(s.wake), s.file.Close()) }

// Wake ends the present sleep, or the next one, unless that is a Nanosleep.
func (s *Sleeper) Wake() {
	_, _ = unix.Write(s.wake, binary.NativeEndian.AppendUint64(nil, 1)) // fails only if a wake-up is pending
}

// Nanosleep watches nothing, and keeps Go's processor.
func (s *Sleeper) Nanosleep(length time.Duration) {
	timeout := unix.NsecToTimespec(int64(length))
	_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&timeout)), 0, 0)
}

// RawPoll waits for fd to become readable, and keeps Go's processor.
func (s *Sleeper) RawPoll(fd int, longest time.Duration) {
	s.watch(fd)
	timeout := unix.NsecToTimespec(int64(longest))
	_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&s.watched)), uintptr(len(s.watched)), uintptr(unsafe.Pointer(&timeout)), 0, 0, 0)
	s.clearWake()
}

// Poll waits for fd to become readable, and lets Go take the processor away meanwhile.
func (s *Sleeper) Poll(fd int, longest time.Duration) {
	s.watch(fd)
	timeout := unix.NsecToTimespec(int64(longest))
	_, _ = unix.Ppoll(s.watched[:], &timeout, nil)
	s.clearWake()
}

// Park is Poll to within a millisecond, in Go's own poller. In a plain system call, Go's monitor
// thread would watch the sleeper for 10 ms, which is most of an idle daemon's cost.
func (s *Sleeper) Park(fd int, longest time.Duration) {
	s.watch(fd)
	if err := s.park(longest); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		s.Poll(fd, longest)
	}
	s.clearWake()
	// The thread that has woken the caller is the one that waited for Go's timers. A busy loop never
	// gives it back, so this has Go start another. Otherwise the rest of the program could stand still.
	if s.watched[1].Revents != 0 {
		runtime.Gosched()
	}
}

func (s *Sleeper) park(longest time.Duration) error {
	for _, watched := range s.watched {
		if watched.Fd == NoDescriptor {
			continue
		}
		if err := unix.EpollCtl(s.epoll, unix.EPOLL_CTL_ADD, int(watched.Fd), &unix.EpollEvent{Events: unix.EPOLLIN}); err != nil {
			return err
		}
		defer func() { _ = unix.EpollCtl(s.epoll, unix.EPOLL_CTL_DEL, int(watched.Fd), nil) }()
	}
	if err := s.file.SetReadDeadline(time.Now().Add(longest)); err != nil {
		return err
	}
	return s.conn.Read(func(uintptr) bool {
		ready, _ := unix.Poll(s.watched[:], 0)
		return ready != 0
	})
}

func (s *Sleeper) watch(fd int) {
	s.watched = [...]unix.PollFd{{Fd: int32(s.wake), Events: unix.POLLIN}, {Fd: int32(fd), Events: unix.POLLIN}}
}

func (s *Sleeper) clearWake() {
	if s.watched[0].Revents != 0 {
		var count [8]byte
		_, _ = unix.Read(s.wake, count[:])
	}
}
