package schedule

import (
	"cmp"
	"encoding/binary"
	"slices"
	"time"

	"aqmd/units"
)

// stepsPerBlock keeps the search within a block to about a microsecond.
const stepsPerBlock = 64

type step struct {
	from time.Duration
	rate units.Rate
}

// steps holds a long series in less than half the room that a slice would take. The largest file has millions of steps.
type steps struct {
	blocks []block
	count  int
	last   step
}

// block is a step, and those after it as pairs of varints: the time since the step before, and the rate.
type block struct {
	first step
	later []byte
}

// add takes a step that is later than all before it.
func (s *steps) add(next step) {
	if s.count%stepsPerBlock == 0 {
		s.blocks = append(s.blocks, block{first: next})
	} else {
		b := &s.blocks[len(s.blocks)-1]
		b.later = binary.AppendUvarint(b.later, uint64(next.from-s.last.from))
		b.later = binary.AppendUvarint(b.later, uint64(next.rate))
	}
	s.count++
	s.last = next
}

// at returns the rate at a time, and when the next step begins if there is one. Before the first step, its rate holds.
func (s *steps) at(t time.Duration) (rate units.Rate, next time.Duration, hasNext bool) {
	after, _ := slices.BinarySearchFunc(s.blocks, t+1, func(b block, t time.Duration) int { return cmp.Compare(b.first.from, t) })
	if after == 0 {
		return s.blocks[0].first.rate, s.blocks[0].first.from, true
	}
	present, later := s.blocks[after-1].first, s.blocks[after-1].later
	for len(later) > 0 {
		since, sinceLen := binary.Uvarint(later)
		from := present.from + time.Duration(since)
		if from > t {
			return present.rate, from, true
		}
		itsRate, rateLen := binary.Uvarint(later[sinceLen:])
		present = step{from: from, rate: units.Rate(itsRate)}
		later = later[sinceLen+rateLen:]
	}
	if after == len(s.blocks) {
		return present.rate, 0, false
	}
	return present.rate, s.blocks[after].first.from, true
}
