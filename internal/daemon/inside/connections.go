package inside

import (
	"slices"
	"time"

	"aqmd/internal/traffic/names"
	"aqmd/packet"
	"aqmd/units"
)

const (
	// mostListedCalls is more than an office has. Further calls go first too, but Calls leaves them out.
	mostListedCalls = 256
	// ConnectionPages is how many calls of Connections list all of them.
	ConnectionPages = cacheWays
)

// Fate is what has become of a connection's packets in one direction.
type Fate struct {
	Sent units.Bytes
	// Late counts those of SentPackets that waited too long for a call.
	SentPackets, Late, Dropped int64
	// Waited is the sum of the sent packets' waits.
	Waited time.Duration
}

// Plus returns the sum of f and other.
func (f Fate) Plus(other Fate) Fate {
	return Fate{
		Sent: f.Sent + other.Sent, SentPackets: f.SentPackets + other.SentPackets,
		Late: f.Late + other.Late, Dropped: f.Dropped + other.Dropped, Waited: f.Waited + other.Waited,
	}
}

// Since returns what has happened after earlier was taken. Counts that have gone back have started anew.
func (f Fate) Since(earlier Fate) Fate {
	if earlier.Sent > f.Sent || earlier.Late > f.Late || earlier.Dropped > f.Dropped {
		return f
	}
	return Fate{
		Sent: f.Sent - earlier.Sent, SentPackets: f.SentPackets - earlier.SentPackets,
		Late: f.Late - earlier.Late, Dropped: f.Dropped - earlier.Dropped, Waited: f.Waited - earlier.Waited,
	}
}

// Harmed returns the share of the packets that were late or dropped.
func (f Fate) Harmed() float64 {
	return float64(f.Late+f.Dropped) / float64(max(f.SentPackets+f.Dropped, 1))
}

// Connection is one direction of a connection.
type Connection struct {
	// Key is that of its download packets on the WAN, and so the same for both directions.
	Key    packet.Key
	Inside packet.Inside
	// Site is nil if it has no name.
	Site *names.Site
	// HasMedia is set if it carries the sound or the pictures of a call.
	HasMedia bool
	// Class is the place of the class that had its latest packet.
	Class uint8
	Fate
}

// Sent implements shaper.Accountant.
func (c *Cache) Sent(p *packet.Packet, now units.Time) {
	waited := now.Sub(p.Enqueued)
	c.sent(p, waited)
	e := c.taggedEntry(p.Frame)
	if e == nil {
		return
	}
	e.class = p.Frame.Class
	e.fate.Sent += p.Len
	e.fate.SentPackets++
	e.fate.Waited += waited
	if waited >= c.CallLate {
		e.fate.Late++
	}
	if e.key.Protocol == packet.TCP {
		c.Meter.Left(&e.metered, p, now)
	}
}

// Dropped implements shaper.Accountant.
func (c *Cache) Dropped(p *packet.Packet) {
	c.dropped(p)
	c.Drops.Add(&p.Frame.Headers, p.Frame.Data(), p.Len)
	if e := c.taggedEntry(p.Frame); e != nil {
		e.fate.Dropped++
	}
}

func (e *entry) connection(now units.Time) Connection {
	return Connection{Key: e.key, Inside: e.news, Site: e.site, HasMedia: e.detector.HasMedia(now), Class: e.class, Fate: e.fate}
}

// Connections returns one page of the connections that have had a packet lately.
// Copying a page holds the packet loop up only briefly.
func (c *Cache) Connections(page int, now units.Time) (all []Connection) {
	if c.entries[page] == nil {
		return nil
	}
	for i := range c.entries[page] {
		if e := &c.entries[page][i]; e.used != 0 && now.Sub(e.used) <= refresh {
			all = append(all, e.connection(now))
		}
	}
	return all
}

// listedCall is an entry that has become a call, and its counts until then.
type listedCall struct {
	entry  *entry
	before Fate
}

func (l *listedCall) goesOn(now units.Time) bool {
	return l.entry.isCall && l.entry.detector.IsCall(now)
}

// listCall adds an entry that is about to become a call, and forgets the calls that have ended.
func (c *Cache) listCall(e *entry, now units.Time) {
	c.calls = slices.DeleteFunc(c.calls, func(l listedCall) bool { return !l.goesOn(now) })
	if len(c.calls) < mostListedCalls {
		c.calls = append(c.calls, listedCall{entry: e, before: e.fate})
	}
}

// Calls is the connections that are calls, by their keys. Their counts start from when they became so.
type Calls map[packet.Key]Connection

// Calls returns a copy of the calls' counts.
func (c *Cache) Calls(now units.Time) Calls {
	calls := Calls{}
	for _, listed := range c.calls {
		if listed.goesOn(now) {
			call := listed.entry.connection(now)
			call.Fate = call.Since(listed.before)
			calls[call.Key] = call
		}
	}
	return calls
}

// Since returns what each call has done after earlier was taken, and leaves out those that did nothing.
func (all Calls) Since(earlier Calls) Calls {
	recent := Calls{}
	for key, call := range all {
		call.Fate = call.Since(earlier[key].Fate)
		if call.SentPackets+call.Dropped > 0 {
			recent[key] = call
		}
	}
	return recent
}

// UseClasses takes the names of the classes that are about to apply. What has last been
// in a class is still counted there, wherever that now stands, or else in the default class.
func (c *Cache) UseClasses(classes []string) {
	earlier := c.classes
	c.classes = classes
	if slices.Equal(earlier, classes) {
		return
	}
	move := func(place *uint8) {
		found := -1
		if int(*place) < len(earlier) {
			found = slices.Index(classes, earlier[*place])
		}
		if found < 0 {
			found = len(classes)
		}
		*place = uint8(found)
	}
	for _, way := range c.entries {
		for set := 0; way != nil && set < len(way); set++ {
			move(&way[set].class)
		}
	}
	for i := range c.slots {
		move(&c.slots[i].Class)
	}
}
