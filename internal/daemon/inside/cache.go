// Package inside finds the LAN host behind each packet on the WAN, through NAT, and keeps track of its connection.
//
// A [Cache] answers on the packet path, at once and in bounded memory. What it
// does not know it asks a [Resolver], which talks to the kernel at its own pace.
package inside

import (
	"time"

	"aqmd/internal/autorate"
	"aqmd/internal/quality/meter"
	"aqmd/internal/traffic/call"
	"aqmd/internal/traffic/names"
	"aqmd/packet"
	"aqmd/units"
)

const (
	// cacheSets makes room for 16,384 connections, three times as many as can have packets in a queue of 4 MiB.
	cacheSets = 1024
	// cacheWays is how many connections may share a set. With so many, a set is next to never full of busy ones.
	cacheWays = 16
	// staleAfter is how long a connection must be unused before its entry is taken rather than a new one.
	staleAfter = 2 * refresh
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
	// longestMoveWait is how long a flow that belongs in another queue waits for its queued packets
	// to leave before it moves. It is ten times CoDel's default target: a flow that outlasts it is
	// building a queue, and loses the packets that it overtakes.
	longestMoveWait = 50 * time.Millisecond
)

// question asks the resolver for a connection's inside end. Its key is that of the connection's download packets.
type question struct {
	key   packet.Key
	entry *entry // the resolver only hands it back
}

// answer is the resolver's. One without an entry has only a site.
type answer struct {
	question
	inside packet.Inside
	site   *names.Site
	found  bool
}

// place is where an entry is in its cache.
type place struct {
	way uint8
	set uint16
}

// entry is what the cache knows of one connection.
type entry struct {
	packet.Session
	place    place
	key      packet.Key    // of the connection's download packets
	inside   packet.Inside // the inside end that packets are labelled with now
	news     packet.Inside // the resolver's latest answer, which replaces inside when the flow moves
	hash     packet.Hash   // of inside.Addr
	device   packet.Hash   // of the address that stands for its device
	retries  uint8         // questions asked so far, up to settled
	answered bool          // whether the resolver has answered at all
	used     units.Time    // when the last packet came
	askAt    units.Time    // when to ask the resolver again
	moveBy   units.Time    // when the flow moves to another queue at the latest, or 0 if it stays

	// Like inside, these pick the flow's queue, and so change only when it moves.
	isCall     bool
	uploadDSCP packet.DSCP
	labels     packet.Labels

	naming
	detector call.Detector
	metered  meter.Connection
	class    uint8 // that of the latest packet to leave
	fate     Fate
}

// Cache is a shaper.Accountant for one direction. It belongs to that direction's packet loop.
type Cache struct {
	direction packet.Direction
	questions chan question
	answers   chan answer
	// tags has the hash of each entry's connection, so that a search need not look at the entries.
	tags *[cacheSets][cacheWays]packet.Hash
	// entries is indexed by the way first, and a way is allocated when a set first needs it. One large
	// array would not stay untouched: Go clears all of it if any of its pages has been used before.
	entries [cacheWays]*[cacheSets]entry
	// fragments holds the connection of the latest first fragment between two hosts.
	fragments [fragmentSlots]*entry
	// Usage counts for the hosts that are known for sure.
	Usage
	// CallLate is the wait from which a connection's packet counts as late.
	CallLate  time.Duration
	calls     []listedCall
	siteRules siteRules
	// Drops is for the automatic rate, and so is CallBytes, which counts what has arrived of calls.
	Drops     autorate.DropLog
	CallBytes units.Bytes
	// Meter reads the connections' loss and delay.
	Meter *meter.Meter
	// classes has the names of the classes, in their order.
	classes []string
	// caps has the rates that devices are held to, by their hashes.
	caps map[packet.Hash]units.Rate
}

// NewCaches returns an empty cache for each packet.Direction. Until a resolver serves them, they report the addresses on the wire.
func NewCaches() (caches [2]*Cache) {
	meters := meter.NewPair()
	for _, d := range packet.Directions {
		caches[d] = &Cache{
			direction: d, questions: make(chan question, backlog), answers: make(chan answer, backlog),
			tags: new([cacheSets][cacheWays]packet.Hash), calls: make([]listedCall, 0, mostListedCalls), Meter: meters[d],
		}
	}
	return caches
}

