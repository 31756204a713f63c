package sqm

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"aqmd/internal/config"
	"aqmd/internal/config/uci"
	"aqmd/internal/text/textfile"
)

// option is a value, and where and how it was written.
type option struct {
	value string
	// place is the file and the line, and name the option's as it is written there.
	place, name string
}

func (o option) fail(cause string) error { return fmt.Errorf("%s: %s: %s", o.place, o.name, cause) }

// section is one queue of sqm-scripts, or one instance of cake-autorate.
type section struct {
	// name is empty unless it is a named UCI section.
	name    string
	place   string
	enabled bool
	// options is indexed by OpenWrt's names, in lower case.
	options map[string]option
	// notes is what reading it has left to say.
	notes []note
}

func (s *section) get(name string) string { return s.options[name].value }

// number returns an option's value, or fallback if it is not set.
func (s *section) number(name string, fallback int64) (int64, error) {
	o := s.options[name]
	if o.value == "" {
		return fallback, nil
	}
	n, err := strconv.ParseInt(o.value, 10, 32)
	if err != nil {
		return 0, o.fail(fmt.Sprintf("%.60q is not a whole number", o.value))
	}
	return n, nil
}

// input is what the files to import hold.
type input struct{ queues, autorates []*section }

func (in *input) read(path string) error {
	text, err := readText(path)
	if err != nil {
		return err
	}
	before := len(in.queues) + len(in.autorates)
	if uci.Detect(text) {
		err = in.readUCI(path, text)
	} else {
		err = in.readShell(path, text)
	}
	if err == nil && len(in.queues)+len(in.autorates) == before {
		err = fmt.Errorf("%s: found no \"config queue\" section and no assignments", path)
	}
	return err
}

func readText(path string) (string, error) {
	text, err := textfile.Read(path, config.MaxFileSize)
	return uci.WithoutPrompts(string(text)), err
}

func (in *input) readUCI(path, text string) error {
	sections, err := uci.Parse(text)
	if err != nil {
		return fmt.Errorf("%s:%w", path, err)
	}
	for _, written := range sections {
		s, err := newSection(path, written)
		switch {
		case err != nil:
			return err
		case written.Type == "cake_autorate" || s.isAutorate():
			s.enabled, _ = uci.Bool(s.get("enabled"))
			in.autorates = append(in.autorates, s)
		case written.Type == "wan":
			return fmt.Errorf("%s: this is one of aqmd's own files, and needs no import", s.place)
		// sqm-scripts starts a section of any type, if it names an interface.
		case written.Type == "queue" || s.get("interface") != "":
			s.enabled = s.get("enabled") == "1"
			in.queues = append(in.queues, s)
		}
	}
	return nil
}

func newSection(path string, written uci.Section) (*section, error) {
	s := &section{name: written.Name, place: fmt.Sprintf("%s:%d", path, written.Line), options: map[string]option{}}
	for _, each := range written.Options {
		o := option{place: fmt.Sprintf("%s:%d", path, each.Values[0].Line), name: each.Name}
		var words []string
		for _, value := range each.Values {
			words = append(words, value.Text)
			words = append(words, value.Surplus...)
			if len(value.Surplus) > 0 && strings.Contains(value.Text, "\n") {
				return nil, o.fail("a quote is left open")
			}
			if len(value.Surplus) > 0 {
				s.notes = append(s.notes, note{place: o.place, text: o.name + " lacks quotes, so uci read only its first word; all are taken here"})
			}
		}
		o.value = strings.TrimSpace(strings.Join(words, " "))
		if strings.ContainsAny(o.value, curlyQuotes) {
			return nil, o.fail("curly quotes must be straight ones (')")
		}
		s.options[strings.ToLower(each.Name)] = o
	}
	return s, nil
}

const curlyQuotes = "“”‘’„"

var ifaceFile = regexp.MustCompile(`(?i)^(.+)\.iface\.conf$`)

func (in *input) readShell(path, text string) error {
	s := &section{place: path, enabled: true, options: map[string]option{}}
	if err := s.assign(path, text); err != nil {
		return err
	}
	if s.isAutorate() {
		in.autorates = append(in.autorates, s)
		return nil
	}
	name := ifaceFile.FindStringSubmatch(filepath.Base(path))
	if name != nil {
		if err := s.addNeighbours(path, text); err != nil {
			return err
		}
	}
	if len(s.options) == 0 {
		return nil
	}
	if name != nil && s.get("interface") == "" {
		s.options["interface"] = option{value: name[1], place: path, name: "IFACE"}
	}
	s.enabled = s.get("enabled") == "" || s.get("enabled") == "1"
	in.queues = append(in.queues, s)
	return nil
}

// addNeighbours reads an interface's file again as sqm@.service does: after default.conf, and before sqm.conf.
func (s *section) addNeighbours(path, text string) error {
	clear(s.options)
	if err := s.assignFile(filepath.Join(filepath.Dir(path), "default.conf")); err != nil {
		return err
	}
	if err := s.assign(path, text); err != nil {
		return err
	}
	global := section{options: map[string]option{}}
	err := global.assignFile(filepath.Join(filepath.Dir(path), "sqm.conf"))
	// The rest of that file says where sqm-scripts is installed.
	maps.DeleteFunc(global.options, func(name string, _ option) bool { return !slices.Contains(queueOptions, name) })
	maps.Copy(s.options, global.options)
	return err
}

// assignFile reads a file's assignments, if it exists.
func (s *section) assignFile(path string) error {
	text, err := readText(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return s.assign(path, text)
}

// rankInFolder returns the place of an IFACE.iface.conf among the others in its folder, counted from 0.
func rankInFolder(path string) (rank int, isFile bool) {
	if !ifaceFile.MatchString(filepath.Base(path)) {
		return 0, false
	}
	entries, _ := os.ReadDir(filepath.Dir(path)) // in a folder that cannot be listed, it is the first
	for _, entry := range entries {
		if ifaceFile.MatchString(entry.Name()) && entry.Name() < filepath.Base(path) {
			rank++
		}
	}
	return rank, true
}
