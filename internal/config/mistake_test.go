package config

import (
	"runtime"
	"strings"
	"testing"
)

func TestADiscreetRefusalQuotesNothingOfTheFile(t *testing.T) {
	const start = "wan = 'eth0'\nupload.rate = '5mbit'\n"
	for text, place := range map[string]string{
		"[[class]]\nname = 'a'\nhosts = ['192.168.1.400']": "f.toml:5: class.hosts is",
		"[[class]]\nhosts = [192.168.1.40]":                "f.toml:4 is",
		"'192.168.1.40' = 'tablet'":                        "f.toml:3 is",
		"['192.168.1.40']":                                 "f.toml:3 is",
		"[[class]]\nname = '192.168.1.40'":                 "f.toml:3 is",
		"qdisc = 'cake bandwidth 192mbit'":                 "f.toml:2: upload.rate is",
	} {
		_, err := Parse("f.toml", start+text)
		if err == nil || !strings.Contains(err.Error(), "192") {
			t.Fatalf("%q gives %v", text, err)
		}
		if got := Discreet(err); strings.Contains(got, "192") || !strings.HasPrefix(got, place) {
			t.Errorf("%q gives %q, want it to begin with %q", text, got, place)
		}
	}
}

func TestParsingTakesMemoryInProportionToTheFile(t *testing.T) {
	const size = 900_000
	fill := func(unit string) string { return strings.Repeat(unit, size/len(unit)) }
	for name, text := range map[string]string{
		"a long section name":  "[" + strings.Repeat("s", size/2) + "]\n" + fill("k = 1\n")[:size/2],
		"a long dotted key":    fill("a.") + "a = 1",
		"many keys":            fill("[[class]]\n"),
		"a long list":          "reflectors = [" + fill("1,") + "]",
		"many inline tables":   "class = [" + fill("{},") + "]",
		"nested lists":         "a = " + fill("["),
		"nested inline tables": "a = " + fill("{a="),
		"many blank lines":     fill("\n") + "?",
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := Parse("f.toml", text)
		runtime.ReadMemStats(&after)
		used := after.TotalAlloc - before.TotalAlloc + max(after.StackSys, before.StackSys) - before.StackSys
		// The TOML library makes a node of some 130 bytes for a value or key of two.
		if err == nil || used > 80*size {
			t.Errorf("%s: %d bytes were allocated, and the error is %.200v", name, used, err)
		}
	}
}
