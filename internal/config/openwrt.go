package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"aqmd/internal/config/uci"
	"aqmd/internal/text/suggest"
)

// MaxWANs is the most WANs in one file. Each takes a daemon, and a port after the default one.
const MaxWANs = 16

// ListenAddress returns the default address for a file's WAN, counted from 0, so that their daemons can run together.
func ListenAddress(wan int) string {
	first := netip.MustParseAddrPort(DefaultListen)
	return netip.AddrPortFrom(first.Addr(), first.Port()+uint16(wan)).String()
}

// openWrtFile is a UCI settings file.
type openWrtFile struct {
	path          string
	wans, classes []openWrtSection
}

// openWrtSection is a WAN or a class, with its options turned into settings.
type openWrtSection struct {
	// name is as uci takes it: the section's own, or one such as @wan[0].
	name     string
	header   Setting
	disabled bool
	settings []Setting
	// logical is a WAN's interface, and wans the WANs that a class is for. Either is nil if it is not given.
	logical, wans *Setting
	// mistake is a WAN's first. It does not touch the other WANs.
	mistake error
}

// parseOpenWrt fails for a mistake that touches all WANs. Unless that is one of syntax, it still returns the file.
func parseOpenWrt(path, text string) (*openWrtFile, error) {
	sections, err := uci.Parse(text)
	if syntax, ok := errors.AsType[uci.Error](err); ok {
		return nil, mistake{error: fmt.Errorf("%s:%w", path, syntax), place: fmt.Sprintf("%s:%d", path, syntax.Line)}
	}
	f := &openWrtFile{path: path}
	for _, section := range sections {
		err = cmp.Or(err, f.add(section))
	}
	if err == nil && len(f.wans) == 0 {
		return nil, fmt.Errorf("%s: no WAN is set: write config wan 'wan', and below it option interface 'wan'", path)
	}
	f.checkWANs()
	return f, cmp.Or(err, f.checkClasses())
}

// setting returns a setting without a value, which knows its place.
func (f *openWrtFile) setting(key, written string, line int) Setting {
	return Setting{Key: key, Origin: fmt.Sprintf("%s:%d: %s", f.path, line, printable(written)), file: f.path, line: line, uci: true}
}

func (f *openWrtFile) add(section uci.Section) error {
	s := openWrtSection{header: f.setting("", "config "+section.Type, section.Line)}
	var err error
	switch section.Type {
	case "wan":
		if len(f.wans) == MaxWANs {
			return s.header.fail(fmt.Errorf("the limit is %d WANs", MaxWANs))
		}
		s.name = cmp.Or(section.Name, fmt.Sprintf("@wan[%d]", len(f.wans)))
		s.mistake = f.readOptions(&s, section.Options, wanOptions())
		s.setDefault("listen", ListenAddress(len(f.wans)))
		f.wans = append(f.wans, s)
	case "class":
		err = f.readOptions(&s, section.Options, classOptions())
		s.setDefault("class.name", section.Name)
		f.classes = append(f.classes, s)
	case "queue":
		err = s.header.fail(errors.New(`this is a file of sqm-scripts: convert it with "aqmd import-sqm"`))
	default:
		err = s.header.fail(suggest.Unknown("type of section", section.Type, []string{"wan", "class"}))
	}
	return err
}

// find returns the section's setting of a key, or nil.
func (s *openWrtSection) find(key string) *Setting {
	if i := slices.IndexFunc(s.settings, func(s Setting) bool { return s.Key == key }); i >= 0 {
		return &s.settings[i]
	}
	return nil
}

func (s *openWrtSection) setDefault(key, value string) {
	if value != "" && s.find(key) == nil {
		setting := s.header
		setting.Key = key
		setting.Values = []string{value}
		s.settings = append(s.settings, setting)
	}
}

// checkWANs finds the WANs whose daemons could not run beside an earlier one's.
func (f *openWrtFile) checkWANs() {
	type claim struct{ key, value string }
	taken := map[claim]string{}
	for i := range f.wans {
		wan := &f.wans[i]
		if wan.logical != nil && wan.find("wan") != nil {
			wan.mistake = cmp.Or(wan.mistake, wan.logical.fail(errors.New("the section has a device too: keep one of them")))
		}
		for _, s := range []*Setting{wan.logical, wan.find("wan"), wan.find("listen"), wan.find("socket")} {
			if s == nil || wan.disabled || isOff(s.Values[0]) {
				continue
			}
			for _, value := range s.Values {
				c := claim{key: s.Key, value: value}
				if other, clash := taken[c]; clash && other != wan.name {
					wan.mistake = cmp.Or(wan.mistake, s.fail(fmt.Errorf("the section %s has %.60q too, and each WAN needs its own", other, c.value)))
				}
				taken[c] = wan.name
			}
		}
	}
}

