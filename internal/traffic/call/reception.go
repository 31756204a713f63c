package call

import (
	"time"

	"aqmd/units"
)

const (
	// A packet is late, and not lost, if at most mostLate have overtaken it, and the stream has not paused since.
	mostLate = 16
	// clockSpan is how long a stream's timestamps are held against the time, to find their rate.
	clockSpan = 2 * time.Second
	// jitterWeight is that of RFC 3550, section 6.4.1.
	jitterWeight = 16
)

// clockRates has those that RTP's codecs use, in ticks a millisecond.
var clockRates = [...]int32{8, 16, 24, 32, 48, 90}

// Reception is what one frame's sequence number and timestamp show of the way that it has come.
type Reception struct {
	// Expected counts the frame's packet, and the Lost ones before it. Lost is -1 for a packet that had been given up.
	Expected, Lost int
	// Jitter is how unevenly the flow's packets have lately come, or 0 if that is not known.
	Jitter time.Duration
}

// reception places a packet in a stream that has proved itself.
func (s *streams) reception(own *stream, h header, now tick) Reception {
	step := int16(h.sequence - own.sequence)
	switch {
	case step < 0 && step >= -mostLate && now-own.seenAt <= staleAfter:
		return Reception{Lost: -1}
	case !own.isFollowedBy(h):
		return Reception{}
	}
	// A source may number all its payload types together, so that the gap is another's packets.
	for i := range s.used {
		other := &s.followed[i]
		if since := int16(h.sequence - other.sequence); sameSource(other.id, h.stream) && since > 0 {
			step = min(step, since)
		}
	}
	return Reception{Expected: int(step), Lost: int(step) - 1}
}

// pacing measures the jitter of one of a flow's streams.
type pacing struct {
	stream uint32
	// timestamp and arrived are the latest picture's or sound's. spanStamp and spanBegan are the first of the open span.
	timestamp, spanStamp uint32
	// rate is 0 until it has been found.
	rate               int32
	arrived, spanBegan units.Time
	jitter             time.Duration
}

// observe looks only at the first packet of a picture, since its sender spreads the others out.
func (p *pacing) observe(h header, now units.Time) {
	if now.Sub(p.arrived) > clockSpan {
		*p = pacing{stream: h.stream, timestamp: h.timestamp, spanStamp: h.timestamp, arrived: now, spanBegan: now}
	}
	ticks := int32(h.timestamp - p.timestamp)
	if h.stream != p.stream || ticks <= 0 {
		return
	}
	if p.rate != 0 {
		sentAfter := time.Duration(ticks) * time.Millisecond / time.Duration(p.rate)
		p.jitter += ((now.Sub(p.arrived) - sentAfter).Abs() - p.jitter) / jitterWeight
	}
	p.timestamp, p.arrived = h.timestamp, now
	if span := now.Sub(p.spanBegan); span >= clockSpan {
		p.rate = nearestRate(int32(h.timestamp-p.spanStamp), span)
		p.spanStamp, p.spanBegan = h.timestamp, now
	}
}

// nearestRate returns 0 if no usual rate is within an eighth.
func nearestRate(ticks int32, span time.Duration) int32 {
	for _, rate := range clockRates {
		if (time.Duration(ticks)*time.Millisecond/time.Duration(rate) - span).Abs() < span/8 {
			return rate
		}
	}
	return 0
}
