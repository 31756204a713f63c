package shaper

import (
	"math/rand/v2"
	"time"

	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

const (
	// readsPerTurn bounds how long a flood of arrivals can hold up departures.
	readsPerTurn = 64
	// bytesPerTurn ends a turn's reading after about four 64 kB frames, so that they are still in the CPU's cache when they leave.
	bytesPerTurn = 256 * units.KiB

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
	locator Locator
	// accountant is the locator again if it is one, or else nil.
	accountant         Accountant
	ownMarks, realtime bool
	unlocated          unlocated
	// delayed holds packets that have left the link; their Enqueued is when they did.
	delayed packet.List

	// port is nil while detached. leaseEnd is when it stops sending frames here, unless the lease is renewed.
	port           Port
	can            abilities
	leaseEnd       Time
	shortcut       shortcut
	linkKind       packet.Link
	trimAt, readAt Time
	// trafficAt is the latest turn that had a frame or a receipt.
	trafficAt Time
	// clock is the latest time that the link has been told.
	clock Time
	wakeups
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
	p.pool.SetLimit(s.Buffers)
	p.locator = s.Locator
	p.accountant, _ = s.Locator.(Accountant)
	p.unlocated.configure(s.Locator, s.HostWait)
	p.ownMarks = s.OwnMarks
	p.shortcut.allowed = s.Shortcut
	p.realtime = s.Realtime
	p.bulkTurn = s.BulkTurn
}

func (p *Pump) discard(dropped *packet.Packet, _ qdisc.Reason) {
	if p.accountant != nil {
		p.accountant.Dropped(dropped)
	}
	p.pool.Release(dropped)
}

// countSent counts a packet that has left the link.
func (p *Pump) countSent(sent *packet.Packet, now Time) {
	p.counts.SentWire += sent.Wire
	if p.accountant != nil {
		p.accountant.Sent(sent, now)
	}
}

// SetRate changes the rate alone. A rate of 0 means what it does in a [qdisc.Line].
func (p *Pump) SetRate(r qdisc.Rate, now Time) { p.link.SetRate(r, now) }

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
	p.renew(now.Add(Lease))
	small := p.takeSmall(now)
	replayed := p.replayReceipts(now)
	reads, writes := p.counts.Reads, p.counts.Writes
	unread, err := p.receive(now)
	p.advance(now, now)
	p.watchEveryFrame()
	if err != nil {
		p.Detach(now)
		return qdisc.Never
	}
	p.admitUnlocated(now, false)
	ahead := p.transmit(now)
	p.weighJoining(p.counts.Reads-reads, p.counts.Writes-writes, now)
	if replayed || p.readAt == now {
		p.trafficAt = now
	}
	if unread {
		return now
	}
	p.offerShortcut(now)

	next := p.nextDeparture(now, small, ahead)
	if replayed {
		next = min(next, now.Add(receiptsEvery))
	}
	if p.unlocated.any() {
		next = min(next, now.Add(Tick))
	}
	if head := p.delayed.Head(); head != nil {
		next = min(next, head.Enqueued.Add(p.delay))
	}
	if next == qdisc.Never && now.Sub(p.readAt) > idleAfter {
		p.renew(now.Add(idleLease))
		return now.Add(idleRenewEvery)
	}
	return min(next, now.Add(renewEvery))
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
		start, n, err := p.read()
		if n == 0 {
			return false, err
		}
		budget -= qdisc.Bytes(n)
		p.admit(start, n, now)
		if p.can.arrivals != nil && p.can.arrivals.Drained() {
			return false, nil
		}
	}
	return true, nil
}

// read puts a frame of n bytes into the pool's buffer, from start on.
func (p *Pump) read() (start, n int, err error) {
	if p.can.inPlace != nil {
		return p.can.inPlace.ReadInPlace(p.pool.Buffer())
	}
	n, err = p.port.Read(p.pool.Buffer())
	return 0, n, err
}

// admit hands the frame that was just read to the link.
func (p *Pump) admit(start, n int, now Time) {
	p.counts.Reads++
	p.readAt = now
	p.closeShortcut(now)
	arrived := now
	if p.arrivalsCanWait {
		arrived = p.can.arrivals.Arrived(now) // its wait in the device was part of its wait in the queue
	}
	arrived = p.advance(arrived, now)

	packets := p.pool.TakeAt(start, n, p.linkKind, p.batch.Virtio)
	if p.can.metadata != nil {
		packets.Head().Frame.Metadata = p.can.metadata.Metadata()
	}
	if p.unlocated.locator != nil && !p.pool.Full() && p.unlocated.mustWait(packets.Head().Frame, p.pool.Hasher(), arrived) {
		p.unlocated.add(&packets, arrived)
		return
	}
	p.enqueue(&packets, arrived)
}

// enqueue hands the packets of one frame to the link, if there is memory for their host.
func (p *Pump) enqueue(packets *packet.List, now Time) {
	p.identify(packets, now)
	fits := p.pool.Charge(packets.Head().Frame)
	for next := packets.Pop(); next != nil; next = packets.Pop() {
		if fits {
			p.link.Arrive(next, now)
		} else {
			p.link.refuse(next)
		}
	}
}

// identify adds to a frame what its bytes and its metadata do not tell.
func (p *Pump) identify(packets *packet.List, now Time) {
	f := packets.Head().Frame
	if p.locator != nil {
		p.locator.Locate(f, p.pool.Hasher(), now)
	}
	if f.Call {
		p.callUntil = now.Add(callPause)
	}
	f.SeparateTunnelFlows()
	if p.ownMarks {
		packets.Remark(f.Metadata.UploadDSCP)
	}
}
