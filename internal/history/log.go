package history

import (
	"time"

	"aqmd/internal/quality"
	"aqmd/units"
)

// Log is a history. Its records only ever grow at the end, until a compaction writes them anew.
type Log struct {
	// Brief, if set, keeps no more than the last two minutes.
	Brief bool

	records []byte
	// edition counts the compactions, and compacted is the length of records after the latest.
	edition, compacted int
	// minutes counts those since then.
	minutes  int
	accounts accounts
	// now is the end of the latest second.
	now time.Time

	// These are not in records yet. The first two are nil between two minutes.
	quality *period
	usage   *usage
	open    map[Condition]*openEvent
	ended   []event
	// serial is that of the latest event.
	serial int64

	timings timings
	// sums has the running totals that are in use.
	sums map[sumKey]*Volume
}

// sumKey is an account, and from when it is counted.
type sumKey struct {
	id    accountID
	since int64
}

// NewLog returns a log that has the sound records of a file. These may be none.
func NewLog(records []byte) *Log {
	l := &Log{records: records, compacted: len(records), accounts: newAccounts(), timings: timings{}, open: map[Condition]*openEvent{}}
	if len(records) == 0 {
		l.records = appendVersion(nil)
	}
	for r := range recordsIn(records) {
		l.recall(r)
	}
	return l
}

func (l *Log) recall(r record) {
	switch r.kind {
	case eventKind:
		l.serial = max(l.serial, r.event().serial)
	case accountKind:
		if id, a := r.account(); id >= firstAccount && id.isValid() {
			l.accounts.put(id, a)
		}
	case usageKind:
		if r.length == minute {
			l.minutes++ // so that a router that restarts every night still compacts
		}
	default:
	}
}

// Add takes the next second. When a minute has ended, it adds that to the records.
func (l *Log) Add(s *Second) {
	// longestInterval bounds what one verdict stands for, after a stall.
	const longestInterval = 5 * time.Second
	clockWasSet := isUnset(l.now.Unix()) && !isUnset(s.Time.Unix()) && !l.now.IsZero()
	l.now = s.Time
	end := max(s.Time.Unix(), 1)
	first := max(s.Time.Add(-min(s.Length, longestInterval)).Unix(), 0)
	for second := min(first, end-1); second < end; second++ {
		l.openMinute(second)
		l.noteVerdict(&s.Verdict, second)
	}
	l.quality.figures = l.quality.figures.Plus(s.Verdict.Figures)
	l.noteUsage(s)
	l.followEvents(s)
	if clockWasSet {
		l.Compact()
	}
}

func (l *Log) openMinute(second int64) {
	s := span{start: second - second%minute, length: minute}
	if l.quality != nil && l.quality.span == s {
		return
	}
	if l.quality != nil {
		l.Flush()
		l.minutes++
	}
	if l.needsCompaction() {
		l.Compact()
	}
	l.quality, l.usage = newPeriod(s), newUsage(s)
	l.timings.expire(s)
}

func (l *Log) noteVerdict(v *quality.Verdict, second int64) {
	p := l.quality
	slot := p.slotAt(second)
	p.observed |= slot
	if v.LineSeen {
		p.lineSeen |= slot
	}
	for device := range v.Inside {
		id := l.accounts.ofDevice(device)
		p.timed.add(id)
		l.timings[deviceMinute{device: id, minute: p.span}] |= slot
	}
	for _, f := range v.Findings {
		about := subject{symptom: f.Symptom, direction: f.Direction, device: l.accounts.ofDevice(f.Device)}
		p.troubles[about] = p.troubles[about].plus(course{when: slot, delay: f.Delay, loss: f.Loss})
	}
}

func (l *Log) noteUsage(s *Second) {
	added := newUsage(l.usage.span)
	added.add(wholeLine, s.Line)
	added.add(others, s.Unknown)
	for i := range s.Devices {
		seen := &s.Devices[i]
		id := l.accounts.ofDevice(seen.ID)
		if a := l.accounts.byID[id]; a != nil {
			a.update(&seen.Device)
		}
		added.add(id, seen.Volume)
	}
	for name, volume := range s.Classes {
		if id := l.accounts.ofClass(name); id != others {
			added.add(id, volume)
		}
	}
	for id, volume := range added.volumes {
		l.usage.add(id, volume)
	}
	for key, sum := range l.sums {
		if added.end() > key.since {
			*sum = sum.Plus(added.volumes[key.id])
		}
	}
}

// appendPending writes what is not in the records yet, apart from the accounts.
func (l *Log) appendPending(to []byte) []byte {
	if l.quality != nil {
		to = l.quality.appendTo(to)
		to = l.usage.appendTo(to)
	}
	for _, v := range l.ended {
		to = v.appendTo(to)
	}
	for _, v := range l.open {
		to = v.appendTo(to)
	}
	return to
}

// Flush adds all that is pending to the records. The rest of the minute then gets records of its own.
func (l *Log) Flush() {
	l.records = l.appendPending(l.accounts.appendUnsaved(l.records))
	l.ended = nil
	if l.quality != nil {
		l.quality, l.usage = newPeriod(l.quality.span), newUsage(l.usage.span)
	}
}

// Totals returns the traffic of the periods that s names. It reads the records only when a period is new.
func (l *Log) Totals(s *Second) Totals {
	inUse := map[sumKey]*Volume{}
	sum := func(id accountID, since time.Time) Volume {
		key := sumKey{id: id, since: since.Unix()}
		inUse[key] = l.sums[key]
		if inUse[key] == nil {
			inUse[key] = new(l.usageSince(since).volumes[id])
		}
		return *inUse[key]
	}
	totals := Totals{Month: s.Month, Line: sum(wholeLine, s.Month), Quotas: map[string]units.Bytes{}}
	for name, since := range s.Quotas {
		if id := l.accounts.ofClass(name); id != others {
			totals.Quotas[name] = sum(id, since).Total()
		}
	}
	l.sums = inUse
	return totals
}

// Forget removes all mention of some devices. Their bytes stay in the line's total, and count as the others'.
func (l *Log) Forget(devices []quality.Device) {
	l.Flush()
	for _, device := range devices {
		if id, known := l.accounts.byKey[accountKey{device: device}]; known {
			l.accounts.remove(id)
		}
	}
	l.Compact()
}

// ForgetAll empties the log.
func (l *Log) ForgetAll() {
	empty := NewLog(nil)
	empty.Brief, empty.edition, empty.now = l.Brief, l.edition+1, l.now
	*l = *empty
}
