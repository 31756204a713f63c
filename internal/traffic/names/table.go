package names

import (
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// entryOverhead is about what a map takes for an entry.
const entryOverhead = 128

type (
	tableKey interface {
		packet.Key | packet.Addr | question
	}
	tableValue interface{ *Site | *greeting | bool }
)

// table is a map of bounded size that keeps what has been used lately. It has two generations:
// when the recent one is full or old, it takes the place of the older one.
type table[K tableKey, V tableValue] struct {
	// room and life bound one generation.
	room units.Bytes
	life time.Duration

	recent, older map[K]sized[V]
	// used and began are the recent generation's.
	used  units.Bytes
	began units.Time
}

type sized[V tableValue] struct {
	value V
	size  units.Bytes
}

func (t *table[K, V]) age(now units.Time) {
	age := now.Sub(t.began)
	if t.recent != nil && t.used < t.room && age < t.life {
		return
	}
	t.older = t.recent
	if age >= 2*t.life {
		t.older = nil
	}
	t.recent, t.used, t.began = map[K]sized[V]{}, 0, now
}

// put takes the size of what the key and the value point to.
func (t *table[K, V]) put(now units.Time, key K, value V, size units.Bytes) {
	t.remove(key)
	t.age(now)
	t.recent[key] = sized[V]{value: value, size: size}
	t.used += size + entryOverhead
}

func (t *table[K, V]) get(now units.Time, key K) (value V, found bool) {
	t.age(now)
	if entry, found := t.recent[key]; found {
		return entry.value, true
	}
	entry, found := t.older[key]
	if found {
		t.put(now, key, entry.value, entry.size)
	}
	return entry.value, found
}

func (t *table[K, V]) remove(key K) {
	if entry, found := t.recent[key]; found {
		t.used -= entry.size + entryOverhead
		delete(t.recent, key)
	}
	delete(t.older, key)
}
