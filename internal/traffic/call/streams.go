package call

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
	// staleAfter is how many packets of other streams may pass before a stream gives up its place.
	staleAfter = 64
)

// streams follows a few of the streams in a flow. A conference has more, mixed in any order.
type streams struct {
	followed [followedStreams]stream
	used     uint8
	// count numbers the packets, and wraps around.
	count uint8
}

type stream struct {
	id, timestamp uint32
	sequence      uint16
	// run counts the latest packets that have each followed the one before, up to provingRun.
	run uint8
	// seenAt is the count at its latest packet.
	seenAt uint8
}

// observe reports whether the packet extends a stream that has proved itself.
func (s *streams) observe(h header) bool {
	s.count++
	own := s.find(h.stream)
	run := uint8(0)
	if own == nil {
		own = s.vacancy()
	} else if h.isReport || own.isFollowedBy(h) {
		run = min(own.run+1, provingRun)
	}
	*own = stream{id: h.stream, timestamp: h.timestamp, sequence: h.sequence, run: run, seenAt: s.count}
	return run == provingRun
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
func (s *streams) vacancy() *stream {
	if s.used < followedStreams {
		s.used++
		return &s.followed[s.used-1]
	}
	for i := range s.followed {
		if s.count-s.followed[i].seenAt > staleAfter {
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
