package call

import "aqmd/units"

const (
	// followedStreams is how many of a flow's streams are followed at once. One in order is enough.
	followedStreams = 4
	// provingRun is how many packets of a stream must each follow the one before. Other protocols repeat
	// the bytes where RTP has its source, but do not count up beside them for so long.
	provingRun = 4
	// longestStep is how far a sequence number may advance. It allows for loss, and for a frame that stands for 64 packets.
	longestStep = 128
	// longestLeap is how far a timestamp may move either way: 23 s of video's clock.
	longestLeap = 1 << 21
	// staleAfter is how long a stream may pause before it gives up its place: some 200 ms, or several pictures.
	staleAfter tick = 3
)

// tick is a coarse time that takes little room. It counts 67 ms, and wraps around after 17 s.
type tick uint8

func tickAt(now units.Time) tick { return tick(now >> 26) }

// streams follows a few of the streams in a flow. A conference has more, mixed in any order.
type streams struct {
	followed [followedStreams]stream
	used     uint8
	pacing   pacing
}

type stream struct {
	id, timestamp uint32
	sequence      uint16
	// run counts the latest packets that have each followed the one before, up to provingRun.
	run    uint8
	seenAt tick
}

// observe finds evidence in a packet that extends a stream which has proved itself.
func (s *streams) observe(h header, at units.Time) (evidence, Reception) {
	now := tickAt(at)
	own := s.find(h.stream)
	var heard Reception
	if own != nil && own.run == provingRun && !h.isReport {
		heard = s.reception(own, h, now)
		s.pacing.observe(h, at)
		heard.Jitter = s.pacing.jitter
	}
	if heard.Lost < 0 {
		return none, heard // the stream goes on from the packets that overtook this one
	}
	run := uint8(0)
	if own == nil {
		own = s.vacancy(now)
	} else if h.isReport || own.isFollowedBy(h) {
		run = min(own.run+1, provingRun)
	}
	*own = stream{id: h.stream, timestamp: h.timestamp, sequence: h.sequence, run: run, seenAt: now}
	switch {
	case run < provingRun:
		return none, heard
	case h.isReport:
		return reports, heard
	}
	return media, heard
}

func (s *streams) find(id uint32) *stream {
	for i := range s.used {
		if s.followed[i].id == id {
			return &s.followed[i]
		}
	}
	return nil
}

// vacancy returns the place for a new stream. While all are in use, newcomers take turns in the last,
// so that streams which alternate cannot push each other out of all of them.
func (s *streams) vacancy(now tick) *stream {
	if s.used < followedStreams {
		s.used++
		return &s.followed[s.used-1]
	}
	for i := range s.followed {
		if now-s.followed[i].seenAt > staleAfter {
			return &s.followed[i]
		}
	}
	return &s.followed[followedStreams-1]
}

func (s *stream) isFollowedBy(h header) bool {
	step := h.sequence - s.sequence
	leap := int32(h.timestamp - s.timestamp)
	return step > 0 && step <= longestStep && leap > -longestLeap && leap < longestLeap
}