func (f *openWrtFile) firstMistake() (err error) {
	for _, wan := range f.wans {
		err = cmp.Or(err, wan.mistake)
	}
	return err
}

// checkClasses refuses a class for a WAN that the file lacks.
func (f *openWrtFile) checkClasses() error {
	names := sectionNames(f.wans)
	for _, class := range f.classes {
		if class.wans == nil {
			continue
		}
		for _, name := range class.wans.Values {
			if !slices.Contains(names, name) {
				return class.wans.fail(suggest.Unknown("WAN section", name, names))
			}
		}
	}
	return nil
}

func sectionNames(sections []openWrtSection) (names []string) {
	for _, s := range sections {
		names = append(names, s.name)
	}
	return names
}

// wanted returns the enabled WANs, or all of them if none is.
func (f *openWrtFile) wanted() []openWrtSection {
	enabled := slices.DeleteFunc(slices.Clone(f.wans), func(s openWrtSection) bool { return s.disabled })
	if len(enabled) == 0 {
		return f.wans
	}
	return enabled
}

// choose returns the WAN of that name, or without a name the only one that is wanted.
func (f *openWrtFile) choose(name string) (openWrtSection, error) {
	if name == "" {
		wanted := f.wanted()
		if len(wanted) > 1 {
			return openWrtSection{}, fmt.Errorf("%s has several WANs: give --section with one of %s", f.path, strings.Join(sectionNames(wanted), ", "))
		}
		return wanted[0], nil
	}
	for i, wan := range f.wans {
		if name == wan.name || name == fmt.Sprintf("@wan[%d]", i) {
			return wan, nil
		}
	}
	return openWrtSection{}, fmt.Errorf("%s: %w", f.path, suggest.Unknown("WAN section", name, sectionNames(f.wans)))
}

// written returns the settings of one WAN and its classes.
func (f *openWrtFile) written(name string) (Written, error) {
	wan, err := f.choose(name)
	if name == "" {
		err = cmp.Or(f.firstMistake(), err)
	}
	if err := cmp.Or(err, wan.mistake); err != nil {
		return Written{}, err
	}
	w := Written{file: f.path, settings: wan.settings, section: &wan.header}
	if wan.logical != nil {
		w.logical = wan.logical.Values[0]
	}
	if wan.disabled {
		w.warnings = []string{fmt.Sprintf("%s: the service leaves this WAN alone until you run: uci set aqmd.%s.enabled=1; uci commit; service aqmd reload",
			wan.header.Origin, wan.name)}
	}
	for _, class := range f.classes {
		if class.disabled || class.wans != nil && !slices.Contains(class.wans.Values, wan.name) {
			continue
		}
		header := class.header
		header.Key, header.table, header.repeated = "class", true, true
		w.settings = append(w.settings, header)
		w.settings = append(w.settings, class.settings...)
	}
	return w, nil
}

// WANSection is a "config wan" of a UCI file, which may have mistakes.
type WANSection struct {
	// Name is for Source.Section. Label is the same, but has only the characters of a section's name.
	Name, Label string
	Enabled     bool
	// Interface is the logical one, if it has that.
	Interface string
}

// WANSections lists those of a UCI file. With an error, which is about all of them, it returns those that it could find.
func (s Source) WANSections() (sections []WANSection, err error) {
	text, err := s.text()
	if err != nil {
		return nil, err
	}
	f, err := parseOpenWrt(s.File, text)
	if f == nil {
		return nil, err
	}
	for _, wan := range f.wans {
		section := WANSection{Name: wan.name, Label: strings.NewReplacer("@", "", "[", "", "]", "").Replace(wan.name), Enabled: !wan.disabled}
		if wan.logical != nil {
			section.Interface = wan.logical.Values[0]
		}
		sections = append(sections, section)
	}
	return sections, err
}
