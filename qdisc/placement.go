package qdisc

import (
	"errors"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
)

// A pasted line says where a discipline goes, before or after its name. That means nothing to aqmd.

var tcHandle = regexp.MustCompile(`^[[:xdigit:]]+:$`)

// withoutCommand removes the start of a tc command, or of what "tc qdisc show" prints.
func withoutCommand(words []string) ([]string, error) {
	words = slices.DeleteFunc(words, func(w string) bool { return w == `\` })
	const longestPrompt = 4 // words before tc, as in "me@host:~$ sudo tc"
	start := slices.IndexFunc(words[:min(len(words), longestPrompt)], func(w string) bool { return path.Base(w) == "tc" })
	if start >= 0 {
		words = words[start+1:]
		for len(words) > 0 && strings.HasPrefix(words[0], "-") {
			words = words[1:]
		}
		if len(words) < 2 || !abbreviates(words[0], "qdisc") || !abbreviates(words[1], "add", "replace", "change") {
			return nil, errors.New(`of tc's commands, only "tc qdisc add", "replace" and "change" name a discipline`)
		}
		return words[2:], nil
	}
	if len(words) > 0 && strings.EqualFold(words[0], "qdisc") {
		words = words[1:]
	}
	if len(words) > 0 && slices.Contains([]string{"add", "replace", "change"}, words[0]) {
		words = words[1:]
	}
	return words, nil
}

// abbreviates reports whether word is the start of one of the keywords, which is all that tc asks.
func abbreviates(word string, keywords ...string) bool {
	return slices.ContainsFunc(keywords, func(keyword string) bool { return strings.HasPrefix(keyword, strings.ToLower(word)) })
}

// placementValues has each word of a placement, and how many values follow it.
var placementValues = map[string]int{"root": 0, "dev": 1, "parent": 1, "handle": 1, "refcnt": 1, "estimator": 2, "est": 2}

func withoutPlacement(words []string) []string {
	for len(words) > 0 {
		values, isPlacement := placementValues[strings.ToLower(words[0])]
		if !isPlacement {
			break
		}
		words = words[min(1+values, len(words)):]
	}
	return words
}

// discardPlacement returns a discipline's name and its own words, and the framing of a "stab" before them, if there is one.
func discardPlacement(words []string) (own []string, stab *Framing, err error) {
	words, err = withoutRemarks(words)
	if err != nil {
		return nil, nil, err
	}
	words, err = withoutCommand(words)
	words = withoutPlacement(words)
	if len(words) > 0 && strings.EqualFold(words[0], "stab") {
		stab, words, err = readStab(words[1:])
		words = withoutPlacement(words)
	}
	if len(words) >= 2 && tcHandle.MatchString(words[1]) {
		words = slices.Concat(words[:1], unprinted(words), withoutPlacement(words[2:]))
	}
	return words, stab, err
}

// unprinted returns the words that a whole line of "tc qdisc show" means without printing them.
func unprinted(shown []string) []string {
	if shown[0] == "fq_codel" && slices.Contains(shown, "interval") && !slices.Contains(shown, "ecn") {
		return []string{"noecn"} // the default is ecn, which tc prints if it is on
	}
	return nil
}

// withoutRemarks removes a shell's comment, and the counters that "tc -s" prints below a line.
func withoutRemarks(words []string) ([]string, error) {
	for i, word := range words {
		isPrompt := i+1 < len(words) && path.Base(words[i+1]) == "tc"
		switch {
		case strings.HasPrefix(word, "#") && !isPrompt, word == "Sent" && !slices.Contains(words[i:], "qdisc"):
			return words[:i], nil
		case word == "qdisc" && slices.Contains(words[:i], "qdisc"):
			return nil, errors.New("these are several disciplines: paste the line of one")
		}
	}
	return words, nil
}

// readStab reads a size table, which adds its overhead to the length on the interface, and returns the words after it.
func readStab(words []string) (*Framing, []string, error) {
	link := LinkWords{Framing: new(Framing)}
	tableSize := func(text string) error {
		_, err := decimal[int64](0, maxU32, "")(text)
		return err // it sets only the table's precision, and aqmd needs no table
	}
	vocabulary := []word{
		valued("overhead", "24", &link.Framing.Overhead, overheadBytes),
		valued("mpu", "64", &link.Framing.MPU, decimal[Bytes](0, maxOverhead, "")),
		{name: "linklayer", example: "atm", set: link.setLinkLayer},
		{name: "mtu", example: "2047", set: tableSize},
		{name: "tsize", example: "512", set: tableSize},
	}
	for len(words) > 0 && slices.ContainsFunc(vocabulary, func(w word) bool { return strings.EqualFold(w.name, words[0]) }) {
		pair := words[:min(2, len(words))]
		if err := readWords(pair, vocabulary); err != nil {
			return nil, nil, fmt.Errorf("stab: %w", err)
		}
		words = words[len(pair):]
	}
	return link.Framing, words, nil
}

// addStab gives the link the framing of a size table, which may be nil.
func (l *LinkWords) addStab(stab *Framing) error {
	if stab == nil {
		return nil
	}
	if l.Framing != nil && *l.Framing != (Framing{}) {
		return errors.New("both stab and its own words set the framing: keep one of them")
	}
	l.Framing = stab
	return nil
}
