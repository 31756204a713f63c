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
	cacheSets, cacheWays = 2048, 4
	fragmentSlots        = 64
	// backlog is how many questions, and answers, can wait.
	backlog = 256

	// A connection from outside is tracked only after its first packet has passed, so a miss is soon retried.
	firstRetry = 5 * time.Millisecond
	// refresh catches a port that NAT has given to another host, and a new MAC.
	refresh = 30 * time.Second
	// patience is how long a flow's move waits for its queue to empty. A flow
	// that outlasts it is building a queue, and loses what it overtakes.
	patience = 50 * time.Millisecond
)

// question is about a connection, named as its downloads are.
type question struct {
	key   packet.Key
	entry *entry // the resolver only hands it back
}

type answer struct {
	question
	inside packet.Inside
	found  bool
}

type entry struct {
	packet.Session
	key          packet.Key
	inside, news packet.Inside
	hash         packet.Hash // of inside.Addr
	retries      uint8
	answered     bool
	used, askAt  units.Time
	moveBy       units.Time // 0 without news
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
		key, wireHash = key.Reverse(), f.Hashes.Src
	}
	inside, hash := onTheWire(&key), wireHash
	if e := c.lookUp(f, &key, complete, wireHash); e != nil {
		c.tend(e, hasher, now)
		f.Join(&e.Session)
		if inside, hash = e.inside, e.hash; e.answered && e.moveBy == 0 {
			c.Usage.add(&inside.Addr, hash, units.Bytes(len(f.Data())), now)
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
		c.questions <- question{e.key, e} // nobody else sends, so there is still room
	}
	if e.moveBy != 0 && (e.Idle() || now >= e.moveBy) {
		e.inside, e.hash, e.moveBy = e.news, hasher.Host(&e.news.Addr), 0
		e.Move()
	}
}

// settled is the count of retries from which they come at the pace of a refresh.
const settled = 7

func (c *Cache) accept(a answer, now units.Time) {
	e := a.entry
	if e.key != a.key {
		return // it has gone to another connection meanwhile
	}
	if e.answered = true; a.found {
		e.askAt, e.retries = now.Add(refresh), settled
	}
	if e.news = a.inside; a.inside == e.inside {
		e.moveBy = 0
	} else if e.moveBy == 0 {
		e.moveBy = now.Add(patience)
	}
}
