package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"go4.org/netipx"

	"aqmd/internal/text/suggest"
	"aqmd/packet"
	"aqmd/qdisc"
)

// given is a parsed value that remembers where it was written.
type given[T any] struct {
	value   T
	setting *Setting // nil if it was not given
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
	wan, lan, listen, socket, leases    given[string]
	exempt                              given[[]netipx.IPRange]
	reflectors                          []string
	offload, probes, shortcut, realtime given[bool]
	// plain keeps the default discipline to what its words say.
	plain bool
	// shared holds the defaults of both directions.
	shared     directionDraft
	directions [2]directionDraft
	classes    []classDraft
	// class is the [[class]] section being read. It joins classes when the next one opens or the settings end.
	class classDraft
}

type directionDraft struct {
	rate    given[Pace]
	qdisc   given[qdisc.Spec]
	framing given[qdisc.Framing]
	delay   given[time.Duration]
	// These are on by default with the default discipline, and only then.
	hostQueues, multicastFirst, callsFirst, ownMarks given[bool]
}

type key struct {
	name  string
	apply func(Setting) error
	// takesList is set for a key that can have several values.
	takesList bool
}

func scalar[T any](name string, field *given[T], parse func(string) (T, error)) key {
	return key{name: name, apply: func(s Setting) error {
		text, err := s.single()
		if err != nil {
			return err
		}
		field.value, err = parse(text)
		field.setting = &s
		return err
	}}
}

// Keys lists every key of the settings file, dotted as in "upload.rate".
func Keys() (names []string) {
	for _, k := range new(draft).keys() {
		names = append(names, k.name)
	}
	return names
}

func (d *draft) keys() []key {
	keys := []key{
		scalar("wan", &d.wan, parseInterface),
		scalar("lan", &d.lan, parseInterface),
		scalar("listen", &d.listen, parseListen),
		scalar("socket", &d.socket, parseSocket),
		{name: "reflectors", apply: d.setReflectors, takesList: true},
		{name: "exempt", apply: d.setExempt, takesList: true},
		scalar("leases", &d.leases, parseLeases),
		scalar("probes", &d.probes, parseBool),
		scalar("offload", &d.offload, parseBool),
		scalar("shortcut", &d.shortcut, parseBool),
		scalar("realtime", &d.realtime, parseBool),
	}
	keys = append(keys, d.shared.keys("")...)
	for _, direction := range packet.Directions {
		own := &d.directions[direction]
		keys = append(keys, scalar(direction.String()+".rate", &own.rate, parsePace))
		keys = append(keys, own.keys(direction.String()+".")...)
	}
	keys = append(keys, scalar("download.own_marks", &d.directions[packet.Download].ownMarks, parseBool))
	return append(keys, d.class.keys()...)
}

func (d *directionDraft) keys(prefix string) []key {
	return []key{
		scalar(prefix+"qdisc", &d.qdisc, qdisc.Parse),
		scalar(prefix+"overhead", &d.framing, qdisc.ParseFraming),
		scalar(prefix+"delay", &d.delay, parseDelay),
		scalar(prefix+"host_queues", &d.hostQueues, parseBool),
		scalar(prefix+"multicast_first", &d.multicastFirst, parseBool),
		scalar(prefix+"calls_first", &d.callsFirst, parseBool),
	}
}

func (d *draft) apply(settings []Setting) error {
	keys := d.keys()
	for _, s := range settings {
		var err error
		if strings.HasPrefix(s.Key, "class.") && d.class.header.Key == "" {
			err = errors.New("write [[class]] above each class")
		} else if s.table {
			err = d.openTable(s, keys)
		} else if i := slices.IndexFunc(keys, func(k key) bool { return k.name == s.Key }); i >= 0 {
			err = keys[i].apply(s)
		} else {
			err = unknownKey(s.Key, keys)
		}
		if err != nil {
			return s.fail(err)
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
				return fmt.Errorf("write %s = { %s = \"7mbit\" }", name, itsName)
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
