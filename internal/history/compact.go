package history

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"aqmd/internal/config/hours"
	"aqmd/units"
)

const (
	// MostSize bounds a history.
	MostSize units.Bytes = 6_000_000
	// mostCompacted leaves room for the records that follow a compaction, which is due after mostGrowth or mostMinutes.
	mostCompacted = 5_000_000
	mostGrowth    = 800_000
	mostMinutes   = 24 * 60
)

// tier is a length of time, of which so many of the latest are kept. Older ones go into the next tier.
//
// They are counted in the order in which they were written, and not by the clock, so that a wrong clock deletes nothing.
type tier struct {
	length int64
	keeps  int
}

// day stands for one of any length.
const day = 25 * hour

var (
	qualityTiers = []tier{{length: minute, keeps: 7 * 24 * 60}, {length: hour, keeps: 366 * 24}}
	usageTiers   = []tier{{length: minute, keeps: 2 * 60}, {length: hour, keeps: 7 * 24}, {length: day, keeps: 366}}
	briefTiers   = []tier{{length: minute, keeps: 1}}
)

// around returns the tier's minute, hour or day that has a span's start, by the clock of a zone.
func (t tier) around(s span, zone *time.Location) span {
	at := timeOf(s.start).In(zone)
	switch {
	case s.length == t.length || s.length > hour:
		return s
	case t.length == hour:
		return span{start: s.start - int64(at.Minute()*minute+at.Second()), length: hour}
	}
	year, month, date := at.Date()
	start, end := time.Date(year, month, date, 0, 0, 0, 0, zone), time.Date(year, month, date+1, 0, 0, 0, 0, zone)
	return span{start: start.Unix(), length: end.Unix() - start.Unix()}
}

// coarsened returns the span that each of some spans goes into, or the zero span for one that is too old.
func coarsened(spans []span, tiers []tier, zone *time.Location) []span {
	targets := make([]span, len(spans))
	var latest span
	count := 0
	for i := len(spans) - 1; i >= 0 && len(tiers) > 0; {
		target := tiers[0].around(spans[i], zone)
		if target != latest {
			latest = target
			count++
		}
		if count > tiers[0].keeps || spans[i].length > tiers[0].length {
			tiers, latest, count = tiers[1:], span{}, 0
			continue
		}
		targets[i] = target
		i--
	}
	return targets
}

func isUnset(seconds int64) bool { return hours.ClockIsUnset(timeOf(seconds)) }

func (l *Log) needsCompaction() bool {
	return l.Brief || l.minutes >= mostMinutes || len(l.records)-l.compacted > mostGrowth || len(l.records) > mostCompacted+mostGrowth
}

// Compact writes the records anew: it merges the old ones, and drops the oldest and all about accounts that are gone.
func (l *Log) Compact() {
	l.Flush()
	c := compaction{Log: l, quality: qualityTiers, usage: usageTiers, events: mostEvents, closedClasses: map[accountID]bool{}}
	c.closeOldAccounts()
	if l.Brief {
		c.quality, c.usage, c.events = briefTiers, briefTiers, 0
	}
	compacted := c.write()
	for len(compacted) > mostCompacted {
		c.quality, c.usage, c.events = shortened(c.quality), shortened(c.usage), c.events*3/4
		compacted = c.write()
	}
	l.records, l.compacted = compacted, len(compacted)
	l.edition++
	l.minutes, l.sums = 0, nil
	maps.DeleteFunc(l.open, func(_ Condition, v *openEvent) bool { return !l.accounts.has(v.device) })
}

// shortened takes a quarter off each tier, for a history that would be too large.
func shortened(tiers []tier) []tier {
	tiers = slices.Clone(tiers)
	for i := range tiers {
		tiers[i].keeps = tiers[i].keeps * 3 / 4
	}
	return tiers
}

// closeOldAccounts keeps those that have had traffic latest.
func (c *compaction) closeOldAccounts() {
	lastUsed := map[accountID]int{}
	place := 0
	for r := range recordsIn(c.records) {
		if r.kind != usageKind {
			continue
		}
		place++
		for id := range r.volumes() {
			lastUsed[id] = place
		}
	}
	ids := c.accounts.ids()
	slices.SortStableFunc(ids, func(a, b accountID) int { return cmp.Compare(lastUsed[b], lastUsed[a]) })
	for rank, id := range ids {
		if rank >= keptAccounts || lastUsed[id] == 0 {
			c.closedClasses[id] = c.accounts.byID[id].isClass()
			c.accounts.remove(id)
		}
	}
}

// compaction is a log with what to keep of it.
type compaction struct {
	*Log
	quality, usage []tier
	events         int
	// closedClasses have their traffic dropped, since it is also some device's.
	closedClasses map[accountID]bool
}

func (c *compaction) write() []byte {
	out := appendVersion(make([]byte, 0, len(c.records)))
	for _, id := range c.accounts.ids() {
		out = c.accounts.byID[id].appendTo(out, id)
	}
	out = c.appendUsage(out)
	events := slices.DeleteFunc(latestEvents(c.records), func(v event) bool { return !c.accounts.has(v.device) })
	for _, v := range events[max(len(events)-c.events, 0):] {
		out = v.appendTo(out)
	}
	return c.appendQuality(out)
}

func (c *compaction) ofKind(kind recordKind) (records []record, spans []span) {
	for r := range recordsIn(c.records) {
		if r.kind == kind {
			records, spans = append(records, r), append(spans, r.span)
		}
	}
	return records, spans
}

func (c *compaction) appendQuality(out []byte) []byte {
	records, spans := c.ofKind(qualityKind)
	targets := coarsened(spans, c.quality, time.UTC)
	var merged *period
	for i, target := range targets {
		if target == (span{}) {
			continue
		}
		if merged == nil {
			merged = newPeriod(target)
		}
		merged.add(records[i].period())
		if i+1 == len(targets) || targets[i+1] != target {
			merged.keep(c.accounts.has)
			out, merged = merged.appendTo(out), nil
		}
	}
	return out
}

func (c *compaction) appendUsage(out []byte) []byte {
	records, spans := c.ofKind(usageKind)
	dateUnset(spans)
	merged := newUsage(span{})
	for i, target := range coarsened(spans, c.usage, c.now.Location()) {
		if target == (span{}) {
			continue
		}
		if target != merged.span {
			out, merged = merged.appendTo(out), newUsage(target)
		}
		for id, volume := range records[i].volumes() {
			switch {
			case c.accounts.has(id):
				merged.add(id, volume)
			case !c.closedClasses[id]:
				merged.add(others, volume)
			}
		}
	}
	return merged.appendTo(out)
}

// dateUnset moves the traffic from before a router's clock was set to the first true time after it, so that it counts for the month.
func dateUnset(spans []span) {
	for i := len(spans) - 2; i >= 0; i-- {
		if isUnset(spans[i].start) && !isUnset(spans[i+1].start) {
			spans[i] = spans[i+1]
		}
	}
}
