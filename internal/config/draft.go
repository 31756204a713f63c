package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"aqmd/internal/text/suggest"
	"aqmd/packet"
	"aqmd/qdisc"
)

// given is a parsed value that remembers where it was written.
type given[T any] struct {
	value   T
	setting *Setting // nil for a default
}

// or returns g, or fallback if g was not given.
func (g given[T]) or(fallback given[T]) given[T] {
	if g.setting == nil {
		return fallback
	}
	return g
}

// draft is settings that have each been parsed, but not yet checked against each other.
type draft struct {
	// general has the values of generalKeys.
	general Config
	// written has the latest setting of each key that was given.
	written map[string]*Setting
	// plain keeps the default discipline to what its words say.
	plain bool
	// shared holds what was given for both directions.
	shared     directionDraft
	directions [2]directionDraft
	classes    []classDraft
	// class is the [[class]] section being read. It joins classes when the next one opens or the settings end.
	class classDraft
}

type directionDraft struct {
	rate                                             given[Pace]
	qdisc                                            given[qdisc.Spec]
	framing                                          given[qdisc.Framing]
	delay                                            given[time.Duration]
	hostQueues, multicastFirst, callsFirst, ownMarks given[bool]
}

// merged returns a direction's own settings, with the shared ones and then the defaults in place of those that are missing.
func (d *draft) merged(direction packet.Direction) (directionDraft, error) {
	merged := d.directions[direction]
	context := defaultContext{direction: direction, homeRules: !d.plain && merged.qdisc.or(d.shared.qdisc).setting == nil}
	for _, row := range directionKeys {
		var err error
		switch shared := d.written[row.name]; {
		case d.written[direction.String()+"."+row.name] != nil:
		case shared != nil:
			err = row.read(&merged, *shared)
		default:
			err = row.readDefault(&merged, context)
		}
		if err != nil {
			return merged, err
		}
	}
	return merged, nil
}

func (d *draft) apply(settings []Setting) error {
	d.written = map[string]*Setting{}
	keys := d.keys()
	for _, s := range settings {
		var err error
		if strings.HasPrefix(s.Key, "class.") && d.class.header.Key == "" {
			err = errors.New("write [[class]] above each class")
		} else if s.table {
			err = d.openTable(s, keys)
		} else if i := slices.IndexFunc(keys, func(k key) bool { return k.name == s.Key }); i >= 0 {
			err = keys[i].apply(s)
			d.written[s.Key] = &s
		} else {
			err = unknownKey(s.Key, keys)
		}
		if err != nil {
			return s.fail(err)
		}
	}
	for _, row := range generalKeys {
		if d.written[row.name] != nil {
			continue
		}
		if err := row.readDefault(&d.general, defaultContext{}); err != nil {
			return err
		}
	}
	d.closeClass()
	return checkClasses(d.classes)
}

func (d *draft) closeClass() {
	if d.class.header.Key != "" {
		d.classes = append(d.classes, d.class)
		d.class = classDraft{}
	}
}

func (d *draft) openClass(header Setting) error {
	if !header.repeated {
		return errors.New("write [[class]], with double brackets, above each class")
	}
	d.closeClass()
	d.class.header = header
	if len(d.classes) == MaxClasses {
		return fmt.Errorf("the limit is %d classes", MaxClasses)
	}
	return nil
}

func (d *draft) openTable(s Setting, keys []key) error {
	var tables []string
	for _, k := range keys {
		if table, _ := splitKey(k.name); table != "" && !slices.Contains(tables, table) {
			tables = append(tables, table)
		}
	}
	switch {
	case !slices.Contains(tables, s.Key):
		return suggest.Unknown("section", s.Key, tables)
	case s.Key == "class":
		return d.openClass(s)
	case s.repeated:
		return fmt.Errorf("there is only one such section: write [%s]", s.Key)
	}
	return nil
}

func splitKey(key string) (table, name string) {
	dot := strings.LastIndexByte(key, '.')
	return key[:max(dot, 0)], key[dot+1:]
}

func unknownKey(unknown string, keys []key) error {
	table, name := splitKey(unknown)
	var siblings []string
	elsewhere := ""
	for _, k := range keys {
		switch itsTable, itsName := splitKey(k.name); {
		case itsTable == unknown:
			if strings.HasPrefix(unknown, "class.") {
				return fmt.Errorf("write %s = { max = \"7mbit\" }", name)
			}
			return fmt.Errorf("this is a section: write [%s], and below it %s = \"...\"", unknown, itsName)
		case itsTable == table:
			siblings = append(siblings, itsName)
		case itsName == name && elsewhere == "" && itsTable == "":
			elsewhere = "above the first section"
		case itsName == name && elsewhere == "":
			elsewhere = "in a section such as [" + itsTable + "]"
		}
	}
	if elsewhere != "" {
		return fmt.Errorf("%s belongs %s", name, elsewhere)
	}
	if len(siblings) == 0 {
		return errors.New("unknown key")
	}
	return suggest.Unknown("key", name, siblings)
}
