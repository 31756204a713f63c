package history

import (
	"sort"
	"time"

	"aqmd/internal/quality"
)

// Stretch is an hour or a day.
type Stretch struct {
	IsObserved bool
	Line       Volume
	// Troubled has for how long there was trouble at each place. Where several devices had some at once, it may count twice.
	Troubled map[quality.Cause]time.Duration
}

// Timeline returns the stretches between some rising times. A record counts for the one in which it begins.
func (l *Log) Timeline(bounds []time.Time) []Stretch {
	stretches := make([]Stretch, len(bounds)-1)
	for r := range recordsIn(l.records, l.appendPending(nil)) {
		at := sort.Search(len(bounds), func(i int) bool { return bounds[i].Unix() > r.start }) - 1
		if at < 0 || at >= len(stretches) {
			continue
		}
		if r.kind == qualityKind {
			stretches[at].addQuality(r.period())
		}
		if r.kind == usageKind {
			stretches[at].addUsage(r)
		}
	}
	return stretches
}

func (s *Stretch) addUsage(r record) {
	for id, volume := range r.volumes() {
		if id == wholeLine {
			s.Line = s.Line.Plus(volume)
		}
		return // the line's comes first
	}
}

func (s *Stretch) addQuality(p *period) {
	s.IsObserved = s.IsObserved || p.observed != 0
	for about, c := range p.troubles {
		lasted := time.Duration(int64(c.when.count())*p.slotLength()) * time.Second
		if about.symptom == quality.Capped || lasted < about.symptom.CountsFrom() {
			continue
		}
		if s.Troubled == nil {
			s.Troubled = map[quality.Cause]time.Duration{}
		}
		s.Troubled[about.symptom.Cause()] += lasted
	}
}
