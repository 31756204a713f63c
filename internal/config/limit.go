package config

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// limit is a class's min, max or max_each: a rate, a part of the direction's rate, or neither.
type limit struct {
	rate    units.Rate
	percent qdisc.Percent
	// auto is a max_each that follows each device's own Wi-Fi.
	auto bool
}

func (l limit) isSet() bool { return l != limit{} }

// word returns l as it is written in the settings file.
func (l limit) word() string {
	if l.auto {
		return "auto"
	}
	if l.percent == 0 {
		return l.rate.Word()
	}
	return strconv.FormatFloat(float64(l.percent), 'f', -1, 64) + "%"
}

// quoted returns l in TOML, or "" if it is not set.
func (l limit) quoted() string { return quoteIf(l.isSet(), l.word()) }

func (l limit) String() string {
	if l.auto {
		return "what its own Wi-Fi carries"
	}
	if l.percent == 0 {
		return l.rate.String()
	}
	return l.word()
}

// at returns the rate that l stands for in a direction of the given rate.
func (l limit) at(rate units.Rate) units.Rate {
	if l.percent == 0 {
		return l.rate
	}
	return rate.Scale(float64(l.percent) / 100)
}

// alwaysExceeds reports whether l is more than other at every rate that the direction can have.
func (l limit) alwaysExceeds(other limit, pace *Pace) bool {
	isFixed := pace.Auto == nil && pace.Schedule == nil
	sameKind := (l.percent == 0) == (other.percent == 0)
	return other.isSet() && (isFixed || sameKind) && l.at(pace.Rate) > other.at(pace.Rate)
}

// percentage takes a decimal comma too. A number so small has no separator of thousands.
var percentage = regexp.MustCompile(`^(\d*[.,]?\d+)[\s\p{Zs}]*[%％]$`)

func parseLimitForEach(text string) (limit, error) {
	if strings.EqualFold(text, "auto") {
		return limit{auto: true}, nil
	}
	return parseLimit(text)
}

func limitForEach(c *qdisc.Class) limit {
	return limit{rate: c.MaxEach, percent: c.MaxEachPercent, auto: c.MaxEachByFrame}
}

func parseLimit(text string) (limit, error) {
	if !strings.ContainsAny(text, "%％") {
		rate, err := parseRate(text)
		if rate == units.Unlimited {
			rate = 0
		}
		return limit{rate: rate}, err
	}
	found := percentage.FindStringSubmatch(text)
	if found == nil {
		return limit{}, fmt.Errorf(`%.64q is not a percentage, such as "25%%"`, text)
	}
	percent, err := strconv.ParseFloat(strings.Replace(found[1], ",", ".", 1), 64)
	if err != nil || percent > 100 {
		return limit{}, fmt.Errorf("%.64q is more than the whole rate", text)
	}
	if percent == 0 {
		return limit{}, fmt.Errorf("%.64q is no rate: write off for none", text)
	}
	return limit{percent: qdisc.Percent(percent)}, nil
}

// check holds one class's limits against each other, in a direction of the given pace.
func (d *classDirectionDraft) check(direction packet.Direction, pace *Pace) error {
	for _, l := range []given[limit]{d.min, d.max, d.maxEach} {
		if l.value.percent != 0 && !pace.Rate.Paced() {
			return l.setting.fail(errors.New("a percentage needs a rate to follow, and the " + direction.String() + "'s is unlimited"))
		}
	}
	if d.maxEach.value.auto && direction == packet.Upload {
		return d.maxEach.setting.fail(errors.New("auto is for the download, since an upload has crossed the Wi-Fi before it reaches aqmd"))
	}
	if d.maxEach.value.alwaysExceeds(d.max.value, pace) {
		return d.maxEach.setting.fail(fmt.Errorf("max_each %v is more than max %v", d.maxEach.value, d.max.value))
	}
	if d.min.value.alwaysExceeds(d.max.value, pace) {
		return d.min.setting.fail(fmt.Errorf("min %v is more than max %v", d.min.value, d.max.value))
	}
	return nil
}

// checkMinimums refuses rates that exceed the direction's highest. Percentages ask for no rate of their own, and only draw a warning.
func (c *Config) checkMinimums(direction packet.Direction, drafts []classDraft, highest units.Rate) error {
	var rates, all units.Rate
	var last *Setting
	for i := range drafts {
		minimum := drafts[i].directions[direction].min
		if !minimum.value.isSet() {
			continue
		}
		last = minimum.setting
		rates += minimum.value.rate
		all += minimum.value.at(highest)
		if rates > highest {
			return last.fail(fmt.Errorf("the classes' min rates add up to %v, more than the %s's %v", rates, direction, highest))
		}
	}
	if all > highest {
		c.Warnings = append(c.Warnings, fmt.Sprintf("%s: the classes' min rates add up to more than the %s's, so they shrink together", last.Origin, direction))
	}
	return nil
}

// phrasedLimit is a limit with the format of a phrase about it.
type phrasedLimit struct {
	limit
	phrase string
}

// limitsOf returns those that the class has.
func limitsOf(c *qdisc.Class) []phrasedLimit {
	each := "at most %v for each device"
	if c.MaxEachByFrame {
		each = "for each device, just below %v"
	}
	return slices.DeleteFunc([]phrasedLimit{
		{limit: limit{rate: c.Min, percent: c.MinPercent}, phrase: "at least %v"},
		{limit: limit{rate: c.Max, percent: c.MaxPercent}, phrase: "at most %v"},
		{limit: limitForEach(c), phrase: each},
	}, func(l phrasedLimit) bool { return !l.isSet() })
}

// ClassRules returns a phrase about each limit of a class, and about its priority unless that is normal.
func ClassRules(c *qdisc.Class) (phrases []string) {
	for _, l := range limitsOf(c) {
		phrases = append(phrases, fmt.Sprintf(l.phrase, l.limit))
	}
	if c.Priority != qdisc.Normal {
		phrases = append(phrases, c.Priority.String()+" priority")
	}
	return phrases
}
