package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"aqmd/internal/text/suggest"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

const (
	// MaxClasses bounds the work for each frame, since classes are searched one by one.
	MaxClasses = 64
	// MaxClassValues bounds each list of a class, and has room for every host of a /24.
	MaxClassValues = 256
	// maxClassName is in characters. A name must fit a table's row and a metric's label.
	maxClassName = 64
)

type classDraft struct {
	header Setting
	// domainFiles has the settings that name a file of domains, each with its path as the only value.
	domainFiles []Setting
	name        given[string]
	rule        Rule
	priority    given[qdisc.Priority]
	quota       given[Quota]
	overQuota   given[units.Rate]
	qdisc       given[qdisc.Spec]
	directions  [2]classDirectionDraft
}

type classDirectionDraft struct {
	min, max, maxEach given[limit]
	qdisc             given[qdisc.Spec]
}

func parseClassName(name string) (string, error) {
	switch {
	case name == "" || utf8.RuneCountInString(name) > maxClassName || strings.ContainsFunc(name, unicode.IsControl):
		return "", fmt.Errorf("a name has 1 to %d characters, none of them a control character", maxClassName)
	case name == qdisc.DefaultClass:
		return "", fmt.Errorf("%q names the traffic that matches no class: choose another name", name)
	}
	return name, nil
}

func parsePriority(text string) (qdisc.Priority, error) {
	var names []string
	for _, priority := range []qdisc.Priority{qdisc.Low, qdisc.Normal, qdisc.High} {
		if strings.EqualFold(text, priority.String()) {
			return priority, nil
		}
		names = append(names, priority.String())
	}
	return qdisc.Normal, suggest.Unknown("priority", text, names)
}

func checkClasses(classes []classDraft) error {
	for i := range classes {
		c := &classes[i]
		switch {
		case c.name.setting == nil:
			return c.header.fail(errors.New(`the class needs a name, as in ` + c.header.example("name", "tablet")))
		case slices.ContainsFunc(classes[:i], func(other classDraft) bool { return other.name.value == c.name.value }):
			return c.name.setting.fail(fmt.Errorf("an earlier class is named %q too", c.name.value))
		case c.rule.isEmpty():
			return c.header.fail(fmt.Errorf("the class %q needs hosts, ports or dscp, or else domains, apps, hours, remote or protocols", c.name.value))
		}
	}
	return nil
}

// resolveClasses returns the classes of one direction, whose own settings are in out.
func (c *Config) resolveClasses(direction packet.Direction, drafts []classDraft, out *Direction) ([]qdisc.Class, error) {
	var classes []qdisc.Class
	for i := range drafts {
		draft := &drafts[i]
		own := &draft.directions[direction]
		if first := own.max.or(own.maxEach).or(own.min).setting; !out.Shaped() && first != nil {
			return nil, first.fail(fmt.Errorf("the %s has no rate, so its classes would do nothing: give it one, or \"unlimited\"", direction))
		}
		spec := own.qdisc.or(draft.qdisc).or(given[qdisc.Spec]{value: out.Qdisc})
		if spec.setting != nil {
			if spec.value.Link != (qdisc.LinkWords{}) {
				return nil, spec.setting.fail(errors.New("a class's words cannot set a rate, a burst or framing: use max, and the link's overhead"))
			}
			c.addWarnings(spec)
			// What "aqmd check" prints for a class that takes the direction's discipline must mean the same.
			if out.Qdisc.HostQueues() && spec.value.Describe(qdisc.Line{}) == out.Qdisc.Describe(qdisc.Line{}) {
				spec.value = out.Qdisc
			}
		}
		if err := own.check(direction, &out.Pace); err != nil {
			return nil, err
		}
		class := qdisc.Class{
			Name: draft.name.value, Match: c.Rules[i].Match, Priority: draft.priority.value, Qdisc: spec.value,
			Min: own.min.value.rate, MinPercent: own.min.value.percent,
			Max: own.max.value.rate, MaxPercent: own.max.value.percent,
		}
		if err := c.capEach(&class, own.maxEach, direction); err != nil {
			return nil, err
		}
		classes = append(classes, class)
	}
	return classes, c.checkMinimums(direction, drafts, out.Rate)
}

// capEach gives a class its cap for each device, if it has one in this direction.
func (c *Config) capEach(class *qdisc.Class, each given[limit], direction packet.Direction) error {
	if !each.value.isSet() {
		return nil
	}
	class.MaxEach, class.MaxEachPercent = each.value.rate, each.value.percent
	class.MaxEachByFrame = each.value.auto
	name := class.Qdisc.Name()
	if name == "cake" {
		return nil
	}
	c.Warnings = append(c.Warnings, fmt.Sprintf("%s: the class runs cake in place of %s, since only cake has queues for each device", each.setting.Origin, name))
	var err error
	class.Qdisc, err = qdisc.Parse(defaultQdisc[direction])
	return err
}
