package history

import (
	"iter"
	"maps"
	"slices"

	"aqmd/units"
)

// usage is the traffic of a minute, an hour or a day.
type usage struct {
	span
	volumes map[accountID]Volume
}

func newUsage(s span) *usage { return &usage{span: s, volumes: map[accountID]Volume{}} }

func (u *usage) add(id accountID, v Volume) {
	if v != (Volume{}) {
		u.volumes[id] = u.volumes[id].Plus(v)
	}
}

// appendTo writes nothing for a time without traffic.
func (u *usage) appendTo(to []byte) []byte {
	if len(u.volumes) == 0 {
		return to
	}
	return appendRecord(to, usageKind, u.span, func(e *encoder) {
		for _, id := range slices.Sorted(maps.Keys(u.volumes)) {
			e.number(int64(id))
			for _, bytes := range u.volumes[id] {
				e.number(int64(bytes))
			}
		}
	})
}

func (r record) volumes() iter.Seq2[accountID, Volume] {
	return func(yield func(accountID, Volume) bool) {
		for in := r.fields; in.more(); {
			if !yield(accountID(in.number()), Volume{units.Bytes(in.number()), units.Bytes(in.number())}) {
				return
			}
		}
	}
}
