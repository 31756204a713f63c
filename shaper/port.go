package shaper

import "aqmd/packet"

// Port is a device that frames are read from and written back to.
type Port interface {
	// Read fills buf with one frame, or returns 0 at once if none waits. An
	// error means that the port is gone for good.
	Read(buf []byte) (int, error)
	packet.Writer
	// Renew promises to keep reading until the given time.
	Renew(until Time)
	// Format says what frames start with, and whether a virtio header precedes that.
	Format() (link packet.Link, virtio bool)
	// Fd returns a descriptor that polls as readable when a frame waits.
	Fd() int
}

// MetadataPort is a Port that carries what the kernel keeps beside each frame.
type MetadataPort interface {
	Port
	packet.MetadataWriter
	// Metadata returns the mark, priority and hash of the frame that was read last.
	Metadata() packet.Metadata
}

// ThriftyPort is a Port that helps the pump to save system calls.
type ThriftyPort interface {
	Port
	// Arrived returns when the frame that was read last came.
	Arrived(now Time) Time
	// Drained reports whether it is sure that no frame waits.
	Drained() bool
	// CutsUDP reports whether a written frame may stand for several UDP packets.
	CutsUDP() bool
}

// ShortcutPort is a Port whose kernel side can send frames on by itself, and leaves a receipt for each.
type ShortcutPort interface {
	Port
	// Permit opens the shortcut, or changes its terms. Every frame that was read must have been
	// written or dropped. The shortcut closes by itself as soon as a frame comes to the port.
	Permit(packet.Permit)
	// Revoke closes the shortcut. A frame that is under way may still leave a receipt.
	Revoke()
	// Receipt returns the oldest receipt, which is valid until the next call, or nil.
	Receipt() *packet.Receipt
}

// SelectivePort is a ThriftyPort that can wake its reader for small frames alone.
type SelectivePort interface {
	ThriftyPort
	// TakeSmall reports whether a small frame has come since the last call. It ends WatchSmall.
	TakeSmall() bool
	// WatchSmall returns a descriptor that polls as readable once the next small frame comes.
	// It returns false if one has come already.
	WatchSmall() (fd int, ok bool)
}

// FullPort is a Port with every ability.
type FullPort interface {
	MetadataPort
	SelectivePort
	ShortcutPort
	// ReadInPlace is Read, but the frame's n bytes begin at start, which spares the port a copy.
	ReadInPlace(buf []byte) (start, n int, err error)
}

// abilities holds a port once more for each ability that it has, and nil for the others.
type abilities struct {
	inPlace   FullPort
	metadata  MetadataPort
	arrivals  ThriftyPort
	selective SelectivePort
	shortcut  ShortcutPort
}

// AttachFull is Attach for a port that must have every ability, so that the compiler tells when one is missing.
func (p *Pump) AttachFull(port FullPort, now Time) {
	p.attach(port, abilities{inPlace: port, metadata: port, arrivals: port, selective: port, shortcut: port}, now)
}

// Attach lets go of any earlier port, starts to serve port, and asks for its packets. A nil port only detaches.
// The pump does without each ability for which port lacks a method. Unlike AttachFull it always calls Read,
// since a port that embeds another may have replaced that method alone.
func (p *Pump) Attach(port Port, now Time) {
	var found abilities
	found.metadata, _ = port.(MetadataPort)
	found.arrivals, _ = port.(ThriftyPort)
	found.selective, _ = port.(SelectivePort)
	found.shortcut, _ = port.(ShortcutPort)
	p.attach(port, found, now)
}

func (p *Pump) attach(port Port, can abilities, now Time) {
	p.Detach(now)
	if port == nil {
		return
	}
	p.port, p.can = port, can
	p.batch.JoinUDP = can.arrivals != nil && can.arrivals.CutsUDP()
	p.linkKind, p.batch.Virtio = port.Format()
	p.renew(now.Add(Lease))
}

// Attached reports whether the pump has a port that works.
func (p *Pump) Attached() bool { return p.port != nil }
