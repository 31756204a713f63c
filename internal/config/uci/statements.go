package uci

import (
	"fmt"
	"strings"
)

// Limits that keep memory in proportion to real files.
const (
	// maxStatements is several times what the most classes need, with a line for each of their hosts.
	maxStatements = 1 << 15
	// maxWords is several times the longest list that "uci show" prints on one line.
	maxWords = 4096
)

// Error is a mistake of syntax.
type Error struct {
	Line  int
	Cause string
}

func (e Error) Error() string { return fmt.Sprintf("%d: %s", e.Line, e.Cause) }

// Statement is the words up to the end of a line or a semicolon, without their quotes.
type Statement struct {
	// Line is where it begins, counted from 1.
	Line  int
	Words []string
	// cutsLine is set if a semicolon ends it right after a word without quotes. uci ignores the rest of such a line.
	cutsLine bool
}

// Text returns the words, shortened to fit a message.
func (s Statement) Text() string { return fmt.Sprintf("%.60s", strings.Join(s.Words, " ")) }

// Statements splits text by the rules that UCI shares with the shell: both kinds of quotes, backslashes and comments.
// Its errors are of type Error.
func Statements(text string) ([]Statement, error) {
	s := scanner{rest: text, line: 1}
	var all []Statement
	for s.rest != "" {
		statement, err := s.statement()
		if err != nil {
			return nil, err
		}
		if len(statement.Words) == 0 {
			continue
		}
		if len(all) == maxStatements {
			return nil, Error{Line: statement.Line, Cause: fmt.Sprintf("the file has more than the limit of %d lines", maxStatements)}
		}
		all = append(all, statement)
	}
	return all, nil
}

const blanks = " \t\v\f\r"

type scanner struct {
	rest string
	line int
}

// take consumes one byte.
func (s *scanner) take() byte {
	c := s.rest[0]
	s.rest = s.rest[1:]
	if c == '\n' {
		s.line++
	}
	return c
}

func (s *scanner) statement() (Statement, error) {
	statement := Statement{Line: s.line}
	for {
		s.rest = strings.TrimLeft(s.rest, blanks)
		switch {
		case s.rest == "":
			return statement, nil
		case s.rest[0] == '\n' || s.rest[0] == ';':
			s.take()
			return statement, nil
		case s.rest[0] == '#':
			comment, _, _ := strings.Cut(s.rest, "\n")
			s.rest = s.rest[len(comment):]
			continue
		case strings.HasPrefix(s.rest, "\\\n"):
			s.take()
			s.take()
			continue
		case len(statement.Words) == maxWords:
			return statement, Error{Line: statement.Line, Cause: fmt.Sprintf("the line has more than the limit of %d words", maxWords)}
		}
		before := len(s.rest)
		word, err := s.word()
		if err != nil {
			return statement, err
		}
		statement.Words = append(statement.Words, word)
		statement.cutsLine = before-len(s.rest) == len(word) && strings.HasPrefix(s.rest, ";")
	}
}

func (s *scanner) word() (string, error) {
	var word strings.Builder
	for s.rest != "" && !strings.ContainsAny(s.rest[:1], blanks+"\n;#") {
		switch c := s.take(); c {
		case '\'', '"':
			if err := s.quoted(c, &word); err != nil {
				return "", err
			}
		case '\\':
			s.escaped(&word)
		default:
			word.WriteByte(c)
		}
	}
	return word.String(), nil
}

// quoted reads up to the closing quote, which may be on a later line.
func (s *scanner) quoted(quote byte, word *strings.Builder) error {
	opened := s.line
	for s.rest != "" {
		switch c := s.take(); {
		case c == quote:
			return nil
		case c == '\\' && quote == '"':
			s.escaped(word)
		default:
			word.WriteByte(c)
		}
	}
	return Error{Line: opened, Cause: "a quote is left open, here or on an earlier line"}
}

// escaped reads what follows a backslash. The end of a line joins the next to it.
func (s *scanner) escaped(word *strings.Builder) {
	if s.rest == "" {
		return
	}
	if c := s.take(); c != '\n' {
		word.WriteByte(c)
	}
}
