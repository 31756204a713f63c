package suggest

import "testing"

func TestUnknown(t *testing.T) {
	for got, want := range map[string]string{
		"tagret": `unknown word "tagret" (did you mean "target"?)`,
		"INT":    `unknown word "INT" (did you mean "interval"?)`,
		"x\nyz":  `unknown word "x\nyz" (valid: limit, target, interval)`,
	} {
		if err := Unknown("word", got, []string{"limit", "target", "interval"}); err.Error() != want {
			t.Errorf("got %s\nwant %s", err, want)
		}
	}
}
