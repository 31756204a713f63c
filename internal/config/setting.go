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

// Setting is one key and its value as written, in the file or on a command line.
type Setting struct {
	// Key is dotted, as in "upload.rate".
	Key string `json:"key"`
	// Values has one element, unless the file gave a list.
	Values []string `json:"values"`
	// Origin says where it was written: "--upload", or "aqmd.toml:7: upload.rate".
	Origin string `json:"origin"`

	// table is set for a header such as [upload], which has no value; repeated for [[class]].
	table, repeated bool
}

// Flag returns the setting that a command-line flag makes.
func Flag(name, key, value string) Setting {
	return Setting{Key: key, Values: []string{value}, Origin: "--" + name}
}

func (s Setting) fail(err error) error { return fmt.Errorf("%s: %w", s.Origin, err) }

func (s Setting) single() (string, error) {
	if len(s.Values) != 1 {
		return "", errors.New("takes one value, not a list")
	}
	return strings.TrimSpace(s.Values[0]), nil
}

// flatten turns a TOML file into settings that know their lines.
func flatten(path string, text []byte) ([]Setting, error) {
	// The decoder finds what the bare parser below does not, such as a key given twice.
	if err := toml.Unmarshal(text, new(struct{})); err != nil {
		return nil, syntaxError(path, text, err)
	}
	f := flattener{path: path, line: 1}
	f.parser.Reset(text)
	table := ""
	for f.parser.NextExpression() {
		node := f.parser.Expression()
		if node.Kind == unstable.KeyValue {
			f.addPair(table, node)
			continue
		}
		header := f.named("", node)
		header.table, header.repeated = true, node.Kind == unstable.ArrayTable
		f.settings, table = append(f.settings, header), header.Key+"."
	}
	return f.settings, errors.Join(f.parser.Error(), f.err)
}

func syntaxError(path string, text []byte, err error) error {
	var located *toml.DecodeError
	if !errors.As(err, &located) {
		return fmt.Errorf("%s: %w", path, err)
	}
	number, _ := located.Position()
	lines := bytes.Split(text, []byte("\n"))
	line := strings.TrimSpace(string(lines[min(number, len(lines))-1]))
	cause := strings.TrimPrefix(located.Error(), "toml: ")
	_, value, assigns := strings.Cut(line, "=")
	switch value = strings.TrimSpace(value); {
	case strings.ContainsAny(line, "“”‘’„"):
		cause = `curly quotes must be straight ones (")`
	case assigns && value != "" && !strings.ContainsAny(value, `"'[{`) && !strings.Contains(cause, "already"):
		cause = "the value needs quotes around it"
	}
	const shown = 80
	return fmt.Errorf("%s:%d: %s, in %q", path, number, cause, line[:min(len(line), shown)])
}

type flattener struct {
	path     string
	parser   unstable.Parser
	settings []Setting
	err      error
	// Keys come in the file's order, so each line is counted once.
	line, counted int
}

// named returns a setting with the key and the origin of node.
func (f *flattener) named(prefix string, node *unstable.Node) Setting {
	var parts []string
	for keys := node.Key(); keys.Next(); {
		at := int(keys.Node().Raw.Offset)
		f.line += bytes.Count(f.parser.Data()[f.counted:at], []byte("\n"))
		f.counted = at
		parts = append(parts, string(keys.Node().Data))
	}
	key := prefix + strings.ToLower(strings.Join(parts, "."))
	return Setting{Key: key, Origin: fmt.Sprintf("%s:%d: %s", f.path, f.line, printable(key))}
}

func (f *flattener) addPair(prefix string, pair *unstable.Node) {
	s, value := f.named(prefix, pair), pair.Value()
	switch value.Kind {
	case unstable.InlineTable:
		f.addTable(s, value)
		return
	case unstable.Array:
		for items := value.Children(); items.Next(); {
			if item := items.Node(); item.Kind == unstable.InlineTable {
				s.repeated = true
				f.addTable(s, item)
			} else {
				s.Values = append(s.Values, f.text(s, item))
			}
		}
	default:
		s.Values = []string{f.text(s, value)}
	}
	if !s.repeated {
		f.settings = append(f.settings, s)
	}
}

func (f *flattener) addTable(header Setting, table *unstable.Node) {
	header.table = true
	f.settings = append(f.settings, header)
	for pairs := table.Children(); pairs.Next(); {
		f.addPair(header.Key+".", pairs.Node())
	}
}

func (f *flattener) text(s Setting, value *unstable.Node) string {
	switch {
	case f.err != nil:
	case value.Kind == unstable.Array:
		f.err = s.fail(errors.New("a list cannot hold another list"))
	case bytes.ContainsRune(value.Data, utf8.RuneError):
		f.err = s.fail(errors.New("the value is in an unknown encoding: save the file as UTF-8"))
	}
	return string(value.Data)
}

// printable keeps a quoted key from breaking the line that names it.
func printable(key string) string { return strings.Trim(fmt.Sprintf("%.64q", key), `"`) }
