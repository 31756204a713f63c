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
	set            *flowSet[S]
	stale          bool  // its weight in the ranking is out of date
	way            uint8 // its place in its set
	table          uint8 // the number of its table, where a store has several
	index          int32 // its place in its store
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

// mostSets bounds the flow tables of all a queue's classes together, to the 65536 buckets that one table can have.
const mostSets = 65536 / ways

// flowSet is the buckets that a flow can choose from.
type flowSet[S comparable] struct {
	tags [ways]packet.Hash
	// size is less than ways in the last set of some tables.
	size uint8
	// busy has a bit for each bucket that is on a list, and cannot go to another flow.
	busy    uint8
	buckets [ways]bucket[S]
}

// flowTable is a set-associative table of buckets. A set is made when a flow first needs
// it, so that a large table costs neither time nor memory until it is used.
type flowTable[S comparable] struct {
	// sets is nil before the first packet.
	sets   []*flowSet[S]
	slots  int
	number uint8
	// newest also stands in for the missing sets, once no more may be made.
	newest *flowSet[S]
	// indirect, missed and collided count the lookups that did not end at the home bucket.
	indirect, missed, collided uint64
	// searchAt is when a bucket may next be searched for a guest's packets.
	searchAt Time
}

func (b *bucket[S]) isBusy() bool { return b.set.busy>>b.way&1 != 0 }

func (b *bucket[S]) setBusy(busy bool) {
	b.set.busy &^= 1 << b.way
	if busy {
		b.set.busy |= 1 << b.way
	}
}

// homeOf returns the set and the way that a slot stands for.
func (t *flowTable[S]) homeOf(slot int, store *flowStore[S]) (set *flowSet[S], way int) {
	if t.sets == nil {
		t.sets = make([]*flowSet[S], (t.slots+ways-1)/ways)
	}
	if set = t.sets[slot/ways]; set != nil {
		return set, slot % ways
	}
	if t.newest != nil && *store.spareSets <= 0 {
		return t.newest, slot % int(t.newest.size)
	}
	t.newest = store.newSet(min(t.slots-slot/ways*ways, ways), t.number)
	t.sets[slot/ways] = t.newest
	return t.newest, slot % ways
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
	set, home := t.homeOf(slotOf(hash, t.slots), store)
	if set.tags[home] == hash {
		return &set.buckets[home], owned
	}
	tags := set.tags[:set.size]
	if way := slices.Index(tags, hash); way >= 0 {
		t.indirect++
		return &set.buckets[way], owned
	}

	b := &set.buckets[home]
	if vacant := ^set.busy & uint8(1<<len(tags)-1); vacant != 0 {
		// If the home bucket holds packets of guests, some may be this flow's. In a bucket of
		// its own the flow would overtake them, unless they are sought out and taken along.
		mayBeGuest := !b.empty() && b.packets.Head().Enqueued < b.lastGuest
		if !mayBeGuest || p.Enqueued >= t.searchAt && hash == p.Frame.Hashes.Flow|1 {
			way := chooseWay(tags, vacant, home)
			t.missed++
			tags[way] = hash
			if mayBeGuest {
				t.searchAt = p.Enqueued.Add(searchEvery)
				store.move(hash, b, &set.buckets[way])
			}
			return &set.buckets[way], taken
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
	all       []*bucket[S]
	spareSets *int
	// ranking is a tournament: node n holds the heavier of nodes 2n and 2n+1.
	// It is brought up to date only when asked, for the buckets in stale.
	ranking []contestant
	stale   []*bucket[S]
}

type contestant struct {
	bytes Bytes
	index int32
}

// newSet makes so many buckets for the table with the given number.
func (s *flowStore[S]) newSet(size int, table uint8) *flowSet[S] {
	*s.spareSets--
	set := &flowSet[S]{size: uint8(size)}
	for way := range size {
		b := &set.buckets[way]
		b.set, b.way = set, uint8(way)
		b.table, b.index = table, int32(len(s.all))
		s.all = append(s.all, b)
	}
	if len(s.all) > len(s.ranking)/2 {
		s.growRanking()
	}
	return set
}

// growRanking starts the tournament anew, with room for all buckets.
func (s *flowStore[S]) growRanking() {
	leaves := 1 << bits.Len(uint(len(s.all)-1))
	s.ranking = make([]contestant, 2*leaves)
	s.stale = slices.Grow(s.stale, leaves-len(s.stale))
	for _, b := range s.all {
		if !b.empty() {
			s.touch(b)
		}
	}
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

// heaviest returns the bucket with the most bytes, and of equals the one that was made first. One must hold a packet.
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
	return s.all[s.ranking[1].index]
}

func (s *flowStore[S]) drain(out *packet.List) {
	for _, b := range s.all {
		if !b.empty() {
			s.touch(b)
			b.drain(out, &s.occupancy)
		}
	}
}
