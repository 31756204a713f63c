// Package inside finds the LAN host behind each packet on the WAN, through NAT.
//
// A [Cache] answers on the packet path, at once and in bounded memory. What it
// does not know it asks a [Resolver], which talks to the kernel at its own pace.
package inside

import (
	"time"

	"aqmd/packet"
	"aqmd/units"
)

const (
	// cacheSets makes room for 8192 connections, more than a home keeps busy at once.
	cacheSets = 2048
	// cacheWays is how many connections may share a set. It is small because each packet searches its set.
	cacheWays = 4
	// fragmentSlots is how many pairs of hosts can be followed through fragments at once. Fragments are rare.
	fragmentSlots = 64
	// backlog is how many questions, and how many answers, can wait: enough for the burst of connections of a web page.
	backlog = 256

	// firstRetry is the wait before a connection that was not found is asked about again. It is
	// short because a connection from outside is tracked as soon as its first packet has passed.
	firstRetry = 5 * time.Millisecond
	// refresh is how often a known connection is asked about again, to catch a new MAC or a port that
	// NAT has given to another host. Linux forgets an unanswered UDP connection after the same time.
	refresh = 30 * time.Second
	// settled is the count of retries at which their wait, which grows fourfold from firstRetry, has reached refresh.
	settled = 7
	// longestMoveWait is how long a flow whose inside host has been found waits for its queued packets
	// to leave before it moves to that host's queue. It is ten times CoDel's default target: a flow
	// that outlasts it is building a queue, and loses the packets that it overtakes.
	longestMoveWait = 50 * time.Millisecond
)

// question asks the resolver for a connection's inside end. Its key is that of the connection's download packets.
type question struct {
	key   packet.Key
	entry *entry // the resolver only hands it back
}

type answer struct {
	question
	inside packet.Inside
	found  bool
}

// entry is what the cache knows of one connection.
type entry struct {
	packet.Session
	key      packet.Key    // of the connection's download packets
	inside   packet.Inside // the inside end that packets are labelled with now
	news     packet.Inside // the resolver's latest answer, which replaces inside when the flow moves
	hash     packet.Hash   // of inside.Addr
	retries  uint8         // questions asked so far, up to settled
	answered bool          // whether the resolver has answered at all
	used     units.Time    // when the last packet came
	askAt    units.Time    // when to ask the resolver again
	moveBy   units.Time    // when news replaces inside at the latest, or 0 if the two agree
}

// Cache is a shaper.Locator for one direction. It belongs to that direction's packet loop.
type Cache struct {
	direction packet.Direction
	questions chan question
	answers   chan answer
	sets      *[cacheSets][cacheWays]entry
	// fragments holds the connection of the latest first fragment between two hosts.
	fragments [fragmentSlots]*entry
	// Usage counts the bytes of the hosts that are known for sure.
	Usage Usage
}

// NewCache returns an empty cache. Until a resolver serves it, it reports the addresses on the wire.
func NewCache(d packet.Direction) *Cache {
	return &Cache{
		direction: d, questions: make(chan question, backlog), answers: make(chan answer, backlog),
		sets: new([cacheSets][cacheWays]entry),
	}
}

// Locate implements shaper.Locator.
func (c *Cache) Locate(f *packet.Frame, hasher *packet.Hasher, now units.Time) {
	for len(c.answers) > 0 {
		c.accept(<-c.answers, now)
	}
	key, complete := f.Connection()
	wireHash := f.Hashes.Dst
	if c.direction == packet.Upload {
		key = key.Reverse()
		wireHash = f.Hashes.Src
	}
	inside := onTheWire(&key)
	hash := wireHash
	if e := c.lookUp(f, &key, complete, wireHash); e != nil {
		c.tend(e, hasher, now)
		f.Join(&e.Session)
		inside = e.inside
		hash = e.hash
		if e.answered && e.moveBy == 0 {
			c.Usage.add(&inside.Addr, hash, f.Len(), now)
		}
	}
	if inside.MAC == (packet.MAC{}) {
		inside.MAC = f.InsideMAC(c.direction) // on a bridge, that is the host's own
	}
	f.SetInside(c.direction, inside, hash)
}

func onTheWire(key *packet.Key) packet.Inside {
	if !key.Protocol.HasPorts() {
		return packet.Inside{Addr: key.Dst}
	}
	return packet.Inside{Addr: key.Dst, Port: key.DstPort, RemotePort: key.SrcPort}
}

// lookUp returns the connection's entry, or nil if it cannot have one.
func (c *Cache) lookUp(f *packet.Frame, key *packet.Key, complete bool, wireHash packet.Hash) *entry {
	if f.Version == 0 || f.Control != packet.NotControl {
		return nil
	}
	fragment := &c.fragments[f.Hashes.Flow%fragmentSlots]
	if !complete {
		if e := *fragment; e != nil && e.key.Src == key.Src && e.key.Dst == key.Dst && e.key.Protocol == key.Protocol {
			return e
		}
		return nil
	}
	e := c.find(&c.sets[f.Hashes.Flow%cacheSets], key, wireHash)
	if f.Fragment() {
		*fragment = e
	}
	return e
}

func (c *Cache) find(set *[cacheWays]entry, key *packet.Key, wireHash packet.Hash) *entry {
	var oldest *entry
	for i := range set {
		e := &set[i]
		if e.key == *key {
			return e
		}
		if e.Idle() && (oldest == nil || e.used < oldest.used) {
			oldest = e
		}
	}
	if oldest != nil {
		*oldest = entry{key: *key, inside: onTheWire(key), hash: wireHash}
	}
	return oldest
}

// tend asks about e when that is due, and applies an answer when that is safe.
func (c *Cache) tend(e *entry, hasher *packet.Hasher, now units.Time) {
	e.used = now
	if now >= e.askAt && len(c.questions) < backlog {
		e.askAt = now.Add(min(firstRetry<<(2*e.retries), refresh))
		e.retries = min(e.retries+1, settled)
		c.questions <- question{key: e.key, entry: e} // nobody else sends, so there is still room
	}
	if e.moveBy != 0 && (e.Idle() || now >= e.moveBy) {
		e.inside = e.news
		e.hash = hasher.Host(&e.news.Addr)
		e.moveBy = 0
		e.Move()
	}
}

func (c *Cache) accept(a answer, now units.Time) {
	e := a.entry
	if e.key != a.key {
		return // the entry has been reused for another connection since the question was asked
	}
	e.answered = true
	if a.found {
		e.askAt = now.Add(refresh)
		e.retries = settled
	}
	e.news = a.inside
	if a.inside == e.inside {
		e.moveBy = 0
	} else if e.moveBy == 0 {
		e.moveBy = now.Add(longestMoveWait)
	}
}
