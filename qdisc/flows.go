package qdisc

import (
	"math/bits"
	"slices"
	"time"

	"aqmd/packet"
)

// The flow table and lists that fq_codel, fq_pie and cake share. S is what each keeps for a flow.

// bucket is the queue of one flow, or of several once the table is crowded.
type bucket[S comparable] struct {
	lane
	next, previous *bucket[S]
	deficit        Bytes
	stale          bool   // its weight in the ranking is out of date
	slot           uint16 // in its table
	index          int32  // in its store
	state          S
	// lastGuest is when a flow that does not own the bucket last put a packet in it.
	lastGuest Time
}

// bucketList is a line of buckets that wait for their turn.
type bucketList[S comparable] struct {
	head, tail *bucket[S]
	length     int
}

func (l *bucketList[S]) push(b *bucket[S]) {
	b.previous = l.tail
	b.next = nil
	if l.tail == nil {
		l.head = b
	} else {
		l.tail.next = b
	}
	l.tail = b
	l.length++
}

func (l *bucketList[S]) remove(b *bucket[S]) {
	if b.previous == nil {
		l.head = b.next
	} else {
		b.previous.next = b.next
	}
	if b.next == nil {
		l.tail = b.previous
	} else {
		b.next.previous = b.previous
	}
	l.length--
}

// ways is how many buckets a flow can choose from. Flows share a bucket only
// when that many are busy, where a plain hash table has them collide by chance.
// Linux's cake has as many.
const ways = 8

// searchEvery is the least time between two searches of a shared bucket for one flow's
// packets. It keeps a flood of new flows from causing a search of a long queue for each.
const searchEvery = 20 * time.Millisecond

// flowTable is a set-associative table of buckets.
type flowTable[S comparable] struct {
	buckets []bucket[S]
	tags    []packet.Hash
	// busy has a bit for each bucket of a set that is on a list, and cannot go to another flow.
	busy []uint8
	// indirect, missed and collided count the lookups that did not end at the home bucket.
	indirect, missed, collided uint64
	// searchAt is when a bucket may next be searched for a guest's packets.
	searchAt Time
}

func newFlowTable[S comparable](buckets []bucket[S]) flowTable[S] {
	for i := range buckets {
		buckets[i].slot = uint16(i)
	}
	return flowTable[S]{buckets: buckets, tags: make([]packet.Hash, len(buckets)), busy: make([]uint8, (len(buckets)+ways-1)/ways)}
}

func (t *flowTable[S]) isBusy(b *bucket[S]) bool { return t.busy[b.slot/ways]>>(b.slot%ways)&1 != 0 }

func (t *flowTable[S]) setBusy(b *bucket[S], busy bool) {
	t.busy[b.slot/ways] &^= 1 << (b.slot % ways)
	if busy {
		t.busy[b.slot/ways] |= 1 << (b.slot % ways)
	}
}

func slotOf(hash packet.Hash, slots int) int { return int(uint64(hash) * uint64(slots) >> 32) }

// claim says how a flow came by its bucket.
type claim uint8

const (
	owned  claim = iota // the flow had the bucket before
	taken               // the bucket was free, and still has the state of an earlier flow
	shared              // the bucket belongs to another flow, and this one is its guest
)

// find returns the bucket for a packet of the flow with the given hash.
func (t *flowTable[S]) find(hash packet.Hash, p *packet.Packet, store *flowStore[S]) (*bucket[S], claim) {
	hash |= 1 // the tag 0 is for a bucket that was never used
	home := slotOf(hash, len(t.tags))
	if t.tags[home] == hash {
		return &t.buckets[home], owned
	}
	first := home &^ (ways - 1)
	set := t.tags[first:min(first+ways, len(t.tags))]
	for i, tag := range set {
		if tag == hash {
			t.indirect++
			return &t.buckets[first+i], owned
		}
	}

	b := &t.buckets[home]
	if vacant := ^t.busy[home/ways] & uint8(1<<len(set)-1); vacant != 0 {
		// If the home bucket holds packets of guests, some may be this flow's. In a bucket of
		// its own the flow would overtake them, unless they are sought out and taken along.
		mayBeGuest := !b.empty() && b.packets.Head().Enqueued < b.lastGuest
		if !mayBeGuest || p.Enqueued >= t.searchAt && hash == p.Frame.Hashes.Flow|1 {
			slot := first + chooseWay(set, vacant, home-first)
			t.missed++
			t.tags[slot] = hash
			if mayBeGuest {
				t.searchAt = p.Enqueued.Add(searchEvery)
				store.move(hash, b, &t.buckets[slot])
			}
			return &t.buckets[slot], taken
		}
	}
	t.collided++
	b.lastGuest = p.Enqueued + 1
	return b, shared
}

