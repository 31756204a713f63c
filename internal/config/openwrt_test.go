package config

import (
	"slices"
	"strings"
	"testing"
)

const (
	everyKeyInTOML = `wan = "eth1"
lan = "eth2"
listen = "[::1]:99"
socket = "/tmp/s"
reflectors = ["192.0.2.1", "example.org"]
exempt = ["192.168.100.1-192.168.100.9"]
leases = "/tmp/l"
probes = false
offload = false
shortcut = false
realtime = true
state = "/mnt/usb/aqmd"
month_starts = 15
listen_names = ["router.example.org"]
device_metrics = true
qdisc = "cake rtt 50ms"
overhead = "docsis"
delay = "1ms"
host_queues = true
multicast_first = true
calls_first = false
[upload]
rate = "10mbit"
qdisc = "pie"
overhead = "34"
delay = "2ms"
host_queues = false
multicast_first = false
calls_first = true
[download]
rate = "20mbit..90mbit"
qdisc = "cake nat"
overhead = "ethernet"
delay = "3ms"
host_queues = true
multicast_first = true
own_marks = true
calls_first = false
[[class]]
name = "Kim's $(PC)"
hosts = ["192.168.1.5", "02:00:00:00:00:01"]
remote = ["203.0.113.0/24"]
protocols = ["tcp", "udp"]
ports = ["80", "443-450"]
dscp = ["EF"]
domains = ["a.example", "b.example"]
apps = ["video", "updates"]
hours = ["mon,wed 21:00-07:00", "sat-sun"]
priority = "low"
quota = "200GB/month"
over_quota = "1mbit"
qdisc = "codel"
upload.max = "5mbit"
upload.max_each = "2mbit"
upload.min = "10%"
upload.qdisc = "cake flows"
download.max = "15mbit"
download.max_each = "12mbit"
download.min = "11mbit"
download.qdisc = "cake wash"
`
	everyKeyInUCI = `config class 'kim'
	option name 'Kim'\''s $(PC)'
	list hosts '192.168.1.5'
	list hosts '02:00:00:00:00:01'
	option remote 203.0.113.0/24
	option protocols 'tcp udp'
	option ports '80, 443 - 450'
	list dscp EF
	option domains 'a.example b.example'
	option apps 'video, updates'
	list hours 'mon,wed 21:00-07:00'
	list hours sat-sun
	option priority low
	option quota '200 GB per month'
	option over_quota 1mbit
	option qdisc codel
	option upload_max 5mbit
	option upload_max_each 2mbit
	option upload_min 10%
	option upload_qdisc 'cake flows'
	option download_max 15mbit
	option download_max_each 12mbit
	option download_min 11mbit
	option download_qdisc 'cake wash'
config wan
	option device eth1
	option lan eth2
	option listen '[::1]:99'
	option socket /tmp/s
	list reflectors 192.0.2.1
	list reflectors example.org
	list exempt 192.168.100.1-9
	option leases /tmp/l
	option probes 0
	option offload off
	option shortcut disabled
	option realtime 1
	option state /mnt/usb/aqmd/
	option month_starts 15
	list listen_names Router.example.org.
	option device_metrics 1
	option qdisc 'cake rtt 50ms'
	option overhead docsis
	option delay 1ms
	option host_queues 1
	option multicast_first 1
	option calls_first 0
	option upload_calls_first 1
	option download_calls_first 0
	option upload 10mbit
	option upload_qdisc pie
	option upload_overhead 34
	option upload_delay 2ms
	option upload_host_queues 0
	option upload_multicast_first 0
	option download_rate 20mbit..90mbit
	option download_qdisc 'cake nat'
	option download_overhead ethernet
	option download_delay 3ms
	option download_host_queues 1
	option download_multicast_first 1
	option download_own_marks 1
`
)

