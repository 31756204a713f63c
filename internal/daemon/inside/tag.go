package inside

import "aqmd/packet"

// A frame's Tag says where its packets are to be counted when they leave.
const (
	// slotBits has its host's slot in the Usage.
	slotBits = 1<<16 - 1
	// lightTag is set for a light frame.
	lightTag = 1 << 16
	// entryTag is set if it has an entry, whose way and set are in the bits from wayShift and setShift on.
	entryTag = 1 << 17
	wayShift = 24
	setShift = 32
)

// tagOf returns the bits that name e, which may be nil.
func tagOf(e *entry) uint64 {
	if e == nil {
		return 0
	}
	return entryTag | uint64(e.place.way)<<wayShift | uint64(e.place.set)<<setShift
}

// taggedEntry returns a frame's entry, or nil. No entry is reused while one of its frames is held.
func (c *Cache) taggedEntry(f *packet.Frame) *entry {
	if f.Tag&entryTag == 0 {
		return nil
	}
	return &c.entries[uint8(f.Tag>>wayShift)][uint16(f.Tag>>setShift)]
}
