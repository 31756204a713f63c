package sim

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"strings"
	"time"

	"aqmd/internal/sim/tcpmodel"
	"aqmd/internal/sim/trace"
	"aqmd/packet"
	"aqmd/units"
)

// Load is TCP flows that send full-size packets as fast as they can.
type Load struct {
	Flows     int
	Algorithm tcpmodel.Algorithm
	ECN       bool
	// RTT is the round trip with an empty queue.
	RTT      time.Duration
	Duration time.Duration
}

func (l Load) String() string {
	flows := fmt.Sprintf("%d %s flows", l.Flows, map[tcpmodel.Algorithm]string{tcpmodel.CUBIC: "CUBIC", tcpmodel.Reno: "Reno"}[l.Algorithm])
	if l.Flows == 1 {
		flows = strings.TrimSuffix(flows, "s")
	}
	if l.ECN {
		flows += " using ECN"
	}
	return flows + " with a round trip of " + units.Delay(l.RTT)
}

// timerEvery is how often flows are started and checked for a timeout. It is a tenth of the shortest timeout.
const timerEvery = 20 * time.Millisecond

type flow struct {
	*tcpmodel.Sender
	header [headerLen]byte
	start  units.Time
}

// ack is on its way back to a sender.
type ack struct {
	at     units.Time
	flow   int
	seq    tcpmodel.Seq
	marked bool
}

// A packet's payload begins with its flow and its number, for the receiver.
const (
	flowAt    = len(trace.Header{})
	seqAt     = flowAt + 2
	headerLen = seqAt + 8
)

type closedLoop struct {
	Load
	link  *link
	flows []flow
	// acks is in order of time, since every flow has the same round trip. Those before index head have reached their senders.
	acks []ack
	head int
}

// Generate runs a closed loop of flows through one contender. It tells progress the share that is done.
func Generate(ctx context.Context, load Load, c Contender, seed Seed, fates io.Writer, progress func(float64)) (Result, error) {
	loop := &closedLoop{Load: load, flows: make([]flow, load.Flows)}
	loop.link = newLink(c, seed, 0, fates)
	loop.link.delivered = loop.acknowledge
	class := packet.TrafficClass(packet.NotECT)
	random := seed.Random(1)
	if load.ECN {
		class = packet.TrafficClass(packet.ECT0)
	}
	for i := range loop.flows {
		f := &loop.flows[i]
		header := trace.Flow(i).Header(MTU, class)
		copy(f.header[:], header[:])
		binary.NativeEndian.PutUint16(f.header[flowAt:], uint16(i))
		if i > 0 {
			// The others start within a few round trips of the first, so that they are not in step.
			f.start = units.Time(random.Int64N(int64(5*load.RTT + timerEvery)))
		}
	}

	end := units.Time(load.Duration)
	for now := units.Time(0); now < end; now = now.Add(timerEvery) {
		progress(float64(now) / float64(end))
		if ctx.Err() != nil {
			return Result{}, context.Cause(ctx)
		}
		loop.runTimers(now)
		loop.runUntil(min(now.Add(timerEvery), end))
	}
	return loop.link.finish()
}

func (c *closedLoop) runTimers(now units.Time) {
	for i := range c.flows {
		f := &c.flows[i]
		if now < f.start {
			continue
		}
		if f.Sender == nil {
			f.Sender = tcpmodel.NewSender(c.Algorithm, c.RTT, now)
		}
		f.CheckTimeout(now)
		c.send(i, now)
	}
}

func (c *closedLoop) send(i int, now units.Time) {
	f := &c.flows[i]
	for seq, ok := f.Send(); ok; seq, ok = f.Send() {
		binary.NativeEndian.PutUint64(f.header[seqAt:], uint64(seq))
		c.link.arrive(trace.Arrival{Index: c.link.arrivals, Time: now, Size: MTU, Header: f.header[:]})
	}
}

func (c *closedLoop) acknowledge(p *packet.Packet) {
	data := p.Frame.Data()
	c.acks = append(c.acks, ack{
		at:     c.link.now.Add(c.RTT),
		flow:   int(binary.NativeEndian.Uint16(data[flowAt:])),
		seq:    tcpmodel.Seq(binary.NativeEndian.Uint64(data[seqAt:])),
		marked: p.Marked(),
	})
}

func (c *closedLoop) runUntil(end units.Time) {
	for {
		next := ack{at: units.Never}
		if c.head < len(c.acks) {
			next = c.acks[c.head]
		}
		switch departAt := c.link.NextAt(); {
		case min(next.at, departAt) > end:
			return
		case departAt <= next.at:
			c.link.runUntil(departAt)
		default:
			c.head++
			if c.head > len(c.acks)/2 {
				c.acks = append(c.acks[:0], c.acks[c.head:]...)
				c.head = 0
			}
			c.flows[next.flow].Acked(next.seq, next.marked, next.at)
			c.send(next.flow, next.at)
		}
	}
}
