package sqm

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"aqmd/internal/config"
	"aqmd/packet"
	"aqmd/qdisc"
)

func importFile(t *testing.T, name, text string) (settings, notes string, err error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	settings, list, err := Import(Request{Paths: []string{path}, Format: TOML})
	return settings, strings.Join(list, "\n"), err
}

// importQueue imports a queue of 500 kbit/s up and 20 Mbit/s down, with further options as in "a=1,b=2".
func importQueue(t *testing.T, options string) (c config.Config, notes string) {
	t.Helper()
	text := "config queue\noption enabled 1\noption interface eth1\noption upload 500\noption download 20000\n"
	for option := range strings.SplitSeq(options, ",") {
		text += "option " + strings.Replace(option, "=", " '", 1) + "'\n"
	}
	settings, notes, err := importFile(t, "sqm", text)
	if err == nil {
		c, err = config.Parse("imported", settings)
	}
	if err != nil {
		t.Fatalf("%s: %v", options, err)
	}
	return c, notes
}

func TestEachScriptRunsWhatSQMRuns(t *testing.T) {
	const (
		slow = "fq_codel limit 1001 target 27984us interval 122984us"
		fast = "fq_codel limit 1001"
	)
	for options, want := range map[string]struct{ up, down, note string }{
		"script=piece_of_cake.qos,qdisc=fq_codel":                           {"cake besteffort nat", "cake besteffort nat wash", ""},
		"script=piece_of_cake.qos,squash_dscp=0,squash_ingress=0":           {"cake besteffort nat", "cake besteffort nat", ""},
		"script=piece_of_cake.qos,eqdisc_opts=nonat diffserv4,etarget=9ms":  {"cake diffserv4", "cake besteffort nat wash", `etarget "9ms" is not carried over`},
		"script=piece_of_cake.qos,egress_cake_opts=diffserv8 ack-filter":    {"cake besteffort ack-filter", "cake besteffort nat wash", ""},
		"script=layer_cake.qos,use_mq=1":                                    {"cake nat", "cake besteffort nat wash", `use_mq "1" is not carried over`},
		"script=layer_cake.qos":                                             {"cake nat", "cake besteffort nat wash", ""},
		"script=layer_cake.qos,squash_ingress=0,squash_dscp=yes":            {"cake nat", "cake nat", `"yes" is taken for 0`},
		"script=simplest.qos,qdisc=cake":                                    {"cake besteffort", "cake besteffort", ""},
		"script=simple.qos,qdisc=cake":                                      {"cake", "cake besteffort wash", "DNS and NTP"},
		"script=simplest.qos":                                               {slow, fast, ""},
		"script=simplest.qos,itarget=auto,etarget=default,egress_ecn=NOECN": {fast + " noecn", fast, ""},
		"script=simplest.qos,etarget=7.5ms,ilimit=77,autoflow=1":            {fast + " target 7ms flows 8", "fq_codel limit 77 flows 128", `taken for "7ms"`},
		"script=simplest.qos,etarget=7":                                     {fast, fast, "ignores it too"},
		"script=simplest.qos,qdisc=pie":                                     {"pie limit 1001 target 27984us ecn", "pie limit 1001 target 5ms ecn", ""},
		"script=simplest.qos,qdisc=codel,ingress_ecn=NOECN":                 {"codel limit 1001 target 27984us interval 122984us ecn", "codel limit 1001", ""},
		"script=simplest.qos,qdisc=bfifo":                                   {"bfifo limit 1501500", "bfifo limit 1501500", ""},
		"script=simplest.qos,qdisc=sfq":                                     {slow, fast, "no such discipline"},
		"script=simplest_tbf.qos,qdisc=cake":                                {slow, fast, "runs fq_codel in its place"},
		"script=simple.qos":                                                 {slow + " quantum 300", fast, "three tiers"},
		"script=simple.qos,squash_ingress=0":                                {slow + " quantum 300", fast + " quantum 1500", "zeroed the DSCP"},
		"script=mine.qos,qdisc=cake":                                        {"cake nat", "cake besteffort nat wash", "takes it for layer_cake.qos"},
		"script=mine.qos":                                                   {slow, fast, "does not know this script"},
	} {
		c, notes := importQueue(t, options)
		for d, words := range [2]string{packet.Upload: want.up, packet.Download: want.down} {
			spec, err := qdisc.Parse(words)
			if got := c.Directions[d].Qdisc.Describe(qdisc.Line{}); err != nil || got != spec.Describe(qdisc.Line{}) {
				t.Errorf("%s: the %s runs %q, want %q (%v)", options, packet.Direction(d), got, words, err)
			}
		}
		if !strings.Contains(notes, want.note) || want.note == "" && notes != "" {
			t.Errorf("%s: notes %q, want %q", options, notes, want.note)
		}
	}
}

