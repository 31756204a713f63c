// Package tcpmodel is both ends of a TCP connection in virtual time. It has what moves a queue in Linux 6.12:
// a window of whole packets, delayed acknowledgements, small bursts, SACK with RACK and tail loss probes
// (RFC 8985), and proportional rate reduction (RFC 6937).
//
// It assumes that acknowledgements are never lost and that packets keep their order, and never undoes a reduction.
package tcpmodel

import (
	"math/rand/v2"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// Payload is the data in a segment of 1500 bytes, beside IPv4 and TCP with timestamps.
const Payload units.Bytes = 1448

// Seq numbers a connection's segments from 0.
type Seq int64

// Segment is one packet of data.
type Segment struct {
	Seq Seq
	// SentAt differs for each transmission of a connection.
	SentAt units.Time
	ECN    packet.ECN
	// Push ends a burst, and CWR says that the sender has reduced its window.
	Push, CWR bool
}

// Options describes a connection.
type Options struct {
	Algorithm Algorithm
	// ECN has a classic algorithm ask for marks. Scalable always does.
	ECN bool
	// RTT is the round trip with an empty queue.
	RTT time.Duration
	// InitialWindow is in segments.
	InitialWindow int
	// Segments is the length of the transfer, or 0 for one without an end.
	Segments int
}

// maxJitter bounds a random delay of each acknowledgement. It stands for the hosts' own
// timing, without which flows lock into a step that no real ones keep.
const maxJitter = 100 * time.Microsecond

// Connection is a sender, its receiver and the way back between them. Its owner carries the segments.
type Connection struct {
	sender   sender
	receiver receiver
	rtt      time.Duration
	random   *rand.Rand
	// returning is the acknowledgements on their way, oldest first.
	returning []ack
}

// Open returns a connection whose handshake ends at the given time. It hands each segment to send.
func Open(o Options, at units.Time, random *rand.Rand, send func(Segment)) *Connection {
	return &Connection{sender: newSender(o, at, send), receiver: newReceiver(), rtt: o.RTT, random: random}
}

// NextAt returns when Run has work.
func (c *Connection) NextAt() units.Time {
	next := min(c.sender.nextAt(), c.receiver.ackAt)
	if len(c.returning) > 0 {
		next = min(next, c.returning[0].arrives)
	}
	return next
}

// Run does one thing that is due.
func (c *Connection) Run(now units.Time) {
	switch {
	case len(c.returning) > 0 && c.returning[0].arrives <= now:
		a := c.returning[0]
		c.returning = c.returning[1:]
		c.sender.acknowledged(&a, now)
	case c.receiver.ackAt <= now:
		c.acknowledge(now)
	default:
		c.sender.runTimers(now)
	}
}

// Receive hands a segment to the receiver, and reports whether its data is new there.
func (c *Connection) Receive(s Segment, now units.Time) bool {
	fresh := c.receiver.receive(s, now)
	if c.receiver.ackAt <= now {
		c.acknowledge(now)
	}
	return fresh
}

func (c *Connection) acknowledge(now units.Time) {
	a := c.receiver.takeAck()
	a.arrives = now.Add(c.rtt + time.Duration(c.random.Int64N(int64(maxJitter))))
	if n := len(c.returning); n > 0 {
		a.arrives = max(a.arrives, c.returning[n-1].arrives)
	}
	c.returning = append(c.returning, a)
}

// Done reports whether the sender knows that the whole transfer has arrived.
func (c *Connection) Done() bool { return c.sender.board.oldest == c.sender.end }
