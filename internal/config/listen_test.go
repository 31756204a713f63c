package config

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
)

const minimalSettings = "wan = 'eth0'\nupload.rate = '5mbit'\n"

func TestListenIsOneAddressOrAList(t *testing.T) {
	for text, want := range map[string][]string{
		`"off"`:        nil,
		`"[::1]:9877"`: {"[::1]:9877"},
		`["127.0.0.1:9877", " 192.168.1.1:9877"]`: {"127.0.0.1:9877", "192.168.1.1:9877"},
		`"127.0.0.1:9877, :80"`:                   {"127.0.0.1:9877", ":80"},
	} {
		c, err := Parse("f", minimalSettings+"listen = "+text)
		if err != nil || !slices.Equal(c.Listen, want) {
			t.Errorf("%s gives %q, %v", text, c.Listen, err)
		}
	}
	for text, want := range map[string]string{
		`["127.0.0.1:9877", ":9877"]`:           "one covers the other",
		`["127.0.0.1:9877", "off"]`:             "not an address and port",
		`["192.168.1.1"]`:                       "not an address and port",
		`"` + strings.Repeat(":0,", 16) + `:0"`: "the limit is 16",
	} {
		if _, err := Parse("f", minimalSettings+"listen = "+text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want %q", text, err, want)
		}
	}
}

func TestAnAddressThatCoversTheWANDrawsAWarning(t *testing.T) {
	onWAN := []netip.Addr{netip.MustParseAddr("203.0.113.7"), netip.MustParseAddr("fe80::1")}
	for address, want := range map[string]int{
		":9877": 1, "0.0.0.0:9877": 1, "[::]:9877": 1, "203.0.113.7:9877": 1, "[fe80::1%eth0]:9877": 1,
		"192.168.1.1:9877": 0, "localhost:9877": 0,
	} {
		c := Config{Listen: []string{address}}
		if got := c.DoubtListen(onWAN); len(got) != want {
			t.Errorf("%s gives %q", address, got)
		}
	}
}