// Locate implements shaper.Locator.
func (c *Cache) Locate(f *packet.Frame, hasher *packet.Hasher, now units.Time) {
	e := c.entryOf(f, hasher, now)
	slot, pause := strangers, lightGap
	if e != nil {
		pause = now.Sub(e.used)
		c.touch(e, now)
		var heard call.Reception
		if f.Key.Protocol == packet.UDP {
			heard = e.detector.ObserveFrame(f, now)
		}
		c.moveIfDue(e, f, hasher, now)
		f.Join(&e.Session)
		f.SetInside(c.direction, e.inside, e.hash)
		f.Hashes.Device = e.device
		f.Inside.Unsure = !e.answered
		f.Labels = e.labels
		f.Call = e.isCall
		if f.Call {
			c.CallBytes += f.Len()
		}
		f.Metadata.UploadDSCP = e.uploadDSCP
		if len(c.caps) > 0 {
			f.DeviceCap = c.caps[e.device]
		}
		if f.Key.Protocol == packet.TCP {
			c.Meter.Arrived(&e.metered, f, pause, now)
		} else if heard.Expected != 0 || heard.Lost != 0 {
			c.Meter.Heard(&e.metered, f, heard)
		}
		if e.answered && (e.moveBy == 0 || e.inside == e.news) {
			slot = c.slotOf(&e.inside.Addr, e.hash)
		}
	} else {
		var key packet.Key
		_, wireHash := c.connectionOf(f, &key)
		f.SetInside(c.direction, onTheWire(&key), wireHash)
		f.Inside.Unsure = f.Version != 0
	}
	if f.Inside.MAC == (packet.MAC{}) {
		f.Inside.MAC = f.InsideMAC(c.direction) // on a bridge, that is the host's own
	}
	c.offer(f, slot, pause, now)
	f.Tag |= tagOf(e)
}

// Pending implements shaper.SlowLocator.
func (c *Cache) Pending(f *packet.Frame, hasher *packet.Hasher, now units.Time) bool {
	e := c.entryOf(f, hasher, now)
	if e == nil || e.answered {
		return false
	}
	c.touch(e, now)
	return true
}

// connectionOf sets key to that of a frame's connection. It returns whether that is complete, and the hash of the
// inside end's address on the wire. The key is not returned, since MIPS would copy it two bytes at a time.
func (c *Cache) connectionOf(f *packet.Frame, key *packet.Key) (complete bool, wireHash packet.Hash) {
	*key, complete = f.Connection()
	if c.direction == packet.Upload {
		*key = key.Reverse()
		return complete, f.Hashes.Src
	}
	return complete, f.Hashes.Dst
}

func onTheWire(key *packet.Key) packet.Inside {
	if !key.Protocol.HasPorts() {
		return packet.Inside{Addr: key.Dst}
	}
	return packet.Inside{Addr: key.Dst, Port: key.DstPort, RemotePort: key.SrcPort}
}

// entryOf takes in the resolver's answers, and returns the entry of a frame's connection, or nil if it cannot have one.
func (c *Cache) entryOf(f *packet.Frame, hasher *packet.Hasher, now units.Time) *entry {
	for len(c.answers) > 0 {
		c.accept(<-c.answers, hasher, now)
	}
	if f.Version == 0 || f.Control != packet.NotControl {
		return nil
	}
	var key packet.Key
	complete, wireHash := c.connectionOf(f, &key)
	fragment := &c.fragments[f.Hashes.Flow%fragmentSlots]
	if !complete {
		if e := *fragment; e != nil && e.key.Src == key.Src && e.key.Dst == key.Dst && e.key.Protocol == key.Protocol {
			return e
		}
		return nil
	}
	e := c.find(f.Hashes.Flow, &key, wireHash, now)
	if f.Fragment() {
		*fragment = e
	}
	return e
}

