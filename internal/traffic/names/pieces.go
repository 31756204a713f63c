package names

import (
	"bytes"
	"slices"

	"aqmd/packet"
	"aqmd/units"
)

const (
	// LongestGreeting is how far into a connection its name is looked for. A post-quantum ClientHello has about 2 kB.
	LongestGreeting units.Bytes = 8 << 10
	// mostPieces is twice what Chromium cuts its ClientHello into, to keep middleboxes honest.
	mostPieces = 64
	// pieceOverhead is the memory of a piece beside its data.
	pieceOverhead = 48
)

// piece is a part of a client's stream, at a TCP sequence number or at the offset of a QUIC CRYPTO frame.
type piece struct {
	at   packet.Serial
	data []byte
}

// pieces is the parts of a greeting that have come so far. They are sorted, and may overlap or leave gaps.
type pieces struct {
	all  []piece
	held units.Bytes
}

func (p *pieces) size() units.Bytes { return p.held + units.Bytes(len(p.all))*pieceOverhead }

// add keeps a copy of data. At a limit it forgets the earlier pieces, which have not led to a name.
func (p *pieces) add(at packet.Serial, data []byte) {
	data = data[:min(len(data), int(LongestGreeting))]
	isRepeat := slices.ContainsFunc(p.all, func(known piece) bool { return known.at == at && len(known.data) >= len(data) })
	if isRepeat || len(data) == 0 {
		return
	}
	if len(p.all) == mostPieces || p.held >= LongestGreeting {
		*p = pieces{}
	}
	place := slices.IndexFunc(p.all, func(known piece) bool { return known.at.After(at) })
	if place < 0 {
		place = len(p.all)
	}
	p.all = slices.Insert(p.all, place, piece{at: at, data: bytes.Clone(data)})
	p.held += units.Bytes(len(data))
}

// from returns the stream from one piece on, up to the first gap.
func (p *pieces) from(first int) (text []byte) {
	start := p.all[first].at
	for _, next := range p.all[first:] {
		offset := uint32(next.at - start)
		if offset > uint32(len(text)) {
			break
		}
		overlap := min(len(text)-int(offset), len(next.data))
		text = append(text, next.data[overlap:]...)
	}
	return text
}

// nameInTCP tries the pieces that look like the start of a greeting. That need not be the first, as behind a proxy's preamble.
func (p *pieces) nameInTCP() string {
	triesLeft := 4 // bounds the work for a stream that is made to look so throughout
	for i, candidate := range p.all {
		if !startsTLS(candidate.data) && !startsHTTP(candidate.data) {
			continue
		}
		if name := nameInStream(p.from(i)); name != "" {
			return name
		}
		triesLeft--
		if triesLeft == 0 {
			break
		}
	}
	return ""
}

func nameInStream(text []byte) string {
	switch {
	case startsTLS(text):
		return nameInTLS(text)
	case startsHTTP(text):
		return nameInHTTP(text)
	}
	return ""
}
