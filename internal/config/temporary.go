package config

import (
	"slices"

	"aqmd/qdisc"
)

// WithClassFirst returns c with a class before its own, in each shaped direction and with that direction's discipline.
func (c Config) WithClassFirst(class qdisc.Class) Config {
	c.Rules = slices.Concat([]Rule{{Name: class.Name, Match: class.Match, priority: class.Priority}}, c.Rules)
	for i := range c.Directions {
		d := &c.Directions[i]
		if !d.Shaped() {
			continue
		}
		class.Qdisc = d.classless
		next := d.classless.WithClasses(slices.Concat([]qdisc.Class{class}, d.Qdisc.Classes()))
		if d.Qdisc.CallsFirst() {
			next = next.WithCallsFirst()
		}
		d.Qdisc = next
	}
	return c
}
