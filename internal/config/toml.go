package config

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// These limits keep memory in proportion to the file, although each setting holds a copy of its section's name.
const (
	// maxKeyLen is several times the longest real key.
	maxKeyLen = 128
	// maxSettings is several times what the most classes need.
	maxSettings = 4096
	// maxValues is several times the longest list that a key takes.
	maxValues = 4096
)

// flatten turns a TOML file into settings that know their lines.
func flatten(path string, text []byte) ([]Setting, error) {
	f := flattener{path: path, line: 1}
	f.parser.Reset(text)
	table := ""
	for f.err == nil && f.parser.NextExpression() {
		node := f.parser.Expression()
		if node.Kind == unstable.KeyValue {
			f.addPair(table, node)
			continue
		}
		header := f.named("", node)
		header.table = true
		header.repeated = node.Kind == unstable.ArrayTable
		f.add(header)
		table = header.Key + "."
	}
	if f.err != nil {
		return nil, f.err
	}
	// The decoder places a mistake of syntax, and finds what the bare parser does not, such as a key given twice.
	if err := toml.Unmarshal(text, new(struct{})); err != nil {
		return nil, syntaxError(path, text, err)
	}
	return f.settings, f.parser.Error()
}

func syntaxError(path string, text []byte, err error) error {
	var located *toml.DecodeError
	if !errors.As(err, &located) {
		return fmt.Errorf("%s: %w", path, err)
	}
	number, _ := located.Position()
	line := lineOf(text, number)
	cause := strings.TrimPrefix(located.Error(), "toml: ")
	_, value, assigns := strings.Cut(line, "=")
	value = strings.TrimSpace(value)
	switch {
	case strings.ContainsAny(line, "“”‘’„"):
		cause = `curly quotes must be straight ones (")`
	case strings.Contains(cause, "defined by a dotted key"):
		section := strings.Trim(line, "[] ")
		cause = fmt.Sprintf(`a key above starts with "%s.": move it into this section, without that start`, section)
	case assigns && value != "" && !strings.ContainsAny(value, `"'[{`) && !strings.Contains(cause, "already"):
		cause = "the value needs quotes around it"
	}
	const shown = 80 // bytes of the line to quote: the width of a terminal
	place := fmt.Sprintf("%s:%d", path, number)
	return mistake{error: fmt.Errorf("%s: %s, in %q", place, cause, line[:min(len(line), shown)]), place: place}
}

// lineOf returns a line of text, counted from 1, or the last if there are fewer.
func lineOf(text []byte, number int) string {
	var line []byte
	for line = range bytes.SplitSeq(text, []byte("\n")) {
		number--
		if number == 0 {
			break
		}
	}
	return strings.TrimSpace(string(line))
}

type flattener struct {
	path     string
	parser   unstable.Parser
	settings []Setting
	err      error
	// line is the line number at the byte offset counted. Keys come in the file's order, so both only grow.
	line, counted int
}

// named returns a setting with the key and the origin of node.
func (f *flattener) named(prefix string, node *unstable.Node) Setting {
	key := prefix
	separator := ""
	for parts := node.Key(); len(key) <= maxKeyLen && parts.Next(); {
		at := int(parts.Node().Raw.Offset)
		f.line += bytes.Count(f.parser.Data()[f.counted:at], []byte("\n"))
		f.counted = at
		key += separator + strings.ToLower(string(parts.Node().Data))
		separator = "."
	}
	s := Setting{Key: key, Origin: fmt.Sprintf("%s:%d: %s", f.path, f.line, printable(key)), file: f.path, line: f.line}
	if len(key) > maxKeyLen {
		f.refuse(s, fmt.Errorf("no key or section has more than %d characters", maxKeyLen))
	}
	return s
}

// refuse keeps the first mistake.
func (f *flattener) refuse(s Setting, err error) {
	if f.err == nil {
		f.err = s.fail(err)
	}
}

func (f *flattener) add(s Setting) {
	if len(f.settings) == maxSettings {
		f.refuse(s, fmt.Errorf("the file has more than the limit of %d keys and sections", maxSettings))
	}
	f.settings = append(f.settings, s)
}

func (f *flattener) addPair(prefix string, pair *unstable.Node) {
	s := f.named(prefix, pair)
	value := pair.Value()
	switch value.Kind {
	case unstable.InlineTable:
		f.addTable(s, value)
		return
	case unstable.Array:
		for items := value.Children(); f.err == nil && items.Next(); {
			if item := items.Node(); item.Kind == unstable.InlineTable {
				s.repeated = true
				f.addTable(s, item)
			} else {
				s.Values = append(s.Values, f.text(s, item))
			}
			if len(s.Values) > maxValues {
				f.refuse(s, fmt.Errorf("no list has more than %d values", maxValues))
			}
		}
	default:
		s.Values = []string{f.text(s, value)}
	}
	if !s.repeated {
		f.add(s)
	}
}

func (f *flattener) addTable(header Setting, table *unstable.Node) {
	header.table = true
	f.add(header)
	for pairs := table.Children(); f.err == nil && pairs.Next(); {
		f.addPair(header.Key+".", pairs.Node())
	}
}

func (f *flattener) text(s Setting, value *unstable.Node) string {
	switch {
	case value.Kind == unstable.Array:
		f.refuse(s, errors.New("a list cannot hold another list"))
	case bytes.ContainsRune(value.Data, utf8.RuneError):
		f.refuse(s, errors.New("the value is in an unknown encoding: save the file as UTF-8"))
	}
	return string(value.Data)
}

// printable keeps a quoted key from breaking the line that names it.
func printable(key string) string { return strings.Trim(fmt.Sprintf("%.64q", key), `"`) }
