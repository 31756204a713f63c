package tun

import (
	"aqmd/internal/detour"
	"aqmd/internal/netif"
	"aqmd/packet"
	"aqmd/units"
)

// Port is one direction of a WAN, detoured through a device. Frames arrive only
// while Renew keeps the lease alive. Read, Write and Renew belong to one
// goroutine, and must end before Close. A Port is a shaper.FullPort.
type Port struct{ detour *detour.Port }

// Options adjusts a port.
type Options struct {
	// Offload lets frames of up to 64 kB through, with a virtio header.
	Offload bool
	// Observer, if set, samples the direction.
	//
	// Deprecated: Only aqmd's daemon needs it.
	Observer *Observer
}

// Open detours one direction of wan. A failure leaves nothing behind.
func Open(wan WAN, d packet.Direction, options Options) (*Port, error) {
	openDevice := func(name string) (detour.Device, error) { return OpenDevice(name, options.Offload) }
	port, err := detour.Open(netif.WAN(wan), d, openDevice, options.Observer.inner())
	if err != nil {
		return nil, err
	}
	return &Port{detour: port}, nil
}

// Renew has frames sent to the device until the given time on CLOCK_MONOTONIC. The time 0 ends the lease at once.
func (p *Port) Renew(until packet.Time) { p.detour.Renew(until) }

// Read fills buf with one frame, or returns 0 if none waits. A frame that does
// not fit is lost. An error means that the device is gone.
func (p *Port) Read(buf []byte) (int, error) { return p.detour.Read(buf) }

// ReadInPlace is Read, but the frame's n bytes begin at start, up to 18 bytes into buf. That spares it a copy.
func (p *Port) ReadInPlace(buf []byte) (start, n int, err error) { return p.detour.ReadInPlace(buf) }

// Metadata returns that of the frame that was read last.
func (p *Port) Metadata() packet.Metadata { return p.detour.Metadata() }

// Arrived returns when the frame that was read last came to the WAN's hook, if that is within two seconds of now.
func (p *Port) Arrived(now packet.Time) packet.Time { return p.detour.Arrived(now) }

// Drained reports whether every frame that the kernel has diverted has been read.
func (p *Port) Drained() bool { return p.detour.Drained() }

// TakeSmall reports whether a frame of less than 1000 bytes has come since the last call. It ends WatchSmall.
func (p *Port) TakeSmall() bool { return p.detour.TakeSmall() }

// WatchSmall returns a descriptor that polls as readable once the next such frame comes. It returns false if one has come already.
func (p *Port) WatchSmall() (fd int, ok bool) { return p.detour.WatchSmall() }

// Write sends one frame, given in pieces, on its way without metadata.
func (p *Port) Write(pieces [][]byte) error { return p.detour.Write(pieces) }

// WriteWith sends one frame, given in pieces, on its way.
func (p *Port) WriteWith(pieces [][]byte, m packet.Metadata) error {
	return p.detour.WriteWith(pieces, m)
}

// Permit has the kernel send frames on by itself, on the given terms, until one of them comes to the port.
// Call it only when every frame that was read has been written or dropped.
func (p *Port) Permit(terms packet.Permit) { p.detour.Permit(terms) }

// Revoke ends the permit. A frame that is under way may still leave a receipt.
func (p *Port) Revoke() { p.detour.Revoke() }

// Receipt takes the oldest receipt, which is valid until the next call. It returns nil if there is none.
func (p *Port) Receipt() *packet.Receipt { return p.detour.Receipt() }

// Police sets the rate that packets which cannot take the detour are held to. A new port has no such limit.
func (p *Port) Police(rate units.Rate) { p.detour.Police(rate) }

// Format says what frames start with, and whether a virtio header precedes that.
func (p *Port) Format() (link packet.Link, virtio bool) { return p.detour.Format() }

// CutsUDP reports whether a written frame may stand for several UDP packets.
func (p *Port) CutsUDP() bool { return p.detour.CutsUDP() }

// Fd returns a descriptor that polls as readable when a frame waits.
func (p *Port) Fd() int { return p.detour.Fd() }

// Name returns the device's name.
func (p *Port) Name() string { return p.detour.Name() }

// RingDrops returns how many frames the kernel dropped because they were not read in time.
func (p *Port) RingDrops() (uint64, error) { return p.detour.RingDrops() }

// Verify reports whether someone has taken a part of the detour away, or has changed
// an offload that it depends on. The cure is to close the port and open another.
func (p *Port) Verify() error { return p.detour.Verify() }

// Unhook takes the port's filter off the WAN and frees nothing. Unlike Close it is safe while Read or Write may still run.
func (p *Port) Unhook() error { return p.detour.Unhook() }

// Close removes all that Open added. A second call does nothing.
func (p *Port) Close() error { return p.detour.Close() }
