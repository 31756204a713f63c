package qdisc

import (
	"math/bits"
	"slices"

	"aqmd/units"
)

// DefaultClass names the class of the packets that match no other.
const DefaultClass = "default"

// Priority says whether a class goes before the others, or yields to them.
type Priority int8

// The priorities. While the link is full, high classes together get up to seven eighths of
// what minimums and calls leave, and low classes a sixteenth of what the high ones leave.
const (
	Low    Priority = -1
	Normal Priority = 0
	High   Priority = 1
)

func (p Priority) String() string {
	switch {
	case p < Normal:
		return "low"
	case p > Normal:
		return "high"
	}
	return "normal"
}

// Percent is a part of a link's rate, up to 100.
type Percent float64

// Class is a part of the traffic with a queue of its own.
type Class struct {
	Name string
	Match
	// Min is a rate that the class gets before any other, and Max one that it never exceeds.
	// A rate of 0 or less means no guarantee, or no cap.
	Min, Max Rate
	// MaxEach, if more than 0, is a cap for each inside host. It needs cake, which replaces any other discipline.
	MaxEach Rate
	// Each of these that is more than 0 takes the place of its rate above, and follows the link's rate.
	// On a link without a limit it sets none.
	MinPercent, MaxPercent, MaxEachPercent Percent
	// MaxEachByFrame caps each inside host at the DeviceCap of its latest frame, in place of MaxEach.
	// All classes that have it share that cap.
	MaxEachByFrame bool
	// Throttle, if more than 0, lowers the class's cap to it.
	Throttle Rate
	Priority Priority
	// Qdisc is the class's discipline. A rate in its words has no effect here: use Max.
	Qdisc Spec
}

// Limits is a class's rates on one link. Each is 0 if there is none.
type Limits struct {
	Min, Max, MaxEach Rate
}

// LimitsAt returns the class's rates on a link of the given rate.
func (c *Class) LimitsAt(link Rate) Limits {
	limits := Limits{
		Min:     limitAt(link, c.Min, c.MinPercent),
		Max:     limitAt(link, c.Max, c.MaxPercent),
		MaxEach: limitAt(link, c.MaxEach, c.MaxEachPercent),
	}
	if c.Throttle > 0 && (limits.Max == 0 || c.Throttle < limits.Max) {
		limits.Max = c.Throttle
	}
	if limits.Max > 0 {
		limits.Min = min(limits.Min, limits.Max)
	}
	return limits
}

func limitAt(link, fixed Rate, percent Percent) Rate {
	switch {
	case percent > 0 && link.Paced():
		return max(link.Scale(float64(min(percent, 100))/100), units.MinRate)
	case percent > 0:
		return 0
	}
	return max(fixed, 0)
}

func (c *Class) capsEach() bool { return c.MaxEach > 0 || c.MaxEachPercent > 0 || c.MaxEachByFrame }

func (c *Class) hasCap() bool { return c.Max > 0 || c.MaxPercent > 0 || c.Throttle > 0 || c.capsEach() }

// Line returns what the class's discipline sees of the link.
func (c *Class) Line(link Line) Line {
	if most := c.LimitsAt(link.Rate).Max; most > 0 && (link.Rate <= 0 || link.Rate > most) {
		link.Rate = most
	}
	return link
}

// mostGuaranteed returns what the minimums may add up to. The other classes keep a tenth of the link.
func mostGuaranteed(link Rate) Rate {
	if !link.Paced() {
		return Unlimited
	}
	return link - link/10
}

// shrink returns a class's part of most, where its minimum is one of several that add up to wanted.
func shrink(minimum, wanted, most Rate) Rate {
	if wanted <= most || minimum == 0 {
		return minimum
	}
	high, low := bits.Mul64(uint64(minimum), uint64(most))
	part, _ := bits.Div64(high, low, uint64(wanted))
	return max(Rate(part), 1)
}

// ClassStats is a class at one instant.
type ClassStats struct {
	Stats
	Class string
	// These are the rates in force. Min is what the class gets even while all others claim theirs.
	Min, Max, MaxEach Rate
}

// WithClasses returns a Spec that sorts each packet into the first class that matches it, and the rest
// into a default class that runs s. Names must differ.
//
// Classes first get their minimums, which shrink together where they would take more than nine tenths of
// the link. Classes of one priority share the rest equally. If s has host queues, their hosts do instead,
// and a class without host queues counts as one host.
func (s Spec) WithClasses(classes []Class) Spec {
	if len(classes) == 0 {
		return s
	}
	outer := s.orDefault()
	outer.classes = append(slices.Clone(classes), Class{Name: DefaultClass, Qdisc: s})
	for i := range outer.classes {
		class := &outer.classes[i]
		if class.capsEach() && class.Qdisc.Name() != "cake" {
			class.Qdisc = Spec{}
		}
		class.Qdisc = class.Qdisc.orDefault()
	}
	outer.needsInside = true
	return outer
}

// Classes returns the classes given to WithClasses.
func (s Spec) Classes() []Class { return s.classes[:max(len(s.classes)-1, 0)] }

// WithClassesChanged returns a Spec whose classes are those of s, after change has been called with each and its place.
// It may change what a class matches, and its Throttle.
func (s Spec) WithClassesChanged(change func(place int, c *Class)) Spec {
	s.classes = slices.Clone(s.classes)
	for i := range s.Classes() {
		change(i, &s.classes[i])
	}
	return s
}
