package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"aqmd/internal/config/uci"
	"aqmd/internal/text/suggest"
)

// These keys are only in UCI files. They say which daemon a section is for, and never reach a draft.
const (
	enabledKey = "section.enabled"
	logicalKey = "section.interface"
	wansKey    = "section.wan"
)

// optionName returns UCI's name for a key of the settings file.
func optionName(key string) string {
	if key == "wan" {
		return "device"
	}
	key = strings.TrimPrefix(key, "class.")
	key = strings.TrimSuffix(key, ".rate")
	return strings.ReplaceAll(key, ".", "_")
}

// optionTable has the keys of one type of section, by the names of their options.
type optionTable map[string]key

func wanOptions() optionTable {
	table := optionsOf(false)
	table["interface"] = key{name: logicalKey}
	// The names that follow from the keys by the rule are taken too.
	table["upload_rate"] = table["upload"]
	table["download_rate"] = table["download"]
	return table
}

func classOptions() optionTable {
	table := optionsOf(true)
	table["wan"] = key{name: wansKey, takesList: true}
	return table
}

func optionsOf(class bool) optionTable {
	table := optionTable{"enabled": {name: enabledKey}}
	for _, k := range new(draft).keys() {
		if strings.HasPrefix(k.name, "class.") == class {
			table[optionName(k.name)] = k
		}
	}
	return table
}

// readOptions returns the first mistake, and still reads the other options.
func (f *openWrtFile) readOptions(section *openWrtSection, options []uci.Option, table optionTable) (err error) {
	for _, option := range options {
		err = cmp.Or(err, f.readOption(section, option, table))
	}
	return err
}

func (f *openWrtFile) readOption(section *openWrtSection, option uci.Option, table optionTable) error {
	k, known := table[option.Name]
	s := f.setting(k.name, option.Name, option.Values[0].Line)
	if !known {
		return s.fail(unknownOption(option.Name, table))
	}
	for _, value := range option.Values {
		values, err := f.readValue(k, option, value)
		if err != nil {
			return err
		}
		s.Values = append(s.Values, values...)
	}
	if len(s.Values) == 0 {
		return nil
	}
	if len(s.Values) > 1 && !k.takesList {
		return s.fail(errors.New(`takes one value: write "option", not "list"`))
	}
	if err := section.add(s); err != nil {
		return s.fail(err)
	}
	return nil
}

func unknownOption(name string, table optionTable) error {
	switch name {
	case "wan":
		return errors.New("write interface for a logical interface, such as wan, or device for one such as eth1")
	case "script", "linklayer":
		return errors.New("this option is sqm-scripts'; aqmd has qdisc for the discipline, and overhead for the link layer")
	}
	return suggest.Unknown("option", name, slices.Sorted(maps.Keys(table)))
}

var spacedRange = regexp.MustCompile(`\s*(-|–|\.\.)\s*`)

// readValue returns what one line gives a key. As elsewhere in OpenWrt, spaces may separate the values of a list.
func (f *openWrtFile) readValue(k key, option uci.Option, value uci.Value) ([]string, error) {
	s := f.setting(k.name, option.Name, value.Line)
	switch {
	case strings.ContainsAny(value.Text[:min(len(value.Text), len("“"))], "“”‘’„"):
		return nil, s.fail(errors.New("curly quotes must be straight ones (')"))
	case len(value.Surplus) > 0 && strings.Contains(value.Text, "\n"):
		return nil, s.fail(errors.New("a quote is left open"))
	case value.Text == "=" && len(value.Surplus) > 0:
		return nil, s.fail(errors.New("UCI has no = between an option and its value"))
	case len(value.Surplus) > 0:
		return nil, s.fail(errors.New("a value with spaces needs quotes around it"))
	case strings.ContainsRune(value.Text, utf8.RuneError):
		return nil, s.fail(errors.New("the value is in an unknown encoding: save the file as UTF-8"))
	case !k.takesList:
		return []string{value.Text}, nil
	}
	values := splitList(k, value.Text)
	if option.List && k.name == "class.hosts" && isDeviceName(value.Text) {
		values = []string{value.Text} // such as "Dad's PC"
	}
	if len(values) > maxValues {
		return nil, s.fail(fmt.Errorf("no list has more than %d values", maxValues))
	}
	// A list has many lines, so each is tried alone, for an error that names the right one.
	s.Values = values
	if k.apply != nil && len(values) > 0 {
		if err := k.apply(s); err != nil {
			return nil, s.fail(err)
		}
	}
	return values, nil
}

func splitList(k key, text string) []string {
	isOneValue := k.keepsSpaces || strings.HasPrefix(text, filePrefix)
	if isOneValue && strings.TrimSpace(text) != "" {
		return []string{text}
	}
	return strings.Fields(strings.ReplaceAll(spacedRange.ReplaceAllString(text, "$1"), ",", " "))
}

func (s *openWrtSection) add(setting Setting) error {
	switch setting.Key {
	case enabledKey:
		enabled, valid := uci.Bool(setting.Values[0])
		if !valid {
			return fmt.Errorf("%.60q is neither 1 nor 0", setting.Values[0])
		}
		s.disabled = !enabled
	case logicalKey:
		if !uci.IsName(setting.Values[0]) {
			return fmt.Errorf("%.60q is not a logical interface, such as wan: for a device, write option device", setting.Values[0])
		}
		s.logical = &setting
	case wansKey:
		s.wans = &setting
	default:
		if earlier := s.find(setting.Key); earlier != nil {
			return fmt.Errorf("line %d sets the same: keep one of them", earlier.line)
		}
		s.settings = append(s.settings, setting)
	}
	return nil
}
