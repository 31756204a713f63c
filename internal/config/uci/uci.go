// Package uci reads and quotes OpenWrt's settings files, with the meaning that OpenWrt's own uci gives them.
package uci

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// Limits, each several times what a real file needs. They bound the searches by name.
const (
	maxSections = 1024
	maxOptions  = 256
)

// Section is a "config" line and the options below it.
type Section struct {
	Type string
	// Name is empty for an anonymous section.
	Name    string
	Line    int
	Options []Option
}

// Option is an "option" line, or all the "list" lines of one name.
type Option struct {
	Name   string
	Values []Value
	// List is set if it was written with "list".
	List bool
}

// Value is what one line gives an option.
type Value struct {
	Text string
	Line int
	// Surplus is the words that follow a value for want of quotes. uci does not read them.
	Surplus []string
}

var (
	namePattern = regexp.MustCompile(`^\w+$`)
	firstLine   = regexp.MustCompile(`^\s*(config|package|option|list)\s+[^\s=.]`)
)

// IsName reports whether a section or an option can have this name.
func IsName(name string) bool { return namePattern.MatchString(name) }

// Quote returns text as one word.
func Quote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }

// Bool reads a value as OpenWrt's scripts do, and reports whether it is one of their words.
func Bool(text string) (value, valid bool) {
	value = slices.Contains([]string{"1", "on", "true", "yes", "enabled"}, text)
	return value, value || slices.Contains([]string{"0", "off", "false", "no", "disabled"}, text)
}

// Detect reports whether text begins as a UCI file does, or as what "uci show" prints.
func Detect(text string) bool {
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if line != "" && line[0] != '#' {
			return firstLine.MatchString(line) || showsSection.MatchString(line)
		}
	}
	return false
}

// Parse reads a file, or what "uci show" prints of it. Its errors are of type Error.
func Parse(text string) ([]Section, error) {
	statements, err := Statements(text)
	if err != nil {
		return nil, err
	}
	p := parser{current: -1}
	for i, s := range statements {
		if s.cutsLine && i+1 < len(statements) && statements[i+1].Line == s.Line {
			return nil, Error{Line: s.Line, Cause: "uci ignores what follows this semicolon: start a new line, or put the value in quotes"}
		}
		if err := p.read(s); err != nil {
			return nil, Error{Line: s.Line, Cause: err.Error()}
		}
	}
	return p.sections, nil
}

type parser struct {
	sections []Section
	// current is the index of the section that options go to, or -1.
	current int
	// shown finds a section by the name that "uci show" gave it.
	shown map[string]int
}

func (p *parser) read(s Statement) error {
	// Missing words read as empty ones.
	words := append(slices.Clone(s.Words), "", "")
	switch words[0] {
	case "package", "p":
		return nil
	case "config", "c":
		if len(s.Words) > 3 || words[1] == "" {
			return fmt.Errorf("%q is not the start of a section, such as config wan 'wan'", s.Text())
		}
		return p.open(words[1], words[2], s.Line)
	case "option", "o", "list", "l":
		value := Value{Text: words[2], Line: s.Line, Surplus: s.Words[min(3, len(s.Words)):]}
		return p.set(words[1], value, words[0][0] == 'l')
	}
	return p.readShown(s)
}

// open starts a section, or goes back to an earlier one of that name.
func (p *parser) open(kind, name string, line int) error {
	if name != "" && !IsName(name) {
		return badName("a section", name)
	}
	p.current = slices.IndexFunc(p.sections, func(s Section) bool { return name != "" && s.Name == name })
	switch {
	case p.current >= 0 && p.sections[p.current].Type != kind:
		return fmt.Errorf("the section of line %d is named %.60q too: choose another name", p.sections[p.current].Line, name)
	case p.current >= 0:
		return nil
	case len(p.sections) == maxSections:
		return fmt.Errorf("the file has more than the limit of %d sections", maxSections)
	}
	p.current = len(p.sections)
	p.sections = append(p.sections, Section{Type: kind, Name: name, Line: line})
	return nil
}

// set adds a value to a list, or replaces an option. An empty value sets no option.
func (p *parser) set(name string, value Value, list bool) error {
	if !IsName(name) {
		return badName("an option", name)
	}
	if p.current < 0 {
		return fmt.Errorf("%.60s comes before the first \"config\" line", name)
	}
	section := &p.sections[p.current]
	i := slices.IndexFunc(section.Options, func(o Option) bool { return o.Name == name })
	switch {
	case value.Text == "" && !list:
	case i < 0 && len(section.Options) == maxOptions:
		return fmt.Errorf("the section has more than the limit of %d options", maxOptions)
	case i < 0:
		section.Options = append(section.Options, Option{Name: name, Values: []Value{value}, List: list})
	case list:
		section.Options[i].Values = append(section.Options[i].Values, value)
		section.Options[i].List = true
	default:
		section.Options[i] = Option{Name: name, Values: []Value{value}}
	}
	return nil
}

func badName(what, name string) error {
	if strings.ContainsAny(name, "“”‘’„") {
		return fmt.Errorf("curly quotes must be straight ones ('), in %.60q", name)
	}
	return fmt.Errorf("%.60q cannot name %s: use letters, digits and _", name, what)
}
