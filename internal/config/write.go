package config

import (
	"slices"
	"strconv"
	"strings"

	"aqmd/internal/config/uci"
)

// Sheet is the settings of one WAN, to be written to a file.
type Sheet struct {
	// Name and Enabled are for a UCI section. The name may be empty.
	Name    string
	Enabled bool
	// Logical is set if the key wan holds one of OpenWrt's logical interfaces, and not a device. Only UCI can say so.
	Logical  bool
	Comments []string
	// Settings has the keys of no table first, and those of each table together.
	Settings []Setting
	// Classes has the settings of each class, with keys such as class.name.
	Classes [][]Setting
}

// Set adds a setting.
func (s *Sheet) Set(key string, values ...string) {
	s.Settings = append(s.Settings, Setting{Key: key, Values: values})
}

// TOML returns the sheet as a settings file.
func (s *Sheet) TOML() string {
	var p printer
	p.comments(s.Comments)
	p.line("")
	current := ""
	for _, setting := range s.Settings {
		table, name := splitKey(setting.Key)
		if table != current {
			p.line("\n[" + table + "]")
			current = table
		}
		p.tomlSetting(name, setting)
	}
	for _, class := range s.Classes {
		p.line("\n[[class]]")
		for _, setting := range class {
			p.tomlSetting(strings.TrimPrefix(setting.Key, "class."), setting)
		}
	}
	return p.String()
}

func (p *printer) tomlSetting(name string, setting Setting) {
	if setting.isWrittenAsList() {
		p.setting(name, quoteList(setting.Values))
	} else {
		p.pair(name, setting.Values[0])
	}
}

// UCI returns the sheet as sections of OpenWrt's settings file.
func (s *Sheet) UCI() string {
	var p printer
	p.comments(s.Comments)
	if s.Name == "" {
		p.line("config wan")
	} else {
		p.line("config wan " + uci.Quote(s.Name))
	}
	if s.Enabled {
		p.line("\toption enabled '1'")
	} else {
		p.line("\toption enabled '0'")
	}
	for _, setting := range s.Settings {
		if setting.Key == "wan" && s.Logical {
			p.uciOption("interface", setting)
		} else {
			p.uciOption(optionName(setting.Key), setting)
		}
	}
	for _, class := range s.Classes {
		p.line("\nconfig class")
		if s.Name != "" {
			p.line("\tlist wan " + uci.Quote(s.Name))
		}
		for _, setting := range class {
			p.uciOption(optionName(setting.Key), setting)
		}
	}
	return p.String()
}

func (p *printer) uciOption(name string, setting Setting) {
	keyword := "option"
	if setting.isWrittenAsList() {
		keyword = "list"
	}
	for _, value := range setting.Values {
		p.line("\t" + keyword + " " + name + " " + uci.Quote(value))
	}
}

func (s Setting) isWrittenAsList() bool {
	return len(s.Values) > 1 || slices.ContainsFunc(new(draft).keys(), func(k key) bool { return k.name == s.Key && k.takesList && !k.usuallySingle })
}

// comments keeps each to one line, whatever it quotes.
func (p *printer) comments(texts []string) {
	keepPrintable := func(r rune) rune {
		if !strconv.IsPrint(r) {
			return ' '
		}
		return r
	}
	for _, text := range texts {
		p.line("# " + strings.Map(keepPrintable, text))
	}
}
