// Package suggest words the error for a name that is not among the valid ones.
package suggest

import (
	"fmt"
	"strings"

	"github.com/agnivade/levenshtein"
)

// longestName keeps the edit distance cheap and the message one line.
const longestName = 64

// Nearest returns the choice that looks most like got, and whether it is near
// enough to be a slip of the hand. Earlier choices win ties.
func Nearest(got string, choices []string) (nearest string, near bool) {
	got = strings.ToLower(shorten(got))
	best := 2 * longestName
	for _, choice := range choices {
		lower := strings.ToLower(choice)
		distance := levenshtein.ComputeDistance(got, lower)
		if got != "" && distance > 1 && (strings.HasPrefix(lower, got) || swapped(got, lower)) {
			distance = 1
		}
		if distance < best {
			best = distance
			nearest = choice
		}
	}
	return nearest, best <= 1+len(got)/4
}

// swapped reports whether a and b differ only in the order of two neighbours.
func swapped(a, b string) bool {
	if len(a) != len(b) {
		return false
	}
	for i := range len(a) - 1 {
		if a[i] != b[i] {
			return a[i] == b[i+1] && a[i+1] == b[i] && a[i+2:] == b[i+2:]
		}
	}
	return false
}

// Unknown returns an error that names got and the nearest choice, or all the
// choices when none is near.
func Unknown(kind, got string, choices []string) error {
	got = shorten(got)
	if nearest, near := Nearest(got, choices); near {
		return fmt.Errorf("unknown %s %q (did you mean %q?)", kind, got, nearest)
	}
	return fmt.Errorf("unknown %s %q (valid: %s)", kind, got, strings.Join(choices, ", "))
}

func shorten(s string) string { return s[:min(len(s), longestName)] }
