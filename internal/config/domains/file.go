package domains

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"aqmd/internal/text/textfile"
	"aqmd/units"
)

// MaxFileSize has room for the largest of the usual lists.
const MaxFileSize = 16 * units.MiB

// ReadFile hands over each domain of a list. The warning is about the lines that it cannot use, or "".
func ReadFile(path string, take func(domain string) error) (warning string, err error) {
	// Opening a pipe would wait, and keep a reload from ever ending.
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return "", fmt.Errorf("%s is not a plain file", path)
	}
	l := list{take: take}
	err = textfile.Stream(path, MaxFileSize, l.read)
	switch {
	case errors.Is(err, bufio.ErrTooLong):
		return "", fmt.Errorf("%s:%d: the line is too long for a list of domains", path, l.lines+1)
	case err != nil:
		return "", err
	case l.domains == 0 && l.skipped > 0:
		return "", fmt.Errorf("%s is no list of domains, which has one on each line: see line %d", path, l.firstSkipped)
	case l.domains == 0:
		return path + " has no domains", nil
	case l.skipped > 0:
		return fmt.Sprintf("%s: %d of its lines have no plain domain and are left out, the first at line %d", path, l.skipped, l.firstSkipped), nil
	}
	return "", nil
}

// list counts what has been read. No line is kept or quoted, since the names of sites are never logged.
type list struct {
	take                                  func(string) error
	lines, domains, skipped, firstSkipped int
}

func (l *list) read(text io.Reader) error {
	scanner := bufio.NewScanner(text)
	for scanner.Scan() {
		l.lines++
		domains, ok := parseLine(scanner.Text())
		if !ok {
			l.skip()
		}
		for _, domain := range domains {
			l.domains++
			if err := l.take(domain); err != nil {
				return err
			}
		}
	}
	return scanner.Err()
}

func (l *list) skip() {
	if l.skipped == 0 {
		l.firstSkipped = l.lines
	}
	l.skipped++
}

// parseLine returns nothing for a comment, and false for a line that is none and has anything but domains.
// It refuses a name without a dot, since one stray word such as "com" would match half the world.
func parseLine(line string) (domains []string, ok bool) {
	for _, word := range wordsOf(line) {
		domain, ok := parse(word)
		if !ok || !strings.Contains(domain, ".") {
			return nil, false
		}
		domains = append(domains, domain)
	}
	return domains, true
}

// wordsOf returns what should be domains, without the syntax of the kind of list.
func wordsOf(line string) []string {
	const commentStarts = "#!;[" // the last is that of a heading, as in "[Adblock Plus 2.0]"
	fields := strings.Fields(line)
	isComment := func(field string) bool {
		return strings.Contains(commentStarts, field[:1]) || strings.HasPrefix(field, "//")
	}
	if at := slices.IndexFunc(fields, isComment); at >= 0 {
		fields = fields[:at]
	}
	if len(fields) == 0 {
		return nil
	}
	switch first := fields[0]; {
	case len(fields) > 1 && isAddress(first): // a hosts file: 0.0.0.0 example.com
		return slices.DeleteFunc(fields[1:], isOwnName)
	case strings.HasPrefix(first, "||"): // Adblock: ||example.com^
		return []string{strings.TrimSuffix(first[len("||"):], "^")}
	case strings.Contains(first, "=/") && strings.Count(first, "/") > 1: // dnsmasq: server=/example.com/example.net/192.0.2.1
		parts := strings.Split(first, "/")
		return parts[1 : len(parts)-1]
	case strings.HasPrefix(first, "domain:") || strings.HasPrefix(first, "full:"): // V2Ray: full:www.example.com @ads
		_, domain, _ := strings.Cut(first, ":")
		return []string{domain}
	}
	isAttribute := func(field string) bool { return field[0] == '@' && field != fields[0] } // V2Ray again
	fields = slices.DeleteFunc(fields, isAttribute)
	return strings.FieldsFunc(strings.Join(fields, " "), func(r rune) bool { return strings.ContainsRune(` ,;"`, r) })
}

// isOwnName matches the names at the top of a hosts file, which stand for the machine itself.
func isOwnName(name string) bool {
	return !strings.Contains(name, ".") || name == "localhost.localdomain" || isAddress(name)
}
