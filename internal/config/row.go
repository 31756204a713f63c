package config

import (
	"fmt"
	"strconv"
	"strings"

	"aqmd/packet"
)

// draftPart is where a table's settings are read into, and resolvedPart what they are printed from.
type (
	draftPart interface {
		Config | directionDraft | classDraft | classDirectionDraft
	}
	resolvedPart interface {
		Config | Direction | Rule | classOnLink
	}
)

// row is one setting in a table of keys.
type row[D draftPart, R resolvedPart] struct {
	name string
	value[D, R]
	// byDefault returns the default as it would be written. It is nil if that is nothing.
	byDefault func(defaultContext) string
	// flag is the help of the setting's flag, or "" if it has none. A switch that is on by default gets the flag --no-NAME.
	flag string
	// usuallySingle has a list with one value written as that value. Its flag takes commas, and a later one replaces an earlier.
	usuallySingle bool
	// live gives "aqmd set" the flag too.
	live bool
	// needsRestart keeps a reload from changing a general setting.
	needsRestart bool
	// quiet keeps a general setting that has nothing to do with shaping out of "aqmd check", while it has its default.
	quiet bool
	// These restrict a direction's setting. An unshared one cannot be given for both at once.
	unshared, downloadOnly bool
	// keepsSpaces is set for a list whose values may have spaces, which in UCI otherwise separate values.
	keepsSpaces bool
}

// value is how a setting is read and printed.
type value[D draftPart, R resolvedPart] struct {
	kind ValueKind
	read func(*D, Setting) error
	// format returns the value in TOML, or "" to leave the setting out.
	format func(*R) string
}

// ValueKind says how many values a setting takes.
type ValueKind uint8

// The kinds.
const (
	Single ValueKind = iota
	Switch
	List
)

// defaultContext is what a direction's default may depend on.
type defaultContext struct {
	direction packet.Direction
	// homeRules is set unless the user has given a discipline, which then means what it does in Linux.
	homeRules bool
}

func always(text string) func(defaultContext) string {
	return func(defaultContext) string { return text }
}

func withHomeRules(c defaultContext) string { return strconv.FormatBool(c.homeRules) }

func (r *row[D, R]) readDefault(into *D, context defaultContext) error {
	if r.byDefault == nil {
		return nil
	}
	return r.read(into, Setting{Key: r.name, Values: []string{r.byDefault(context)}, isDefault: true})
}

func (r *row[D, R]) appliesTo(d packet.Direction) bool {
	return !r.downloadOnly || d == packet.Download
}

// general is a setting that goes straight into a field of Config.
func general[T comparable](parse func(string) (T, error), format func(T) string, field func(*Config) *T) value[Config, Config] {
	read := func(c *Config, s Setting) error {
		text, err := s.single()
		if err == nil {
			*field(c), err = parse(text)
		}
		return err
	}
	return value[Config, Config]{read: read, format: func(c *Config) string { return format(*field(c)) }}
}

// text is a general setting that is left out while it is empty.
func text(parse func(string) (string, error), field func(*Config) *string) value[Config, Config] {
	return general(parse, func(text string) string { return quoteIf(text != "", text) }, field)
}

// toggle is a general setting that is true or false.
func toggle(field func(*Config) *bool) value[Config, Config] {
	v := general(parseBool, strconv.FormatBool, field)
	v.kind = Switch
	return v
}

// scalar is a setting that is checked against others once all have been read.
func scalar[D draftPart, R resolvedPart, T any](parse func(string) (T, error), field func(*D) *given[T], format func(*R) string) value[D, R] {
	read := func(into *D, s Setting) error {
		text, err := s.single()
		if err != nil {
			return err
		}
		if !s.isDefault {
			field(into).setting = &s
		}
		field(into).value, err = parse(text)
		return err
	}
	return value[D, R]{read: read, format: format}
}

// rule is a direction's setting that is true or false.
func rule(field func(*directionDraft) *given[bool], isOn func(*Direction) bool) value[directionDraft, Direction] {
	v := scalar(parseBool, field, func(d *Direction) string { return strconv.FormatBool(isOn(d)) })
	v.kind = Switch
	return v
}

// list is a setting with several values, which is left out while it has none.
func list[D draftPart, R resolvedPart](read func(*D, Setting) error, words func(*R) []string) value[D, R] {
	return value[D, R]{kind: List, read: read, format: func(from *R) string { return quoteList(words(from)) }}
}

// each reads a list that must not be empty, value by value.
func each[D draftPart](add func(*D, string) error) func(*D, Setting) error {
	return func(into *D, s Setting) error {
		if len(s.Values) == 0 || len(s.Values) > MaxClassValues {
			return fmt.Errorf("has %d values, and takes 1 to %d", len(s.Values), MaxClassValues)
		}
		for _, text := range s.Values {
			if err := add(into, strings.TrimSpace(text)); err != nil {
				return err
			}
		}
		return nil
	}
}

// key is a row under its full name, bound to a draft.
type key struct {
	name  string
	apply func(Setting) error
	// takesList is set for a key that can have several values.
	takesList                  bool
	keepsSpaces, usuallySingle bool
}

func (r *row[D, R]) bind(prefix string, into *D) key {
	apply := func(s Setting) error { return r.read(into, s) }
	return key{name: prefix + r.name, apply: apply, takesList: r.kind == List, keepsSpaces: r.keepsSpaces, usuallySingle: r.usuallySingle}
}

// Keys lists every key of the settings file, dotted as in "upload.rate".
func Keys() (names []string) {
	for _, k := range new(draft).keys() {
		names = append(names, k.name)
	}
	return names
}

func (d *draft) keys() (keys []key) {
	for _, row := range generalKeys {
		keys = append(keys, row.bind("", &d.general))
	}
	for _, row := range directionKeys {
		if !row.unshared {
			keys = append(keys, row.bind("", &d.shared))
		}
	}
	for _, direction := range packet.Directions {
		for _, row := range directionKeys {
			if row.appliesTo(direction) {
				keys = append(keys, row.bind(direction.String()+".", &d.directions[direction]))
			}
		}
	}
	for _, row := range classKeys {
		keys = append(keys, row.bind("class.", &d.class))
	}
	for _, direction := range packet.Directions {
		for _, row := range classDirectionKeys {
			keys = append(keys, row.bind("class."+direction.String()+".", &d.class.directions[direction]))
		}
	}
	return keys
}

// FixedSettings returns all those that cannot change while the daemon runs.
func (c *Config) FixedSettings() string {
	var p printer
	for _, row := range generalKeys {
		if row.needsRestart {
			p.setting(row.name, row.format(c))
		}
	}
	return p.String()
}

// NeedsRestart names a setting that differs in next and cannot change while the daemon runs, or returns "".
func (c *Config) NeedsRestart(next *Config) string {
	for _, row := range generalKeys {
		if row.needsRestart && row.format(c) != row.format(next) {
			return row.name
		}
	}
	return ""
}
