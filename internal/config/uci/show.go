package uci

import (
	"fmt"
	"regexp"
	"strings"
)

var (
	// shownLine matches PACKAGE.SECTION=TYPE and PACKAGE.SECTION.OPTION=VALUE.
	shownLine = regexp.MustCompile(`(?s)^[\w-]+\.(\w+|@[\w-]+\[-?\d+\])(?:\.(\w+))?=(.*)$`)
	// showsSection is strict about the type, since TOML has dotted keys too, as in download.own_marks=true.
	showsSection = regexp.MustCompile(`^[\w-]+\.(\w+|@[\w-]+\[-?\d+\])=(wan|class|queue|cake_autorate)$`)
	prompt       = regexp.MustCompile(`(?m)^[ \t]*\S+@\S+:\S*[#$]( .*)?$`)
)

// WithoutPrompts blanks the lines of a shell's prompt, which come with text that is copied from a terminal.
func WithoutPrompts(text string) string { return prompt.ReplaceAllString(text, "") }

// readShown reads a line that "uci show" printed.
func (p *parser) readShown(s Statement) error {
	parts := shownLine.FindStringSubmatch(s.Words[0])
	if parts == nil {
		return fmt.Errorf("%q is neither an option, a list nor a \"config\" line", s.Text())
	}
	section, option, text := parts[1], parts[2], parts[3]
	if option == "" {
		return p.openShown(section, text, s.Line)
	}
	var known bool
	p.current, known = p.shown[section]
	if !known {
		return fmt.Errorf("no earlier line gives the type of the section %.60s: copy all that \"uci show\" prints", section)
	}
	err := p.set(option, Value{Text: text, Line: s.Line}, false)
	for i := 1; i < len(s.Words) && err == nil; i++ {
		err = p.set(option, Value{Text: s.Words[i], Line: s.Line}, true)
	}
	return err
}

func (p *parser) openShown(section, kind string, line int) error {
	name := section
	if strings.HasPrefix(name, "@") {
		name = ""
	}
	if err := p.open(kind, name, line); err != nil {
		return err
	}
	if p.shown == nil {
		p.shown = map[string]int{}
	}
	p.shown[section] = p.current
	return nil
}
