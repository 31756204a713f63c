package tun

import (
	"errors"
	"fmt"
	"os"
	"unsafe"

	"github.com/songgao/water"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"aqmd/internal/detour"
)

// Device is a TAP device, which vanishes when it is closed or its process dies. It has
// no qdisc and no address, and starts down. Read and Write belong to one goroutine.
type Device struct {
	fd              int
	name            string
	index           int
	virtio, cutsUDP bool
	vectors         []unix.Iovec
}

// OpenDevice creates a device. With offload, frames of up to 64 kB pass, each behind a virtio header.
// If the name is taken, the error wraps [ErrClaimed].
func OpenDevice(name string, offload bool) (*Device, error) {
	fd, err := openQueue(name, offload)
	if err != nil {
		return nil, err
	}
	d := &Device{fd: fd, name: name}
	if err := d.configure(); err != nil {
		return nil, errors.Join(fmt.Errorf("set up %s: %w", name, err), d.Close())
	}
	return d, nil
}

// openQueue creates the device and returns a descriptor for it.
//
// water cannot ask for virtio headers or for an unused name, but a queue that
// joins a multi-queue device inherits its flags. So a first queue creates the
// device and leaves once water's has joined.
func openQueue(name string, offload bool) (int, error) {
	flags := uint16(unix.IFF_TAP)
	if offload {
		flags |= unix.IFF_VNET_HDR
	}
	first, err := openClone()
	if err != nil {
		return 0, err
	}
	defer func() { _ = unix.Close(first) }()
	request, err := unix.NewIfreq(name)
	if err != nil {
		return 0, fmt.Errorf("name a device %q: %w", name, err)
	}
	request.SetUint16(flags | unix.IFF_NO_PI | unix.IFF_MULTI_QUEUE | unix.IFF_TUN_EXCL)
	err = unix.IoctlIfreq(first, unix.TUNSETIFF, request)
	if errors.Is(err, unix.EBUSY) {
		return 0, fmt.Errorf("%w this interface: its device %s exists", ErrClaimed, name)
	}
	if err != nil {
		return 0, fmt.Errorf("create %s: %w", name, err)
	}

	joined, err := water.New(water.Config{
		DeviceType:             water.TAP,
		PlatformSpecificParams: water.PlatformSpecificParams{Name: name, MultiQueue: true},
	})
	if err != nil {
		return 0, fmt.Errorf("open %s: %w", name, err)
	}
	// A copy outlives water's file, whose place in Go's poller would wake a
	// second thread for every frame.
	defer func() { _ = joined.Close() }()
	file, ok := joined.ReadWriteCloser.(*os.File)
	if !ok {
		return 0, fmt.Errorf("open %s: water returned no file", name)
	}
	fd, err := unix.FcntlInt(file.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return 0, fmt.Errorf("open %s: %w", name, err)
	}
	return fd, nil
}

func (d *Device) configure() error {
	if err := unix.SetNonblock(d.fd, true); err != nil {
		return err
	}
	if err := d.negotiateOffloads(); err != nil {
		return err
	}
	link, err := netlink.LinkByName(d.name)
	if err != nil {
		return err
	}
	d.index = link.Attrs().Index
	const noAutomaticAddress = 1
	// This fails only without IPv6, where there is no address to prevent.
	_ = netlink.LinkSetIP6AddrGenMode(link, noAutomaticAddress)
	return errors.Join(
		netlink.QdiscReplace(&netlink.GenericQdisc{
			QdiscAttrs: netlink.QdiscAttrs{LinkIndex: d.index, Parent: netlink.HANDLE_ROOT},
			QdiscType:  "noqueue",
		}),
		netlink.LinkSetTxQLen(link, detour.RingFrames),
		netlink.LinkSetARPOff(link),
	)
}

// negotiateOffloads takes the most that the kernel gives. With none, it cuts
// large packets and fills in checksums before we read them.
//
// TUN_F_TSO_ECN is left out: the kernel then cuts the rare packets with CWR
// itself, by whichever of classic and accurate ECN the connection uses.
func (d *Device) negotiateOffloads() error {
	request, err := unix.NewIfreq("")
	if err == nil {
		err = unix.IoctlIfreq(d.fd, unix.TUNGETIFF, request)
	}
	d.virtio = err == nil && request.Uint16()&unix.IFF_VNET_HDR != 0
	if !d.virtio {
		return err
	}
	const tcp = unix.TUN_F_CSUM | unix.TUN_F_TSO4 | unix.TUN_F_TSO6
	d.cutsUDP = unix.IoctlSetInt(d.fd, unix.TUNSETOFFLOAD, tcp|unix.TUN_F_USO4|unix.TUN_F_USO6) == nil
	if !d.cutsUDP {
		_ = unix.IoctlSetInt(d.fd, unix.TUNSETOFFLOAD, tcp) // without even that, aqmd is only slower
	}
	return nil
}

// Read and Write never block, so they skip the Go scheduler's bookkeeping for system calls.

// Read spreads one frame over the pieces. It returns EAGAIN if none waits, and 0 for
// a frame that was lost. Any other error means that the device is gone.
func (d *Device) Read(pieces [][]byte) (int, error) {
	n, errno := d.transfer(unix.SYS_READ, unix.SYS_READV, pieces)
	switch errno {
	case 0:
		return n, nil
	case unix.EINTR, unix.EINVAL:
		// EINVAL is about one frame, with an offload that virtio cannot describe.
		return 0, nil
	default:
		return 0, errno
	}
}

// Write sends one frame, given in pieces.
func (d *Device) Write(pieces [][]byte) error {
	if _, errno := d.transfer(unix.SYS_WRITE, unix.SYS_WRITEV, pieces); errno != 0 {
		return errno
	}
	return nil
}

// transfer makes the plain call for one piece, which is cheaper, and the vectored call for several.
func (d *Device) transfer(plain, vectored uintptr, pieces [][]byte) (int, unix.Errno) {
	if len(pieces) == 1 {
		n, _, errno := unix.RawSyscall(plain, uintptr(d.fd), uintptr(unsafe.Pointer(unsafe.SliceData(pieces[0]))), uintptr(len(pieces[0])))
		return int(n), errno
	}
	d.vectors = d.vectors[:0]
	for _, piece := range pieces {
		vector := unix.Iovec{Base: unsafe.SliceData(piece)}
		vector.SetLen(len(piece))
		d.vectors = append(d.vectors, vector)
	}
	n, _, errno := unix.RawSyscall(vectored, uintptr(d.fd), uintptr(unsafe.Pointer(&d.vectors[0])), uintptr(len(d.vectors)))
	return int(n), errno
}

// Virtio reports whether a virtio header precedes each frame.
func (d *Device) Virtio() bool { return d.virtio }

// CutsUDP reports whether a written frame may stand for several UDP packets.
func (d *Device) CutsUDP() bool { return d.cutsUDP }

// Fd returns a descriptor that polls as readable when a frame waits.
func (d *Device) Fd() int { return d.fd }

// Name returns the device's name.
func (d *Device) Name() string { return d.name }

// Index returns its interface index.
func (d *Device) Index() int { return d.index }

// Close removes the device. A second call does nothing.
func (d *Device) Close() error {
	if d.fd < 0 {
		return nil
	}
	fd := d.fd
	d.fd = -1
	return unix.Close(fd)
}