// lookUp returns a connection's entry, or nil.
func (c *Cache) lookUp(flow packet.Hash, key *packet.Key) *entry {
	set := flow % cacheSets
	for way, tag := range &c.tags[set] {
		if tag != flow || c.entries[way] == nil {
			continue
		}
		if e := &c.entries[way][set]; sameKey(&e.key, key) {
			return e
		}
	}
	return nil
}

// find returns a connection's entry, which may be new, or nil if there is no room.
func (c *Cache) find(flow packet.Hash, key *packet.Key, wireHash packet.Hash, now units.Time) *entry {
	if e := c.lookUp(flow, key); e != nil {
		return e
	}
	set := flow % cacheSets
	way := c.vacancy(set, now)
	if way < 0 {
		return nil
	}
	c.tags[set][way] = flow
	e := &c.entries[way][set]
	*e = entry{place: place{way: uint8(way), set: uint16(set)}, key: *key, inside: onTheWire(key), hash: wireHash, device: wireHash}
	e.news = e.inside
	e.metered.Start(key)
	return e
}

// sameKey is *a == *b, which for a struct of this size would be a call to a loop over its bytes.
func sameKey(a, b *packet.Key) bool {
	return a.Src == b.Src && a.Dst == b.Dst && a.SrcPort == b.SrcPort && a.DstPort == b.DstPort && a.Protocol == b.Protocol
}

// vacancy returns a set's first way that is stale or new, or else the idle one that was used longest ago, or -1.
func (c *Cache) vacancy(set packet.Hash, now units.Time) int {
	oldest := -1
	for way := range cacheWays {
		if c.entries[way] == nil {
			c.entries[way] = new([cacheSets]entry)
		}
		switch e := &c.entries[way][set]; {
		case !e.Idle():
		case e.used == 0 || now.Sub(e.used) > staleAfter:
			return way
		case oldest < 0 || e.used < c.entries[oldest][set].used:
			oldest = way
		}
	}
	return oldest
}

// touch notes that e is in use, and asks about it when that is due.
func (c *Cache) touch(e *entry, now units.Time) {
	e.used = now
	if now >= e.askAt && len(c.questions) < backlog {
		e.askAt = now.Add(min(firstRetry<<(2*e.retries), refresh))
		e.retries = min(e.retries+1, settled)
		c.questions <- question{key: e.key, entry: e} // nobody else sends, so there is still room
	}
}

// moveIfDue lets a flow go to another queue when that is safe: for a new host, mark or site, or as a call that begins or ends.
func (c *Cache) moveIfDue(e *entry, f *packet.Frame, hasher *packet.Hasher, now units.Time) {
	isCall := e.detector.IsCall(now)
	uploadDSCP := f.Metadata.UploadDSCP
	if f.Fragment() {
		uploadDSCP = e.uploadDSCP // the kernel's program knows no fragment's connection
	}
	labels := c.siteRules.labelsOf(&e.naming, isCall)
	if e.moveBy == 0 && (isCall != e.isCall || uploadDSCP != e.uploadDSCP || labels != e.labels) {
		e.moveBy = now.Add(longestMoveWait)
	}
	if e.moveBy == 0 || !e.Idle() && now < e.moveBy {
		return
	}
	if isCall && !e.isCall {
		c.listCall(e, now)
	}
	e.inside = e.news
	e.hash = hasher.Host(&e.news.Addr)
	e.isCall = isCall
	e.uploadDSCP = uploadDSCP
	e.labels = labels
	e.moveBy = 0
	e.Move()
}

func (c *Cache) accept(a answer, hasher *packet.Hasher, now units.Time) {
	e := a.entry
	if e == nil {
		c.acceptName(&a, hasher)
		return
	}
	if e.key != a.key {
		return // the entry has been reused for another connection since the question was asked
	}
	e.answered = true
	e.metered.Belongs(&e.news.Addr)
	e.rename(a.site)
	if a.found {
		e.askAt = now.Add(refresh)
		e.retries = settled
	}
	e.news = a.inside
	// This need not wait for the move, since a flow takes its packets along to another device.
	e.device = hasher.Host(new(deviceAddress(&e.news)))
	if a.inside == e.inside {
		e.moveBy = 0
	} else if e.moveBy == 0 {
		e.moveBy = now.Add(longestMoveWait)
	}
}
