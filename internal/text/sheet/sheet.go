// Package sheet reads a table of numbers from CSV, as spreadsheets save it.
package sheet

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"

	"aqmd/internal/text/suggest"
	"aqmd/internal/text/textfile"
)

const (
	// maxRow bounds the bytes of one row, and so the cost of a quote that is never closed. Real rows are far shorter.
	maxRow = 64 << 10
	// maxPreamble is how many lines are searched for the header: room for any title, without reading a whole wrong file.
	maxPreamble = 100
)

// Column is a wanted column. Its name matches whatever the case, spaces and punctuation.
type Column struct {
	Name     string
	Optional bool
	// Units lists every name that the column may have, and the unit that each gives to a bare number.
	Units map[string]string
}

// unit reports whether a simplified name is the column's, and what unit it gives.
func (c Column) unit(name string) (unit string, matches bool) {
	for other, unit := range c.Units {
		if simplify(other) == name {
			return unit, true
		}
	}
	return "", simplify(c.Name) == name
}

func (c Column) isNamed(name string) bool {
	_, matches := c.unit(name)
	return matches
}

// Reader streams the rows below a header.
type Reader struct {
	csv     *csv.Reader
	budget  *budgetReader
	columns []Column
	at      []int    // where each column is in a row, or -1
	units   []string // the unit that each column's name gives to a bare number
	width   int      // cells in the header
	above   int      // lines before the first row, the header included
	line    int      // of the current row, counted from the header
	row     []string // the current row's cells
}

// NewReader finds the header, past any title, and the separator that it uses.
func NewReader(r io.Reader, columns ...Column) (*Reader, error) {
	budget := &budgetReader{r: textfile.NewReader(r), left: maxRow}
	text := bufio.NewReader(budget)
	s := &Reader{budget: budget, columns: columns}
	var partial error
	for number := 1; number <= maxPreamble; number++ {
		line, readErr := text.ReadBytes('\n')
		for _, separator := range ",;\t|" {
			found, err := s.matchHeader(line, separator)
			if found && err == nil {
				s.above = number
				s.csv = newCSVReader(text, separator)
				return s, nil
			}
			if found && partial == nil {
				partial = fmt.Errorf("line %d: %w", number, err)
			}
		}
		if readErr != nil && !errors.Is(readErr, io.EOF) && !errors.Is(readErr, errLongRow) {
			return nil, readErr
		} else if readErr != nil {
			break
		}
	}
	if partial != nil {
		return nil, partial
	}
	var names []string
	for _, c := range columns {
		names = append(names, c.Name)
	}
	return nil, fmt.Errorf("found no header row such as %q", strings.Join(names, ","))
}

func newCSVReader(r io.Reader, separator rune) *csv.Reader {
	reader := csv.NewReader(r)
	reader.Comma = separator
	reader.FieldsPerRecord = -1
	reader.LazyQuotes = true
	reader.ReuseRecord = true
	return reader
}

func simplify(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}

// matchHeader reports whether line names any wanted column, and what is wrong with it as the header.
func (s *Reader) matchHeader(line []byte, separator rune) (found bool, err error) {
	cells, _ := newCSVReader(bytes.NewReader(bytes.TrimLeft(line, "#")), separator).Read() // what is not CSV is no header
	var names, strangers []string
	for _, cell := range cells {
		name := simplify(cell)
		names = append(names, name)
		if name != "" && !slices.ContainsFunc(s.columns, func(c Column) bool { return c.isNamed(name) }) {
			strangers = append(strangers, name)
		}
	}
	s.at = nil
	s.units = make([]string, len(s.columns))
	s.width = len(cells)
	for i, c := range s.columns {
		at := slices.IndexFunc(names, c.isNamed)
		if at >= 0 {
			s.units[i], _ = c.unit(names[at])
		}
		s.at = append(s.at, at)
		found = found || at >= 0
		similar, near := suggest.Nearest(simplify(c.Name), strangers)
		switch {
		case err != nil:
		case at >= 0 && slices.ContainsFunc(names[at+1:], c.isNamed):
			err = fmt.Errorf("two columns are named %q", c.Name)
		case at < 0 && near:
			err = fmt.Errorf("there is a column %q but none named %q", strings.TrimSpace(cells[slices.Index(names, similar)]), c.Name)
		case at < 0 && !c.Optional:
			err = fmt.Errorf("the column %q is missing", c.Name)
		}
	}
	return found, err
}

func blank(cell string) bool { return strings.Trim(cell, " \t\u00a0\x1a") == "" }

// Next moves to the next row that is not empty, or returns io.EOF.
func (s *Reader) Next() error {
	for {
		s.budget.left = maxRow
		row, err := s.csv.Read()
		if err != nil {
			s.line++
			return err
		}
		s.line, _ = s.csv.FieldPos(0)
		if strings.HasPrefix(row[0], "# ") {
			continue // a comment, whereas "#N/A" is a cell that went wrong
		}
		last := len(row)
		for last > 0 && blank(row[last-1]) {
			last--
		}
		if last > s.width {
			return fmt.Errorf("the row has %d cells, and the header %d", last, s.width)
		}
		s.row = row
		if last > 0 {
			return nil
		}
	}
}

// Line returns the line number of the row.
func (s *Reader) Line() int { return s.above + s.line }

// Text returns a cell of the row, or "" if there is none.
func (s *Reader) Text(column int) string {
	if at := s.at[column]; at >= 0 && at < len(s.row) {
		return strings.TrimSpace(s.row[at])
	}
	return ""
}

var errLongRow = fmt.Errorf("the row is longer than %d KiB: is a quote left open?", maxRow>>10)

type budgetReader struct {
	r    io.Reader
	left int
}

func (b *budgetReader) Read(p []byte) (int, error) {
	if b.left <= 0 {
		return 0, errLongRow
	}
	n, err := b.r.Read(p)
	b.left -= n
	return n, err
}
