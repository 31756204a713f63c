package sheet

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"unicode"
)

var (
	grouped    = regexp.MustCompile(`^([1-9]\d{0,2}(?:,\d{3})+)(?:\.0*)?$|^([1-9]\d{0,2}(?:\.\d{3})+)(?:,0*)?$`)
	zeroPoint  = regexp.MustCompile(`^(\d+)[.,]0*$`)
	scientific = regexp.MustCompile(`^\d(?:[.,](\d+))?[eE]\+?(\d{1,2})$`)
	// decoration is what only ever groups digits, or makes a spreadsheet keep a cell as text.
	decoration = strings.NewReplacer(" ", "", "\u00a0", "", "\u202f", "", "\u2009", "", "'", "", "’", "", `"`, "", "=", "")

	withoutSeparators = strings.NewReplacer(",", "", ".", "")

	errNotWhole = errors.New("is not a whole number")
)

// Whole returns a cell of the row as a whole number within the given bounds.
// An optional column that is absent or empty gives 0.
func (s *Reader) Whole(column int, lowest, highest int64) (int64, error) {
	text := s.Text(column)
	c := s.columns[column]
	if text == "" {
		if c.Optional && s.at[column] < len(s.row) {
			return 0, nil
		}
		return 0, fmt.Errorf("%s is missing", c.Name)
	}
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		n, err = s.formatted(decoration.Replace(text))
	}
	if err != nil {
		return 0, fmt.Errorf("%s %.40q %w", c.Name, text, err)
	}
	if n < lowest || n > highest {
		return 0, fmt.Errorf("%s %d is outside %d to %d", c.Name, n, lowest, highest)
	}
	return n, nil
}

// formatted reads a whole number that a spreadsheet has dressed up.
func (s *Reader) formatted(text string) (int64, error) {
	if parts := scientific.FindStringSubmatch(text); parts != nil {
		exponent, _ := strconv.Atoi(parts[2]) // two digits
		value, _ := new(big.Rat).SetString(strings.Replace(text, ",", ".", 1))
		switch {
		case exponent > len(parts[1]):
			return 0, errors.New("may have lost digits: format the column as a number and save it again")
		case !value.IsInt() || !value.Num().IsInt64():
			return 0, errNotWhole
		}
		return value.Num().Int64(), nil
	}
	thousands := grouped.FindStringSubmatch(text)
	decimals := zeroPoint.FindStringSubmatch(text)
	if thousands != nil && decimals != nil {
		// "1.000" and "1,000": where commas separate cells, the point is the decimal mark.
		switch {
		case s.csv.Comma != ',':
			return 0, fmt.Errorf("could be %s or %[1]s000: save it without separators", decimals[1])
		case strings.Contains(text, "."):
			thousands = nil
		}
	}
	switch {
	case thousands != nil && (s.csv.Comma != ',' || strings.Count(text, ".") != 1 || thousands[1] != ""):
		text = withoutSeparators.Replace(thousands[1] + thousands[2])
	case decimals != nil:
		text = decimals[1]
	}
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		return 0, errNotWhole
	}
	return n, nil
}

// Quantity returns a cell of the row. A bare number gets its column's unit, and loses its thousands separators.
func (s *Reader) Quantity(column int) (string, error) {
	text := s.Text(column)
	if text == "" || !unicode.IsDigit(rune(text[len(text)-1])) {
		return text, nil
	}
	text = decoration.Replace(text)
	if parts := grouped.FindStringSubmatch(text); parts != nil {
		switch single := strings.Count(text, ",")+strings.Count(text, ".") == 1; {
		case single && s.csv.Comma != ',':
			return "", fmt.Errorf("in %s %q the separator could mark thousands or decimals: save it without", s.columns[column].Name, text)
		case !single || parts[1] != "":
			text = withoutSeparators.Replace(parts[1] + parts[2])
		}
	}
	return text + s.units[column], nil
}
