package bpf

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Wakeups is a ring buffer whose records mean nothing: it polls as readable while it has any.
// The library's reader would add a lock, an epoll set and a copy of each record.
//
// Some 32-bit kernels take no more records after 268 million. A small frame then waits for the end of the turn.
type Wakeups struct {
	// Fd is the ring's descriptor.
	Fd int
	// Each is a page that begins with a position in the ring, as an unsigned long.
	consumer, producer []byte
}

func mapWakeups(ring *ebpf.Map) (*Wakeups, error) {
	page := os.Getpagesize()
	w := &Wakeups{Fd: ring.FD()}
	var errConsumer, errProducer error
	w.consumer, errConsumer = unix.Mmap(w.Fd, 0, page, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	w.producer, errProducer = unix.Mmap(w.Fd, int64(page), page, unix.PROT_READ, unix.MAP_SHARED)
	if err := errors.Join(errConsumer, errProducer); err != nil {
		return nil, errors.Join(fmt.Errorf("share a ring buffer with the eBPF programs: %w", err), w.unmap())
	}
	return w, nil
}

func position(page []byte) *atomic.Uintptr { return (*atomic.Uintptr)(unsafe.Pointer(&page[0])) }

// Clear takes all records.
func (w *Wakeups) Clear() {
	if written := position(w.producer).Load(); position(w.consumer).Load() != written {
		position(w.consumer).Store(written)
	}
}

// unmap does nothing the second time.
func (w *Wakeups) unmap() (err error) {
	for _, page := range []*[]byte{&w.consumer, &w.producer} {
		if *page != nil {
			err = errors.Join(err, unix.Munmap(*page))
			*page = nil
		}
	}
	return err
}
