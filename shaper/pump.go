package shaper

import (
	"math/rand/v2"
	"time"

	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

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
	// Buffers bounds the memory that packets really hold. If it is 0 or less, the bound
	// is twice what the queue and the delay line need at the rate given here, and at least 64 MiB.
	Buffers qdisc.Bytes
	// Locator may be nil if the discipline has no use for inside hosts.
	Locator Locator
	// HostWait is how long a frame may wait for a SlowLocator. Without it, no frame does.
	HostWait time.Duration
	// OwnMarks gives each packet the DSCP in its Metadata.UploadDSCP, before it is queued.
	OwnMarks bool
	// Shortcut lets a ShortcutPort send on by itself the frames that would not have waited.
	Shortcut bool
	// Realtime has a Loop run the pump with real-time priority, for as long as that leaves time for other work.
	Realtime bool
}

const (
	// leastBuffers is the smallest default for Buffers. The daemon has the same floor.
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

// PumpStats is a pump at one instant.
type PumpStats struct {
	qdisc.Stats
	Rate qdisc.Rate
	// Buffers is the memory behind the packets in the queue and the delay line.
	Buffers qdisc.Bytes
	// ReceivedWire and SentWire count bytes as the line does, framing included.
	ReceivedWire, SentWire qdisc.Bytes
	// Reads and Writes count frames; with offloads each may stand for many packets.
	Reads, Writes uint64
	// Shortcuts counts the packets that were neither read nor written, since they took the shortcut.
	Shortcuts qdisc.Packets
	// WriteErrors counts the packets that the port refused.
	WriteErrors qdisc.Packets
	// Asleep is how long its loop had nothing to do. Waiting for a CPU does not count.
	Asleep time.Duration
}

const (
	// readsPerTurn bounds how long a flood of arrivals can hold up departures.
	readsPerTurn = 64
	// bytesPerTurn ends a turn's reading after about four 64 kB frames, so that they are still in the CPU's cache when they leave.
	bytesPerTurn = 256 * units.KiB
	// departuresPerTurn bounds how long a backlog can hold up reading.
	departuresPerTurn = 1024

	// Tick is the most traffic, in time, that is held back to leave together.
	Tick = 250 * time.Microsecond
	// longestDeafness is the longest sleep before a departure in which arrivals are left waiting.
	// The device's ring holds so long a stretch of two million frames a second.
	longestDeafness = time.Millisecond
	// renewEvery is the longest time between two renewals of the Lease. It leaves 150 ms for a late wake-up.
	renewEvery = 100 * time.Millisecond
	// idleAfter is how long a pump must have read nothing to count as idle. By then no frame takes the shortcut either.
	idleAfter = permitLife
	// idleLease replaces Lease while no packets come. Renewals are then all that the daemon costs, so it is longer.
	idleLease = 400 * time.Millisecond
	// idleRenewEvery is the time between two renewals of idleLease. It leaves 65 ms for a late wake-up.
	// It is just over a third of a second, so that every third renewal shares a wake-up with the daemon's snapshot.
	idleRenewEvery = 335 * time.Millisecond
	// trimEvery is the period over which the pool's need for buffers is judged before it gives up the surplus.
	trimEvery = time.Minute
)

// Pump moves packets from a port through a link and back to the port. It makes
// no system call of its own, and is not safe for concurrent use. Make one with [NewPump].
type Pump struct {
	link    *Link
	pool    *packet.Pool
	batch   packet.Batch
	delay   time.Duration
	buffers qdisc.Bytes
	locator Locator
	// accountant is the locator again if it is one, or else nil.
	accountant         Accountant
	ownMarks, realtime bool
	unlocated          unlocated
	// delayed holds packets that have left the link; their Enqueued is when they did.
	delayed packet.List

	port           Port         // nil while detached
	carrier        MetadataPort // the port again if it carries metadata, or else nil
	thrifty        ThriftyPort  // the same for a thrifty port
	shortcut       shortcut
	linkKind       packet.Link
	trimAt, readAt Time
	// clock is the latest time that the link has been told.
	clock Time
	// deaf is set if no arrival can leave before the time that Turn returned, so that none is a reason to wake.
	deaf   bool
	counts PumpStats
}

// NewPump returns a pump without a port. If random is nil, the pump seeds a source of its own.
func NewPump(s PumpSettings, random *rand.Rand, now Time) *Pump {
	s = s.withDefaults()
	p := &Pump{pool: packet.NewPool(packet.NewHasher(random)), clock: now}
	p.adopt(s)
	p.link = NewLink(s.Settings, random, p.discard, now)
	return p
}

// Configure changes the settings, and keeps the packets and the counters.
func (p *Pump) Configure(s PumpSettings, now Time) {
	s = s.withDefaults()
	p.closeShortcut(now)
	p.advance(now, now)
	p.admitUnlocated(now, true)
	p.adopt(s)
	p.link.Configure(s.Settings, now)
}

// adopt takes over the settings that are not the link's.
func (p *Pump) adopt(s PumpSettings) {
	p.delay = s.Delay
	p.buffers = s.Buffers
	p.locator = s.Locator
	p.accountant, _ = s.Locator.(Accountant)
	p.unlocated.configure(s.Locator, s.HostWait)
	p.ownMarks = s.OwnMarks
	p.shortcut.allowed = s.Shortcut
	p.realtime = s.Realtime
}

func (p *Pump) discard(dropped *packet.Packet, _ qdisc.Reason) {
	if p.accountant != nil {
		p.accountant.Dropped(dropped)
	}
	p.pool.Release(dropped)
}

// countSent books a packet that has left the link.
func (p *Pump) countSent(sent *packet.Packet, now Time) {
	p.counts.SentWire += sent.Wire
	if p.accountant != nil {
		p.accountant.Sent(sent, now)
	}
}

// SetRate changes the rate alone. A rate of 0 means what it does in a [qdisc.Line].
func (p *Pump) SetRate(r qdisc.Rate, now Time) { p.link.SetRate(r, now) }

// Attach lets go of any earlier port, starts to serve port, and asks for its packets. A nil port only detaches.
func (p *Pump) Attach(port Port, now Time) {
	p.Detach(now)
	if port == nil {
		return
	}
	p.port = port
	p.carrier, _ = port.(MetadataPort)
	p.thrifty, _ = port.(ThriftyPort)
	p.batch.JoinUDP = p.thrifty != nil && p.thrifty.CutsUDP()
	p.shortcut.port, _ = port.(ShortcutPort)
	p.linkKind, p.batch.Virtio = port.Format()
	port.Renew(now.Add(Lease))
}

// Attached reports whether the pump has a port that works.
func (p *Pump) Attached() bool { return p.port != nil }

// Turn reads what has arrived and writes what is due. It returns when to call
// it again at the latest; a frame that arrives is a reason to call it sooner.
func (p *Pump) Turn(now Time) Time {
	if now >= p.trimAt {
		p.pool.Trim()
		p.trimAt = now.Add(trimEvery)
	}
	if p.port == nil {
		return qdisc.Never
	}
	p.port.Renew(now.Add(Lease))
	booked := p.bookReceipts(now)
	reads, writes := p.counts.Reads, p.counts.Writes
	unread, err := p.receive(now)
	p.advance(now, now)
	p.deaf = false
	if err != nil {
		p.Detach(now)
		return qdisc.Never
	}
	p.admitUnlocated(now, false)
	p.transmit(now)
	p.weighJoining(p.counts.Reads-reads, p.counts.Writes-writes, now)
	if unread {
		return now
	}
	p.offerShortcut(now)

	next := p.nextDeparture(now)
	if booked {
		next = min(next, now.Add(receiptsEvery))
	}
	if p.unlocated.any() {
		next = min(next, now.Add(Tick))
	}
	if head := p.delayed.Head(); head != nil {
		next = min(next, head.Enqueued.Add(p.delay))
	}
	if next == qdisc.Never && now.Sub(p.readAt) > idleAfter {
		p.port.Renew(now.Add(idleLease))
		return now.Add(idleRenewEvery)
	}
	return min(next, now.Add(renewEvery))
}

// nextDeparture returns when the link next has work, and notes whether arrivals can wait until then.
func (p *Pump) nextDeparture(now Time) Time {
	if p.shortcut.open {
		return qdisc.Never
	}
	next := p.link.NextAt()
	if p.link.settings.Rate.TimeFor(p.link.settings.MTU) < Tick && next > now {
		// Packets follow each other so closely that several may share a wake-up.
		next = max(next, now.Add(Tick))
	}
	p.deaf = p.thrifty != nil && !p.link.idle && !p.link.empty() && next.Sub(now) <= longestDeafness
	return next
}

// advance moves the pump's clock on to the given time, though not past now, and returns it.
func (p *Pump) advance(to, now Time) Time {
	p.clock = min(max(p.clock, to), now)
	return p.clock
}

// receive reads waiting frames into the link, and reports whether it left some.
func (p *Pump) receive(now Time) (more bool, err error) {
	budget := bytesPerTurn
	for i := 0; i < readsPerTurn && budget > 0; i++ {
		n, err := p.port.Read(p.pool.Buffer())
		if n == 0 {
			return false, err
		}
		budget -= qdisc.Bytes(n)
		p.admit(n, now)
		if p.thrifty != nil && p.thrifty.Drained() {
			return false, nil
		}
	}
	return true, nil
}

// admit hands the n bytes that were just read to the link.
func (p *Pump) admit(n int, now Time) {
	p.counts.Reads++
	p.readAt = now
	p.closeShortcut(now)
	arrived := now
	if p.deaf {
		arrived = p.thrifty.Arrived(now) // its wait in the device was part of its wait in the queue
	}
	arrived = p.advance(arrived, now)

	full := p.pool.Held() >= p.buffers
	packets := p.pool.Take(n, p.linkKind, p.batch.Virtio)
	if p.carrier != nil {
		packets.Head().Frame.Metadata = p.carrier.Metadata()
	}
	switch {
	case full:
		p.identify(&packets, arrived)
		for next := packets.Pop(); next != nil; next = packets.Pop() {
			p.link.queue.Refuse(next)
		}
	case p.unlocated.locator != nil && p.unlocated.mustWait(packets.Head().Frame, p.pool.Hasher(), arrived):
		p.unlocated.add(&packets, arrived)
	default:
		p.enqueue(&packets, arrived)
	}
}

// enqueue hands the packets of one frame to the link.
func (p *Pump) enqueue(packets *packet.List, now Time) {
	p.identify(packets, now)
	for next := packets.Pop(); next != nil; next = packets.Pop() {
		p.link.Arrive(next, now)
	}
}

// identify adds to a frame what its bytes and its metadata do not tell.
func (p *Pump) identify(packets *packet.List, now Time) {
	f := packets.Head().Frame
	if p.locator != nil {
		p.locator.Locate(f, p.pool.Hasher(), now)
	}
	f.SeparateTunnelFlows()
	if p.ownMarks {
		packets.Remark(f.Metadata.UploadDSCP)
	}
}

func (p *Pump) transmit(now Time) {
	// Once the delay line holds a packet, later ones must not pass it.
	direct := p.delay == 0 && p.delayed.Head() == nil
	for range departuresPerTurn {
		next := p.link.Depart(now)
		if next == nil {
			break
		}
		p.countSent(next, now)
		if direct {
			p.send(next, true)
		} else {
			next.Enqueued = now
			p.delayed.Push(next)
		}
	}
	p.flush(true)
	p.release(now.Add(-p.delay))
}

// release writes the delayed packets that left the link by the given time.
func (p *Pump) release(leftBy Time) {
	for head := p.delayed.Head(); head != nil && head.Enqueued <= leftBy; head = p.delayed.Head() {
		p.send(p.delayed.Pop(), false)
	}
	p.flush(false)
}

func (p *Pump) send(next *packet.Packet, justDequeued bool) {
	for !p.batch.Add(next) {
		p.flush(justDequeued)
	}
}

// flush writes the batch. A refused packet turns from sent to dropped only if
// it was just dequeued: one from the delay line has been reported as sent.
func (p *Pump) flush(justDequeued bool) {
	p.counts.Writes += uint64(p.batch.Writes())
	written, failed := p.batch.Flush(p.port)
	for next := written.Pop(); next != nil; next = written.Pop() {
		p.pool.Release(next)
	}
	for next := failed.Pop(); next != nil; next = failed.Pop() {
		p.counts.WriteErrors++
		if justDequeued {
			p.link.queue.Unsend(next)
		} else {
			p.pool.Release(next)
		}
	}
}

// Wire returns the packets that have arrived and that have been sent, in bytes
// with framing, and the signals of congestion among them. It is cheaper than Stats.
func (p *Pump) Wire() (arrived, sent qdisc.Tally, signals qdisc.Packets) {
	c := p.link.queue.Counters()
	arrived = qdisc.Tally{Packets: c.Received.Packets, Bytes: p.link.arrivedWire}
	sent = qdisc.Tally{Packets: c.Sent.Packets, Bytes: p.counts.SentWire}
	return arrived, sent, c.Signals()
}

// Stats returns a consistent copy of the counters.
func (p *Pump) Stats(now Time) PumpStats {
	stats := p.counts
	stats.Stats = p.link.queue.Stats(now)
	stats.Rate = p.link.settings.Rate
	stats.Buffers = p.pool.Held()
	stats.ReceivedWire = p.link.arrivedWire
	return stats
}
