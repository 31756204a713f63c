package inside

import (
	"time"

	"aqmd/packet"
	"aqmd/units"
)

const (
	// usageSets makes room for 512 hosts, a guest network's worth.
	usageSets = 64
	// usageWays is how many hosts may share a set before the one seen longest ago is forgotten.
	usageWays = 8
	// strangers is the slot for the packets whose host is not known yet.
	strangers = usageSets * usageWays

	// A packet is light if it has at most lightSize, and its flow has paused for lightGap. So are those of games, calls and DNS.
	lightSize = 512
	lightGap  = 5 * time.Millisecond

	// mostLead bounds how many packets one class can be ahead of a host's others, so that a change soon shows.
	mostLead = 16
)

// Use is what has become of a host's packets.
type Use struct {
	Offered, Sent        units.Bytes
	SentPackets, Dropped int64
	// Waited is the sum of the sent packets' waits.
	Waited time.Duration
	// Light counts the light packets that have left or were dropped. LateLight is those of them that were late or dropped.
	Light, LateLight int64
	// LightWaited is the light packets' part of Waited.
	LightWaited time.Duration
	// MAC is zero if it is not known.
	MAC packet.MAC
	// Class is the place of the class that has lately had most of the host's packets.
	Class uint8
}

// Plus returns the sum of u and other, with the MAC and the class of the one that has sent more.
func (u Use) Plus(other Use) Use {
	if other.Sent > u.Sent {
		u.MAC, u.Class = other.MAC, other.Class
	}
	u.Offered += other.Offered
	u.Sent += other.Sent
	u.SentPackets += other.SentPackets
	u.Dropped += other.Dropped
	u.Waited += other.Waited
	u.Light += other.Light
	u.LateLight += other.LateLight
	u.LightWaited += other.LightWaited
	return u
}

// MeanWait returns that of the sent packets, or 0 without any.
func (u Use) MeanWait() time.Duration { return u.Waited / time.Duration(max(u.SentPackets, 1)) }

// Uses has an entry for each inside host. The zero address stands for all that are not known yet.
type Uses map[packet.Addr]Use

// Since returns what each host has done after earlier was taken, and leaves out those that did nothing.
func (u Uses) Since(earlier Uses) Uses {
	recent := Uses{}
	for address, use := range u {
		// Counts that have gone back are of a host that was forgotten meanwhile.
		if before := earlier[address]; before.Offered <= use.Offered && before.Sent <= use.Sent && before.Dropped <= use.Dropped {
			use.Offered -= before.Offered
			use.Sent -= before.Sent
			use.SentPackets -= before.SentPackets
			use.Dropped -= before.Dropped
			use.Waited -= before.Waited
			use.Light -= before.Light
			use.LateLight -= before.LateLight
			use.LightWaited -= before.LightWaited
		}
		if use.Offered > 0 || use.Sent > 0 {
			recent[address] = use
		}
	}
	return recent
}

// Usage keeps a Use for each inside host. When it is full it forgets hosts that have been idle longest.
type Usage struct {
	// Late is the wait from which a light packet is late.
	Late  time.Duration
	slots [strangers + 1]usageSlot
}

type usageSlot struct {
	Use
	address packet.Addr
	// device is the hash that the host shares with its device's other addresses.
	device packet.Hash
	used   units.Time
	// lead is how many more packets Class has had than the others.
	lead int
}

// slotOf returns the host's slot, which may have been another's until now.
func (u *Usage) slotOf(address *packet.Addr, hash packet.Hash) int {
	first := int(hash%usageSets) * usageWays
	oldest := first
	for i := first; i < first+usageWays; i++ {
		if u.slots[i].address == *address {
			return i
		}
		if u.slots[i].used < u.slots[oldest].used {
			oldest = i
		}
	}
	u.slots[oldest] = usageSlot{address: *address}
	return oldest
}

// offer counts a frame whose flow has paused for so long, and notes in the frame's Tag where it was counted.
func (u *Usage) offer(f *packet.Frame, at int, pause time.Duration, now units.Time) {
	slot := &u.slots[at]
	slot.Offered += f.Len()
	slot.MAC = f.Inside.MAC
	slot.device = f.Hashes.Device
	slot.used = now
	f.Tag = uint64(at)
	if f.Len() <= lightSize && pause >= lightGap && !isBareACK(f) {
		f.Tag |= lightTag
	}
}

// isBareACK reports whether f only acknowledges. Such packets are part of a bulk flow, however few.
func isBareACK(f *packet.Frame) bool {
	tcp := f.TCP(f.Data())
	return tcp != nil && f.PayloadLen() == 0 && tcp.Flags()&packet.SYN == 0
}

func (u *Usage) sent(p *packet.Packet, waited time.Duration) {
	f := p.Frame
	slot := &u.slots[f.Tag&slotBits]
	slot.Sent += p.Len
	slot.SentPackets++
	slot.Waited += waited
	if f.Tag&lightTag != 0 {
		slot.Light++
		slot.LightWaited += waited
		if waited >= u.Late {
			slot.LateLight++
		}
	}
	switch {
	case f.Class == slot.Class:
		slot.lead = min(slot.lead+1, mostLead)
	case slot.lead > 0:
		slot.lead--
	default:
		slot.Class = f.Class
	}
}

func (u *Usage) dropped(p *packet.Packet) {
	slot := &u.slots[p.Frame.Tag&slotBits]
	slot.Dropped++
	if p.Frame.Tag&lightTag != 0 {
		slot.Light++
		slot.LateLight++
	}
}

// Uses returns a copy of the counts.
func (u *Usage) Uses() Uses {
	uses := Uses{}
	for i := range u.slots {
		if slot := &u.slots[i]; slot.Offered > 0 {
			uses[slot.address] = slot.Use
		}
	}
	return uses
}

// UseCaps has the frames of each host's device bring its cap from now on, and those of all others none.
func (c *Cache) UseCaps(caps map[packet.Addr]units.Rate) {
	c.caps = map[packet.Hash]units.Rate{}
	for i := range strangers {
		if rate, capped := caps[c.slots[i].address]; capped {
			c.caps[c.slots[i].device] = rate
		}
	}
}
