package config

import (
	"strings"
	"testing"
)

func TestSettingsThatCannotBeMeantDrawAWarning(t *testing.T) {
	const start, class = "wan = 'eth0'\nupload.rate = '5mbit'\n", "[[class]]\nname = 'a'\n"
	for text, want := range map[string]string{
		class + "hosts = ['192.168.1.40/24']":                                    "f.toml:5: class.hosts: 192.168.1.40/24 means all of 192.168.1.0/24; for that one address, write 192.168.1.40",
		class + "remote = ['2001:db8::1/64']":                                    "means all of 2001:db8::/64",
		"exempt = ['192.168.100.1/24']":                                          "means all of 192.168.100.0/24",
		"exempt = ['0.0.0.0/0']":                                                 "none of that traffic is shaped",
		class + "ports = [53]\nprotocols = ['gre']":                              "matches nothing",
		"qdisc = 'pie'\nupload.qdisc = 'codel'\ndownload.qdisc = 'codel'":        "has no effect",
		class + "hosts = ['192.168.1.0/24', '192.168.2.40/32', '192.168.3.4-9']": "",
	} {
		c, err := Parse("f.toml", start+text)
		got := strings.Join(c.Warnings, "\n")
		if err != nil || !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%q gives the warnings %q and the error %v, want %q", text, got, err, want)
		}
	}
}

func TestADottedKeyAboveItsSectionIsExplained(t *testing.T) {
	_, err := Parse("f", "upload.rate = '1mbit'\n[upload]\nqdisc = 'pie'")
	if err == nil || !strings.Contains(err.Error(), `f:2: a key above starts with "upload."`) {
		t.Errorf("the error is %v", err)
	}
}

func TestLikelyMistakesInARuleArePointedOut(t *testing.T) {
	for rule, want := range map[string]string{
		`hours = ["mon-fri", "08:00-18:00"]`: "write one entry",
		`hours = ["sat", "mon-fri 18-20"]`:   "",
		`hosts = ["youtube.com"]`:            "belongs in domains",
		`remote = ["youtube.com"]`:           "belongs in domains",
		`domains = ["games.txt"]`:            "write file:",
		`domains = ["steam"]`:                "its whole domain",
	} {
		c, err := Parse("f", "wan = 'wan'\nupload.rate = '1mbit'\n[[class]]\nname = 'a'\n"+rule)
		said := strings.Join(c.Warnings, " ")
		if err != nil {
			said = err.Error()
		}
		if !strings.Contains(said, want) || want == "" && said != "" {
			t.Errorf("%s: %s", rule, said)
		}
	}
}