func TestUCISaysAllThatTOMLCan(t *testing.T) {
	var printed []string
	for _, text := range []string{everyKeyInTOML, everyKeyInUCI} {
		written, err := Source{File: "f"}.parse(text)
		if err != nil {
			t.Fatal(err)
		}
		for _, key := range Keys() {
			if !slices.ContainsFunc(written.settings, func(s Setting) bool { return s.Key == key }) {
				t.Errorf("%.20q lacks %s", text, key)
			}
		}
		c, err := written.Resolve()
		if err != nil {
			t.Fatal(err)
		}
		printed = append(printed, c.String())
	}
	if printed[0] != printed[1] {
		t.Errorf("TOML gives\n%s\nand UCI\n%s", printed[0], printed[1])
	}
}

func TestUCIMistakesNameFileLineAndOption(t *testing.T) {
	const wan = "config wan 'w'\n option device eth1\n option upload 9mbit\n"
	for text, want := range map[string]string{
		wan + "option downlaud 9mbit":                                    `f:4: downlaud: unknown option "downlaud"`,
		wan + "option download 9000":                                     "f:4: download: ",
		wan + "option upload_rate 8mbit":                                 "f:4: upload_rate: line 3 sets the same",
		wan + "option qdisc cake nat":                                    "f:4: qdisc: a value with spaces needs quotes",
		wan + "option qdisc = cake":                                      "f:4: qdisc: UCI has no =",
		wan + "option qdisc ‘cake’":                                      "f:4: qdisc: curly quotes",
		wan + "option qdisc 'cake\noption delay 'x y'\n#'":               "f:4: qdisc: a quote is left open",
		wan + "list qdisc cake\nlist qdisc pie":                          "f:4: qdisc: takes one value",
		wan + "option enabled OFF":                                       `f:4: enabled: "OFF" is neither 1 nor 0`,
		wan + "option interface wan":                                     "f:4: interface: the section has a device too",
		wan + "option wan eth1":                                          "f:4: wan: write interface for",
		wan + "config wan\n option device eth1":                          `f:5: device: the section w has "eth1" too`,
		wan + "config wan\n option listen 127.0.0.1:9877":                "f:5: listen: the section w has",
		wan + "config klass":                                             `f:4: config klass: unknown type of section "klass"`,
		wan + "config class\n list ports 80":                             "f:4: config class: the class needs a name, as in option name 'tablet'",
		wan + "config class c\n list ports 80\n list ports x":            "f:6: ports: ",
		wan + "config class c\n list ports 80\n list wan v":              `f:6: wan: unknown WAN section "v"`,
		wan + "config class c\n list ports 80\n option upload_min 1gbit": "f:6: upload_min: the classes' min rates",
		"config wan\n option interface pppoe-wan":                        "f:2: interface: \"pppoe-wan\" is not a logical interface",
		"config wan\n option upload 9mbit":                               "f:1: config wan: no WAN interface is set: write option interface",
		"config queue":                                                   "aqmd import-sqm",
		"config class c":                                                 "f: no WAN is set",
		"config wan 'w":                                                  "f:1: a quote is left open",
	} {
		_, err := Parse("f", text)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v; want %q", text, err, want)
		} else if public := Discreet(err); strings.Contains(public, "downlaud") || strings.Contains(public, "eth1") {
			t.Errorf("%q shows the file's text", public)
		}
	}
}

func TestAListLineKeepsANameWithSpacesWhole(t *testing.T) {
	for line, want := range map[string]string{
		`list hosts "Dad's PC"`: "Dad's PC", `option hosts 'ipad laptop'`: "ipad|laptop", `list hosts '192.168.1.5 ipad'`: "ipad",
	} {
		written, err := Source{File: "f"}.parse("config wan\noption device eth1\noption upload 1mbit\nconfig class a\n" + line)
		if err != nil {
			t.Fatal(err)
		}
		c, err := written.Resolve()
		if err != nil || strings.Join(c.Rules[0].Devices, "|") != want {
			t.Errorf("%s gives %+v; %v", line, c.Rules, err)
		}
	}
}
