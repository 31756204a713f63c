package uci

import (
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// dump returns a file as "type name: option=value,value;" for each section.
func dump(text string) (string, error) {
	sections, err := Parse(text)
	var out strings.Builder
	for _, s := range sections {
		fmt.Fprintf(&out, "%s %s:", s.Type, s.Name)
		for _, o := range s.Options {
			var values []string
			for _, v := range o.Values {
				values = append(values, v.Text)
			}
			fmt.Fprintf(&out, " %s=%s", o.Name, strings.Join(values, ","))
		}
		out.WriteString(";")
	}
	return out.String(), err
}

func TestFilesReadAsUCIReadsThem(t *testing.T) {
	for text, want := range map[string]string{
		"package aqmd\n\nconfig 'wan' \"w\" # note\n\toption 'a' b#c\n":           "wan w: a=b;",
		`config w` + "\n" + `option a 'it'\''s '"a \"b\" \x"\ c`:                  `w : a=it's a "b" x c;`,
		"config w\noption a 'one\n# two'\noption b \"x\\\ny\"":                    "w : a=one\n# two b=xy;",
		"config w\noption a \\\n  '$(x) \\'":                                      `w : a=$(x) \;`,
		"c w 'x'; o a '1'; l b '2'":                                               "w x: a=1 b=2;",
		"config w\noption a 1\noption a 2\noption b\noption a ''":                 "w : a=2;",
		"config w\noption a 1\nlist a 2\nlist b 3\noption b 4":                    "w : a=1,2 b=4;",
		"config w x\noption a 1\nconfig w\nconfig w x\noption b 2":                "w x: a=1 b=2;w :;",
		"s.w=queue\ns.w.a='x y'\ns.@class[0]=class\ns.@class[0].b='1' 'it'\\''s'": "queue w: a=x y;class : b=1,it's;",
	} {
		if got, err := dump(text); got != want || err != nil {
			t.Errorf("%q reads as %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestMistakesHaveTheirLine(t *testing.T) {
	for text, want := range map[string]string{
		"option a 1":                                  `1: a comes before the first "config"`,
		"config w\n\noption a 'b\n":                   "3: a quote is left open",
		"config w 'my-wan'":                           `1: "my-wan" cannot name a section`,
		"config w ‘x’":                                "1: curly quotes",
		"config w\noption a.b 1":                      `2: "a.b" cannot name an option`,
		"config w x\nconfig v x":                      "2: the section of line 1",
		"config":                                      "1: \"config\" is not the start",
		"config w\noptoin a 1":                        `2: "optoin a 1" is neither`,
		"config w\noption a b; option c d":            "2: uci ignores what follows",
		"s.w.a='1'":                                   "1: no earlier line gives the type",
		strings.Repeat("config w\n", 2000):            "1025: the file has more than the limit",
		"config w\n" + strings.Repeat("l a 1\n", 4e4): "more than the limit of 32768 lines",
		strings.Repeat("a ", 5000):                    "more than the limit of 4096 words",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: %v; want %q", text, err, want)
		}
	}
}

func TestAnyQuotedTextReadsBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.StringOfN(rapid.RuneFrom([]rune("a '\"\\\n\t#;$`é")), 1, 20, -1).Draw(t, "text")
		if got, err := dump("config w\noption a " + Quote(text) + "\n"); got != "w : a="+text+";" || err != nil {
			t.Fatalf("%q, %v", got, err)
		}
	})
}

func TestDetect(t *testing.T) {
	for text, want := range map[string]bool{
		"# note\n\n  config wan": true, "package aqmd": true, "sqm.@queue[0]=queue": true,
		"": false, "config = 1": false, "wan = 'config x'": false, "download.own_marks=true": false, "UPLINK=1": false,
	} {
		if Detect(text) != want {
			t.Errorf("%q is UCI: %v", text, !want)
		}
	}
}
