package qdisc

import (
	"math/bits"

	"aqmd/packet"
)

// hostTable counts the bulk flows of each host. It is set-associative like the flow table.
type hostTable [flowsPerTin + 1]struct {
	tag  packet.Hash
	bulk int32
}

// hostSlot is a place in a hostTable.
type hostSlot uint16

// ignoredHost is the slot for the hash 0, which stands for an end that the
// isolation mode ignores. Each flow is then a host of its own.
const ignoredHost hostSlot = flowsPerTin

// find returns the host's slot, which may be a new one or, in a crowded table, another host's too.
func (t *hostTable) find(hash packet.Hash) hostSlot {
	if hash == 0 {
		return ignoredHost
	}
	home := slotOf(hash, flowsPerTin)
	if t[home].tag == hash {
		return hostSlot(home)
	}
	first := home &^ (ways - 1)
	vacant := -1
	for i := first; i < first+ways; i++ {
		if t[i].tag == hash {
			return hostSlot(i)
		}
		if t[i].bulk == 0 && (vacant < 0 || i == home) {
			vacant = i
		}
	}
	if vacant < 0 {
		return hostSlot(home)
	}
	t[vacant].tag = hash
	return hostSlot(vacant)
}

// count notes that a host has one bulk flow more or fewer, and returns the
// change in the number of busy hosts.
func (t *hostTable) count(slot hostSlot, change int) int {
	if slot == ignoredHost {
		return change
	}
	before := t[slot].bulk
	t[slot].bulk += int32(change)
	if before == 0 || t[slot].bulk == 0 {
		return change
	}
	return 0
}

// roundsAhead is how many rounds have a list. A flow that must wait longer is visited
// on the way. It is a multiple of 64, so that rounds.occupied has no spare bits.
const roundsAhead = 2048

// rounds is cake's list of old flows, kept as a list for each round to come.
//
// A host's n flows each get 1/n of a quantum in a round, so on a single list a
// packet would cost n visits that send nothing. Here such a flow goes straight
// to the round in which it can send again.
type rounds struct {
	lists    [roundsAhead]bucketList[cakeFlow]
	occupied [roundsAhead / 64]uint64
	current  uint
	length   int
}

// push puts b at the end of the round that is the given number ahead.
func (r *rounds) push(b *bucket[cakeFlow], ahead uint) {
	round := (r.current + ahead) % roundsAhead
	r.lists[round].push(b)
	r.occupied[round/64] |= 1 << (round % 64)
	r.length++
}

// head returns the bucket whose turn it is. There must be one.
func (r *rounds) head() *bucket[cakeFlow] {
	for {
		if b := r.lists[r.current].head; b != nil {
			return b
		}
		word := r.current / 64
		r.occupied[word] &^= 1 << (r.current % 64)
		if later := r.occupied[word] >> (r.current % 64); later != 0 {
			r.current += uint(bits.TrailingZeros64(later))
		} else {
			r.current = (word + 1) * 64 % roundsAhead
		}
	}
}

func (r *rounds) removeHead(b *bucket[cakeFlow]) {
	r.lists[r.current].remove(b)
	r.length--
}
