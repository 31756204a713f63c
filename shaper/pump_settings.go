package shaper

import (
	"time"

	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// Locator finds the inside host of each frame.
type Locator interface {
	// Locate calls f.SetInside, and must not block. It may also set f.Call, and change f.Metadata.UploadDSCP.
	Locate(f *packet.Frame, hasher *packet.Hasher, now Time)
}

// Accountant is a Locator that is told what becomes of each packet. It must not keep the packet.
type Accountant interface {
	Locator
	Sent(p *packet.Packet, now Time)
	Dropped(p *packet.Packet)
}

// PumpSettings describes a pump. The zero PumpSettings is usable.
type PumpSettings struct {
	Settings
	// Delay holds each packet for this long after the link.
	Delay time.Duration
	// Buffers bounds the memory that packets really hold. Near the bound, the hosts that hold the most lose their
	// arrivals. If it is 0 or less, the bound is
	// twice what the queue and the delay line need at the rate given here, and at least 64 MiB.
	Buffers qdisc.Bytes
	// Locator may be nil if the discipline has no use for inside hosts.
	Locator Locator
	// HostWait is how long a frame may wait for a SlowLocator. Without it, no frame does.
	HostWait time.Duration
	// OwnMarks gives each packet the DSCP in its Metadata.UploadDSCP, before it is queued.
	OwnMarks bool
	// Shortcut lets a ShortcutPort send on by itself the frames that would not have waited.
	Shortcut bool
	// BulkTurn saves wake-ups while there is a backlog. It needs a SelectivePort.
	BulkTurn BulkTurn
	// Realtime has a Loop run the pump with real-time priority, for as long as that leaves time for other work.
	Realtime bool
}

// BulkTurn says how long a backlog of large frames may wait to leave together, in place of Tick.
// Turns stay short while small frames or a call's come, and always with the zero BulkTurn.
type BulkTurn struct {
	// Length is that of a turn, which carries at most 64 kB.
	Length time.Duration
	// Packets lengthens a turn on a slow line to the time of so many full-size packets, but not beyond 5 ms.
	Packets qdisc.Packets
	// QuietLength lengthens a turn while no small frame has come for 250 ms. Such a turn carries at most 128 kB.
	// It then sends the rest of its last frame early, if that takes no longer than Length, and the next turn waits for as long.
	QuietLength time.Duration
}

const (
	// leastBuffers is the smallest default for Buffers.
	leastBuffers = 64 * units.MiB
	// assumedRate sizes the delay line of a link without a rate limit, as in the daemon.
	assumedRate = 10 * units.Gbit
)

// withDefaults fills in what s leaves out, and takes a negative delay for none.
func (s PumpSettings) withDefaults() PumpSettings {
	s.Settings = s.Settings.withDefaults()
	s.Delay = max(s.Delay, 0)
	if s.Buffers <= 0 {
		rate := s.Rate
		if !rate.Paced() {
			rate = assumedRate
		}
		// A buffer can be twice as large as the frame in it.
		s.Buffers = max(leastBuffers, 2*(s.Qdisc.Capacity(s.Line)+rate.BytesIn(s.Delay)))
	}
	return s
}
