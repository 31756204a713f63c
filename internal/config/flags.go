package config

import (
	"strconv"
	"strings"

	"aqmd/packet"
)

// SettingFlag is a command-line flag that stands for one setting or two.
type SettingFlag struct {
	Name, Help string
	Kind       ValueKind
	// Default is shown in the help of a flag with a single value.
	Default string
	// Live is set if "aqmd set" has the flag too.
	Live bool

	keys []string
	// negated is set if the flag turns a switch off.
	negated bool
}

// SettingFlags lists them all.
func SettingFlags() (flags []SettingFlag) {
	for _, row := range directionKeys {
		if row.flag != "" {
			flags = append(flags, directionFlags(&row)...)
		}
	}
	for _, row := range generalKeys {
		if row.flag != "" {
			flags = append(flags, generalFlag(&row))
		}
	}
	return flags
}

func generalFlag(r *row[Config, Config]) SettingFlag {
	f := SettingFlag{Name: flagName(r.name), Help: r.flag, Kind: r.kind, Live: r.live, keys: []string{r.name}}
	if r.usuallySingle {
		f.Kind = Single
	}
	if r.byDefault != nil {
		f.Default = r.byDefault(defaultContext{})
	}
	if f.Kind == Switch && f.Default == "true" {
		f.Name, f.negated = "no-"+f.Name, true
	}
	return f
}

// directionFlags returns one flag for both directions, or for an unshared setting one for each, named as its UCI option is.
func directionFlags(r *row[directionDraft, Direction]) (flags []SettingFlag) {
	both := SettingFlag{Name: flagName(r.name), Help: r.flag, Kind: r.kind, Live: r.live}
	for _, direction := range packet.Directions {
		if !r.appliesTo(direction) {
			continue
		}
		key := direction.String() + "." + r.name
		both.keys = append(both.keys, key)
		own := both
		own.Name, own.keys = flagName(optionName(key)), []string{key}
		own.Help = strings.ReplaceAll(r.flag, "DIRECTION", direction.String())
		flags = append(flags, own)
	}
	if r.unshared {
		return flags
	}
	return []SettingFlag{both}
}

func flagName(key string) string { return strings.ReplaceAll(key, "_", "-") }

// Settings returns what the flag sets when it is given with those values. That of a switch is "true" or "false".
func (f *SettingFlag) Settings(values ...string) (settings []Setting) {
	if f.negated {
		values = []string{strconv.FormatBool(values[0] != "true")}
	}
	for _, key := range f.keys {
		settings = append(settings, Setting{Key: key, Values: values, Origin: "--" + f.Name})
	}
	return settings
}