func TestEachLinkLayerUnderEachMechanism(t *testing.T) {
	const unused = "none"
	for script, bases := range map[string]map[string]string{
		"script=piece_of_cake.qos":           {"default": "", "cake": "", "tc_stab": "raw ", "htb_private": unused},
		"script=layer_cake.qos":              {"default": "", "cake": "", "tc_stab": "raw ", "htb_private": unused},
		"script=simple.qos,qdisc=cake":       {"default": "", "cake": "", "tc_stab": "raw ", "htb_private": unused},
		"script=simple.qos":                  {"default": "raw ", "cake": unused, "tc_stab": "raw ", "htb_private": "raw "},
		"script=simplest.qos":                {"default": "raw ", "cake": unused, "tc_stab": "raw ", "htb_private": "raw "},
		"script=simplest_tbf.qos,qdisc=cake": {"default": "raw ", "cake": unused, "tc_stab": "raw ", "htb_private": "raw "},
	} {
		for mechanism, base := range bases {
			for layer, want := range map[string]string{"none": "", "ethernet": "overhead 44 mpu 96", "atm": "overhead 44 mpu 96 atm"} {
				options := script + ",overhead=44,tcMPU=96,linklayer=" + layer + ",linklayer_adaptation_mechanism=" + mechanism
				c, notes := importQueue(t, options)
				isUnused := layer == "none" || base == unused
				want = base + want
				if isUnused {
					want = "raw"
				}
				for _, d := range c.Directions {
					if d.Framing.String() != want || strings.Contains(notes, "does not use it either") != isUnused {
						t.Errorf("%s: framing %q, want %q; notes %q", options, d.Framing, want, notes)
					}
				}
			}
		}
	}
}

func TestShellFiles(t *testing.T) {
	const start = "SCRIPT=piece_of_cake.qos\nDOWNLINK=0\n"
	for text, want := range map[string]string{
		"RATE=900; export UPLINK=${RATE}0":                            `rate = "9mbit"`,
		"UPLINK=1\nEQDISC_OPTS=ack-filter rtt 50ms":                   `"cake besteffort nat ack-filter rtt 50ms"`,
		"UPLINK=1\nEQDISC_OPTS=\"wash \\\n flows\"":                   `"cake besteffort nat wash flows"`,
		"UPLINK=1\nLINKLAYER=atm OVERHEAD=8 EQDISC_OPTS='ether-vlan'": `"cake overhead 8 atm besteffort nat ether-vlan"`,
		"UPLINK=1\nENABLED=0":                                         "was disabled",
		"UPLINK=":                                                     "rate = \"2302kbit",
		"UPLINK=$(reboot)":                                            `:3: UPLINK: "$(reboot)" is not a whole number`,
		"UPLINK=-1":                                                   "is negative",
		"if true; then UPLINK=1; fi":                                  `:3: "if true" is neither`,
		"A=12345678\n" + strings.Repeat("A=$A$A$A$A\n", 50):           "longer than the limit",
		"A=(\n1\n": "a bracket is left open",
	} {
		got, _, err := importFile(t, "eth0.iface.conf", start+text)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%.60q gives %s\nwant %s", text, got, want)
		}
	}
}
