package detour

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"aqmd/internal/detour/bpf"
	"aqmd/packet"
)

// Greeting is an IP packet that may tell a site's name: one from the start of
// a TLS, QUIC or HTTP connection as it leaves the home, or a DNS message.
type Greeting struct {
	Direction packet.Direction
	Packet    []byte
}

// Greetings has the kernel copy such packets, whether they take the detour or not. An observer has at most one at a time.
type Greetings struct {
	observer *Observer
	ring     *ring
	// readable is the ring again, in Go's own poller. The ring's reader would keep everyone else out while it waits.
	readable *os.File
}

// OpenGreetings starts the copying.
func (o *Observer) OpenGreetings() (*Greetings, error) {
	r, err := newRing(o.maps.Greetings)
	if err != nil {
		return nil, err
	}
	readable, err := pollable(r.buffer.FD())
	if err != nil {
		return nil, errors.Join(fmt.Errorf("watch the ring of greetings: %w", err), o.maps.Greetings.Release(), r.close())
	}
	o.maps.Observer.WantsGreetings.Store(1)
	return &Greetings{observer: o, ring: r, readable: readable}, nil
}

func pollable(fd int) (*os.File, error) {
	copied, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	if err := unix.SetNonblock(copied, true); err != nil {
		return nil, errors.Join(err, unix.Close(copied))
	}
	return os.NewFile(uintptr(copied), "greetings"), nil
}

// Wait returns once there is a greeting. It may run beside Next, but not beside Close.
func (g *Greetings) Wait(ctx context.Context) error {
	connection, err := g.readable.SyscallConn()
	if err != nil {
		return err
	}
	stop := context.AfterFunc(ctx, func() { _ = g.readable.SetReadDeadline(time.Unix(1, 0)) })
	defer stop()
	err = connection.Read(func(uintptr) bool { return g.ring.reader.AvailableBytes() > 0 })
	return errors.Join(ctx.Err(), err)
}

// Next returns a greeting that is valid until the next call, or false if there is none.
func (g *Greetings) Next() (Greeting, bool) {
	record := g.ring.next()
	if record == nil {
		return Greeting{}, false
	}
	greeting := Greeting{Direction: packet.Upload, Packet: record[unsafe.Offsetof(bpf.Greeting{}.Packet):]}
	if record[unsafe.Offsetof(bpf.Greeting{}.Download)] != 0 {
		greeting.Direction = packet.Download
	}
	return greeting, true
}

// Worn reports whether so much has been read that g must make way for a new one.
func (g *Greetings) Worn() bool { return g.ring.read >= g.observer.renewAfter }

// Close ends the copying.
func (g *Greetings) Close() error {
	maps := g.observer.maps
	maps.Observer.WantsGreetings.Store(0)
	return errors.Join(maps.Greetings.Release(), g.readable.Close(), g.ring.close())
}
