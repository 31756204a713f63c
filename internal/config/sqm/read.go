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

// The programs whose files are read.
const (
	sqmScripts   = "sqm-scripts"
	cakeAutorate = "cake-autorate"
	darkmoon     = "darkmoon"
	sqmAutorate  = "sqm-autorate"
	qosmate      = "QoSmate"
	qosify       = "qosify"
	wondershaper = "wondershaper"
	networkd     = "systemd-networkd"
)

// section is a group of options, such as one queue of sqm-scripts or one instance of cake-autorate.
type section struct {
	program string
	// kind is the type of a UCI section.
	kind string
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
type input struct {
	queues, autorates []*section
	// others is the queues of the shapers that do not build on sqm-scripts.
	others []*queue
	qosify qosifyRules
}

func (in *input) count() int {
	return len(in.queues) + len(in.autorates) + len(in.others) + len(in.qosify.lines)
}

func (in *input) read(path string) error {
	text, err := readText(path)
	if err != nil {
		return err
	}
	before := in.count()
	switch {
	case uci.Detect(text):
		err = in.readUCI(path, text)
	case networkdHeader.MatchString(text):
		return in.readNetworkd(path, text)
	case qosifyLine.MatchString(text):
		err = in.qosify.read(path, text)
	default:
		err = in.readShell(path, text)
	}
	if err == nil && in.count() == before {
		err = fmt.Errorf("%s: found no \"config queue\" section and no assignments", path)
	}
	return err
}

func readText(path string) (string, error) {
	text, err := textfile.Read(path, config.MaxFileSize)
	return uci.WithoutPrompts(string(text)), err
}

func (in *input) readUCI(path, text string) error {
	parsed, err := uci.Parse(text)
	if err != nil {
		return fmt.Errorf("%s:%w", path, err)
	}
	var sections []*section
	for _, written := range parsed {
		s, err := newSection(path, written)
		if err != nil {
			return err
		}
		sections = append(sections, s)
	}
	switch {
	case slices.ContainsFunc(sections, isQoSmateSettings):
		return in.addQoSmate(sections)
	case slices.ContainsFunc(sections, isQosifyInterface):
		return in.addQosify(sections)
	case slices.ContainsFunc(sections, isSQMAutorateNetwork):
		return in.addSQMAutorate(sections)
	}
	return in.addSQM(sections)
}

func (in *input) addSQM(sections []*section) error {
	for _, s := range sections {
		switch {
		case s.kind == "cake_autorate" || s.isAutorate():
			s.program = cakeAutorate
			if s.kind == darkmoon {
				s.program = darkmoon
			}
			s.enabled, _ = uci.Bool(s.get("enabled"))
			in.autorates = append(in.autorates, s)
		case s.kind == "wan":
			return fmt.Errorf("%s: this is one of aqmd's own files, and needs no import", s.place)
		// sqm-scripts starts a section of any type, if it names an interface.
		case s.kind == "queue" || s.get("interface") != "":
			s.enabled = s.get("enabled") == "1"
			in.queues = append(in.queues, s)
		}
	}
	return nil
}

func newSection(path string, written uci.Section) (*section, error) {
	s := &section{program: sqmScripts, kind: written.Type, name: written.Name, options: map[string]option{}}
	s.place = fmt.Sprintf("%s:%d", path, written.Line)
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
	if isScript, err := in.readScript(path, text); isScript {
		return err
	}
	s := &section{program: sqmScripts, place: path, enabled: true, options: map[string]option{}}
	if err := s.assign(path, text); err != nil {
		return err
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

// readScript reads a file of cake-autorate or of wondershaper, and reports whether it is one. A shell runs these,
// so they may hold logic, which a file of sqm-scripts may not.
func (in *input) readScript(path, text string) (isScript bool, err error) {
	s := &section{place: path, enabled: true, options: map[string]option{}}
	plain, logicLine := withoutLogic(wondershaperHeader.ReplaceAllString(text, ""))
	err = s.assign(path, plain)
	if logicLine > 0 {
		s.notes = append(s.notes, note{place: fmt.Sprintf("%s:%d", path, logicLine), text: "the file's shell logic was not run, so what it sets is not carried over"})
	}
	switch {
	case s.isAutorate():
		s.program = cakeAutorate
		in.autorates = append(in.autorates, s)
		return true, err
	case s.isWondershaper() && err == nil:
		return true, in.addWondershaper(s)
	}
	return s.isWondershaper(), err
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
