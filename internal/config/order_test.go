package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestAClassThatAnEarlierOneGetsInTheWayOfIsPointedOut(t *testing.T) {
	const (
		auto    = "\ndownload = { max_each = 'auto' }"
		network = "hosts = ['10.0.0.0/24']"
		updates = "apps = ['updates']"
		hidden  = `the class "b" matches nothing, since "a" comes first`
	)
	for _, c := range []struct {
		rules []string
		want  string
	}{
		{[]string{network, "hosts = ['10.0.0.7', '10.0.0.20-10.0.0.30']"}, hidden},
		{[]string{network, "hosts = ['10.0.0.7']\nports = [443]\nhours = ['sat']"}, hidden},
		{[]string{"hosts = ['tablet', 'tv']", "hosts = ['Tablet']"}, hidden},
		{[]string{"ports = ['400-500']", "ports = [443]\nprotocols = ['udp']"}, hidden},
		{[]string{"domains = ['example.com']", "domains = ['video.example.com']"}, hidden},
		{[]string{updates, updates + "\n" + network}, hidden},

		{[]string{"hosts = ['10.0.0.7']", network}, ""},
		{[]string{network, "hosts = ['10.0.0.7', 'tablet']"}, ""},
		{[]string{network, "hosts = ['10.0.0.7']\ndownload = { max_each = '1mbit' }"}, ""},
		{[]string{network + "\nhours = ['sat']", network}, ""},
		{[]string{network + "\nports = [443]", network}, ""},
		{[]string{"domains = ['example.com']", "domains = ['myexample.com']"}, ""},
		{[]string{"domains = ['example.com']", "domains = ['example.com']\n" + updates}, ""},
		{[]string{network, updates}, ""},

		{[]string{network + auto, updates}, `the class "b" does not apply to the devices of "a"`},
		{[]string{"hosts = ['10.0.0.7']" + auto, updates}, ""},
		{[]string{updates, network + auto}, `the class "a" comes before "b", so its downloads can still fill a slow Wi-Fi`},
		{[]string{"ports = [80]" + auto, updates, network + auto}, `the class "b" comes before "c"`},
		{[]string{updates + auto, network + auto}, ""},
		{[]string{"hosts = ['10.0.0.1']", network + auto}, ""},
	} {
		text := "wan = 'wan'\ndownload.rate = '9mbit'\n"
		for i, rule := range c.rules {
			text += fmt.Sprintf("[[class]]\nname = '%c'\n%s\n", 'a'+i, rule)
		}
		settings, err := Parse("f", text)
		if err != nil {
			t.Fatalf("%q: %v", c.rules, err)
		}
		if said := strings.Join(settings.Warnings, " "); !strings.Contains(said, c.want) || c.want == "" && said != "" {
			t.Errorf("%q: %s", c.rules, said)
		}
	}
}
