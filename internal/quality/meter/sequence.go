package meter

import (
	"time"

	"aqmd/packet"
	"aqmd/units"
)

const (
	// reorderedWithin is how soon a packet that was only overtaken arrives. A repeat takes a round trip to the server.
	reorderedWithin = 4 * time.Millisecond
	// longestPause is more than one retransmission timeout. What goes missing in a longer one is an outage's.
	longestPause = time.Second
	// mostPerGap bounds what one gap counts for, since a long one is a single event.
	mostPerGap = 16
	// A repeat fills a hole that the receiver has reported, if it lies holeDepth packets back and comes within shortestTimeout of the packet before.
	holeDepth       = 3
	shortestTimeout = 200 * time.Millisecond
	// leastData leaves out the byte that a keepalive or a window probe repeats.
	leastData = 2
)

// sequence follows the data of one direction of a TCP connection. The zero sequence has seen none.
//
// As data arrives, a gap is a loss before aqmd. Data that leaves twice was lost after it. So neither counts what aqmd has dropped.
type sequence struct {
	// frontier is the first byte not yet seen.
	frontier packet.Serial
	// segment is the most that one packet has carried, or 0 before the first.
	segment uint16

	// These are for arrivals. They describe the latest gap, and the packet behind it.
	gapStart, gapEnd packet.Serial
	gapStamp         packet.Serial
	gapHasStamp      bool

	// unsent is for departures, and counts the bytes before the frontier that have never left.
	unsent uint32
	// at is when the latest gap showed, or when the latest packet left.
	at units.Time
}

// advance notes data, and returns how far beyond the frontier it starts. That is negative for old data.
func (s *sequence) advance(start packet.Serial, length, perPacket units.Bytes) (ahead int32) {
	if s.segment == 0 {
		s.frontier = start
	}
	s.segment = max(s.segment, uint16(perPacket))
	ahead = int32(start - s.frontier)
	if end := start + packet.Serial(length); end.After(s.frontier) {
		s.frontier = end
	}
	return ahead
}

// arrived takes a frame, which stands for so many packets.
func (s *sequence) arrived(tcp packet.TCPHeader, length units.Bytes, packets int, pause time.Duration, now units.Time) Count {
	perPacket := length
	if packets > 1 {
		perPacket = units.Bytes(int(length) / packets)
	}
	count := Count{Packets: int64(packets)}
	ahead := s.advance(tcp.Seq(), length, perPacket)
	switch {
	case ahead >= leastData && pause < longestPause:
		options := tcp.Options()
		s.gapStart, s.gapEnd = tcp.Seq()-packet.Serial(ahead), tcp.Seq()
		s.gapStamp, s.gapHasStamp = options.Value, options.HasTimestamp
		s.at = now
		count.Lost = int64(min((ahead-1)/int32(s.segment)+1, mostPerGap))
		count.Packets += count.Lost
	case ahead < 0 && length >= leastData && s.wasOvertaken(tcp, now):
		count = Count{Lost: -count.Packets}
	}
	return count
}

// wasOvertaken reports whether old data is no repeat, but was sent before the packet behind the latest gap.
func (s *sequence) wasOvertaken(tcp packet.TCPHeader, now units.Time) bool {
	options := tcp.Options()
	if s.gapHasStamp && options.HasTimestamp && options.Value != s.gapStamp {
		return s.gapStamp.After(options.Value)
	}
	inGap := !s.gapStart.After(tcp.Seq()) && s.gapEnd.After(tcp.Seq())
	return now.Sub(s.at) < reorderedWithin || inGap && s.gapHasStamp
}

// sent takes a packet. With onlyHoles it counts no repeat that a timeout may have caused, as a sleeping phone's does.
func (s *sequence) sent(start packet.Serial, length units.Bytes, now units.Time, onlyHoles bool) Count {
	// mostUnsent is beyond any window, and keeps the sum from wrapping.
	const mostUnsent = 1 << 30
	count := Count{Packets: 1}
	ahead := s.advance(start, length, length)
	switch {
	case ahead > 0:
		s.unsent = min(s.unsent+uint32(ahead), mostUnsent)
	case ahead == 0 || length < leastData:
	case s.unsent > 0:
		s.unsent -= min(s.unsent, uint32(length))
	case onlyHoles && (-ahead < holeDepth*int32(s.segment) || now.Sub(s.at) > shortestTimeout):
	case now.Sub(s.at) < longestPause:
		count.Lost = 1
	}
	s.at = now
	return count
}
