package meter

import (
	"sync/atomic"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// The inside half of a round trip runs from a download's leaving aqmd's queue to its echo's reaching the upload's.
// Data is echoed by an acknowledgement. While a device sends data, the server's acknowledgements are echoed by its timestamps.
//
// The download's loop keeps marks of what has left, and the upload's loop publishes the latest echo. An echo bounds the
// time from both sides: by the latest mark that it covers, and by the oldest that it does not. A delayed acknowledgement
// covers all that the device has, and so does the last one of a phone that wakes. For these the lower bound is 0.

const (
	// slots is how many connections can be timed at once. One of a device's is enough.
	slots = 512
	// ways is how many slots a connection may choose from. One device gets half of them, which leaves room for another's only connection.
	ways = 4
	// slotLife is how long a connection that sends nothing keeps its slot from another.
	slotLife = time.Second
	// mostMarks is twice what marksPerTrip needs, for a delay that grows.
	mostMarks    = 32
	marksPerTrip = 16
	// shortestGap between two marks bounds the cost, and is the error on a network without a queue.
	shortestGap = 4 * time.Millisecond
	// leastEchoingData tells the packets of a transfer from a request.
	leastEchoingData = 512
)

// Timing bounds the least of some inside round trips.
type Timing struct {
	Samples         int
	AtLeast, AtMost time.Duration
	// At is when the echo came that gave AtLeast.
	At units.Time
}

// Plus returns the bounds on the least of both.
func (t Timing) Plus(other Timing) Timing {
	if t.Samples == 0 {
		return other
	}
	if other.Samples == 0 {
		return t
	}
	if other.AtLeast <= t.AtLeast {
		t.AtLeast, t.At = other.AtLeast, other.At
	}
	t.AtMost = min(t.AtMost, other.AtMost)
	t.Samples += other.Samples
	return t
}

// tick is a time in 32 bits, since wider atomics are slow on some routers. It counts 1024 ns, and wraps after 73 minutes.
type tick uint32

const tickShift = 10

func tickAt(now units.Time) tick { return tick(now >> tickShift) }

func (t tick) since(earlier tick) time.Duration {
	return time.Duration(int32(t-earlier)) << tickShift
}

// echo is the latest of one connection.
type echo struct {
	// owner is the connection's id. The download's loop writes it, and the upload's the rest.
	owner, serial, at atomic.Uint32
}

// publish writes the time last, and a reader takes it first. One that comes in between underrates the delay.
func (e *echo) publish(serial packet.Serial, now units.Time) {
	e.serial.Store(uint32(serial))
	e.at.Store(uint32(tickAt(now)))
}

// echoes is all that the two loops share.
type echoes [slots]echo

// firstSlotOf returns the first of the slots in which a connection's data of one direction can be timed.
func firstSlotOf(c *Connection, data packet.Direction) uint32 {
	return (c.id<<1 | uint32(data)) % (slots / ways) * ways
}

// slotOf returns the one of them that the connection has.
func (all *echoes) slotOf(c *Connection, data packet.Direction) (slot uint32, found bool) {
	first := firstSlotOf(c, data)
	for slot := first; slot < first+ways; slot++ {
		if all[slot].owner.Load() == c.id {
			return slot, true
		}
	}
	return 0, false
}

// note takes an upload.
func (all *echoes) note(c *Connection, f *packet.Frame, tcp packet.TCPHeader, now units.Time) {
	if tcp.Flags()&packet.ACK == 0 {
		return
	}
	if slot, found := all.slotOf(c, packet.Download); found {
		if received, isNews := c.received(tcp); isNews {
			all[slot].publish(received, now)
		}
	}
	if f.PayloadLen() < leastEchoingData {
		return
	}
	if slot, found := all.slotOf(c, packet.Upload); found {
		if options := tcp.Options(); options.HasTimestamp {
			all[slot].publish(options.Echo, now)
		}
	}
}

// received returns the end of the latest data that an upload shows to have reached the device.
// Behind a loss the plain acknowledgement stands still, for a time that is no queue's.
func (c *Connection) received(tcp packet.TCPHeader) (end packet.Serial, isNews bool) {
	const withTimestamp = 32 // the length of a header whose only option is that
	end = tcp.Ack()
	isNews = end != c.acknowledged
	c.acknowledged = end
	if isNews && len(tcp) <= withTimestamp {
		return end, true
	}
	options := tcp.Options()
	for _, block := range options.SACK() {
		if block.End.After(end) {
			end, isNews = block.End, true
		}
	}
	return end, isNews
}

// mark is a download that has left.
type mark struct {
	// serial is the least echo that covers it.
	serial packet.Serial
	left   tick
}

// stopwatch times one connection.
type stopwatch struct {
	// device is the hash of the connection's.
	device packet.Hash
	// heard is the time of the echo that was last looked at.
	heard tick
	// markAt is when the next mark is due.
	markAt units.Time
	// latest is the serial of the latest mark.
	latest packet.Serial
	// marks is a ring of count that await their echo, from first on.
	first, count uint8
	marks        [mostMarks]mark
}

// time takes a download that leaves with so much data.
func (m *Meter) time(c *Connection, f *packet.Frame, start packet.Serial, length units.Bytes, now units.Time) {
	data := packet.Download
	if length == 0 {
		data = packet.Upload
	}
	slot, isOwn := m.echoes.slotOf(c, data)
	if !isOwn {
		var isFree bool
		if slot, isFree = m.vacancy(firstSlotOf(c, data), f.Hashes.Device, now); !isFree {
			return
		}
	}
	watch, echo := &m.stopwatches[slot], &m.echoes[slot]
	if isOwn && watch.count > 0 {
		if timing := watch.read(echo, now); timing.Samples > 0 {
			r := m.reportOf(c, f)
			r.Inside[data] = r.Inside[data].Plus(timing)
		}
	}
	if now < watch.markAt {
		return
	}
	serial, known := serialOf(f, start, length)
	if !known {
		return
	}
	if !isOwn || watch.isDisused(now) && !serial.After(watch.latest) {
		*watch = stopwatch{heard: tick(echo.at.Load()), latest: serial - 1}
		echo.owner.Store(c.id)
	}
	watch.device = f.Hashes.Device // it may have been unknown at first
	watch.mark(serial, now)
}

// vacancy returns a slot from first on that a connection of the device may take.
func (m *Meter) vacancy(first uint32, device packet.Hash, now units.Time) (vacant uint32, found bool) {
	held := 0
	for slot := first; slot < first+ways; slot++ {
		switch watch := &m.stopwatches[slot]; {
		case watch.isDisused(now):
			vacant, found = slot, true
		case watch.device == device:
			held++
		}
	}
	return vacant, found && held < ways/2
}

func (w *stopwatch) isDisused(now units.Time) bool { return now.Sub(w.markAt) > slotLife }

func serialOf(f *packet.Frame, start packet.Serial, length units.Bytes) (serial packet.Serial, known bool) {
	if length > 0 {
		return start + packet.Serial(length), true
	}
	tcp := f.TCP(f.Data())
	if tcp == nil || tcp.Flags()&(packet.SYN|packet.RST) != 0 {
		return 0, false
	}
	options := tcp.Options()
	return options.Value, options.HasTimestamp
}

func (w *stopwatch) nth(n uint8) *mark { return &w.marks[(w.first+n)%mostMarks] }

// mark passes over a repeat, whose echo could be that of the first copy.
func (w *stopwatch) mark(serial packet.Serial, now units.Time) {
	if !serial.After(w.latest) {
		return
	}
	if w.count == mostMarks {
		w.count-- // the latest gives way, so that the marks reach up to now
	}
	*w.nth(w.count) = mark{serial: serial, left: tickAt(now)}
	w.count++
	w.latest = serial
	w.markAt = now.Add(min(max(tickAt(now).since(w.nth(0).left)/marksPerTrip, shortestGap), slotLife))
}

// read forgets the marks that a new echo covers, and returns one sample if there are any.
func (w *stopwatch) read(e *echo, now units.Time) (sample Timing) {
	at := tick(e.at.Load())
	if at == w.heard {
		return sample
	}
	w.heard = at
	serial := packet.Serial(e.serial.Load())
	for w.count > 0 && !w.nth(0).serial.After(serial) {
		sample = Timing{Samples: 1, AtMost: max(at.since(w.nth(0).left), 0), At: now.Add(at.since(tickAt(now)))}
		w.first = (w.first + 1) % mostMarks
		w.count--
	}
	if sample.Samples > 0 && w.count > 0 {
		sample.AtLeast = max(at.since(w.nth(0).left), 0)
	}
	return sample
}
