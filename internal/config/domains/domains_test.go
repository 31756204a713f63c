package domains

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestDomainsAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]string{
		"Example.COM": "example.com", "*.example.com": "example.com", ".example.com.": "example.com", "bücher.example": "xn--bcher-kva.example",
	} {
		if got, err := Parse(text); got != want {
			t.Errorf("%q is %q; %v", text, got, err)
		}
	}
	for text, want := range map[string]string{
		"https://www.example.com/watch": "write example.com",
		"192.0.2.0/24":                  "belongs in remote",
		"192.0.2":                       "is not a domain",
		"/etc/aqmd/games.txt":           "put file: before its path",
		"ex*.com":                       "is not a domain",
		"":                              "is not a domain",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func readList(t *testing.T, text string) (domains, warning string, err error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "list")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	var all []string
	warning, err = ReadFile(path, func(domain string) error {
		all = append(all, domain)
		return nil
	})
	return strings.Join(all, " "), warning, err
}

var publishedLists = map[string]string{
	"plain":   "\ufeff# games\r\nA.example \r\n\r\n*.b.example # a store",
	"hosts":   "127.0.0.1 localhost\n::1 ip6-localhost\n0.0.0.0 0.0.0.0\n0.0.0.0\ta.example b.example\n",
	"Adblock": "[Adblock Plus 2.0]\n! Title: games\n||a.example^\n||b.example^\n",
	"dnsmasq": "server=/a.example/192.0.2.1\nnftset=/b.example/4#inet#fw4#games\n",
	"V2Ray":   "domain:a.example\nfull:b.example @cn\n",
}

func TestListsAsTheyArePublished(t *testing.T) {
	for name, text := range publishedLists {
		if got, warning, err := readList(t, text); got != "a.example b.example" || warning != "" || err != nil {
			t.Errorf("%s gives %q; %s%v", name, got, warning, err)
		}
	}
}

func TestWhatIsNoDomainIsCountedAndNeverQuoted(t *testing.T) {
	got, warning, err := readList(t, "a.example\ncom\n@@||secret.example^\n")
	if got != "a.example" || err != nil || !strings.Contains(warning, "2 of its lines") || !strings.Contains(warning, "line 2") || strings.Contains(warning, "secret") {
		t.Errorf("it gives %q; %s; %v", got, warning, err)
	}
	for text, want := range map[string]string{"<html>\n<p>Not Found</p>\n": "is no list of domains", strings.Repeat("a", 100_000): "too long"} {
		if _, _, err := readList(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: %v", text, err)
		}
	}
}

func FuzzList(f *testing.F) {
	for _, text := range publishedLists {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		l := list{take: func(domain string) error {
			if again, err := Parse(domain); again != domain {
				t.Errorf("%q reads back as %q; %v", domain, again, err)
			}
			return nil
		}}
		_ = l.read(strings.NewReader(text)) // a line may be too long
	})
}