// chooseWay picks one of the free ways: home, but first any that was never
// used, so that a resting flow keeps its state.
func chooseWay(set []packet.Hash, vacant uint8, home int) int {
	if unused := slices.Index(set, 0); set[home] != 0 && unused >= 0 {
		return unused
	}
	if vacant>>home&1 != 0 {
		return home
	}
	return bits.TrailingZeros8(vacant)
}

// flowStore is the buckets of one discipline. It can name the one that holds
// the most bytes without looking at them all, so that a flood of flows cannot
// make an overflow expensive.
type flowStore[S comparable] struct {
	occupancy
	all []bucket[S]
	// ranking is a tournament: node n holds the heavier of nodes 2n and 2n+1.
	// It is brought up to date only when asked, for the buckets in stale.
	ranking []contestant
	stale   []*bucket[S]
}

type contestant struct {
	bytes Bytes
	index int32
}

func newFlowStore[S comparable](buckets int) flowStore[S] {
	leaves := 1
	for leaves < buckets {
		leaves *= 2
	}
	s := flowStore[S]{all: make([]bucket[S], buckets), ranking: make([]contestant, 2*leaves), stale: make([]*bucket[S], 0, buckets)}
	for i := range s.all {
		s.all[i].index = int32(i)
	}
	return s
}

// touch notes that b's backlog is about to change.
func (s *flowStore[S]) touch(b *bucket[S]) {
	if !b.stale {
		b.stale = true
		s.stale = append(s.stale, b)
	}
}

// Go does not inline push and pop, so code that runs for every packet takes their two steps itself.

func (s *flowStore[S]) push(b *bucket[S], p *packet.Packet) {
	s.touch(b)
	b.push(p, &s.occupancy)
}

func (s *flowStore[S]) pop(b *bucket[S]) *packet.Packet {
	s.touch(b)
	return b.pop(&s.occupancy)
}

// move takes the packets of the flow with the given tag from one bucket to another.
func (s *flowStore[S]) move(tag packet.Hash, from, to *bucket[S]) {
	s.touch(from)
	var previous *packet.Packet
	for p := from.packets.Head(); p != nil; {
		next := p.Behind()
		if p.Frame.Hashes.Flow|1 == tag {
			from.forget(from.packets.RemoveAfter(previous), &s.occupancy)
			s.push(to, p)
		} else {
			previous = p
		}
		p = next
	}
}

// heaviest returns the bucket with the most bytes, and of equals the first.
func (s *flowStore[S]) heaviest() *bucket[S] {
	for _, b := range s.stale {
		b.stale = false
		winner := contestant{bytes: b.bytes, index: b.index}
		for node := len(s.ranking)/2 + int(b.index); node > 0 && s.ranking[node] != winner; node /= 2 {
			s.ranking[node] = winner
			if rival := s.ranking[node^1]; rival.bytes > winner.bytes || rival.bytes == winner.bytes && node&1 == 1 {
				winner = rival
			}
		}
	}
	s.stale = s.stale[:0]
	return &s.all[s.ranking[1].index]
}

func (s *flowStore[S]) drain(out *packet.List) {
	for i := range s.all {
		if b := &s.all[i]; !b.empty() {
			s.touch(b)
			b.drain(out, &s.occupancy)
		}
	}
}
