package qdisc

import (
	"strings"
	"testing"
)

func TestPastedLinesMeanTheirOwnWords(t *testing.T) {
	const plain = "cake bandwidth 50mbit nat"
	for _, line := range []string{
		"cake_mq bandwidth 50Mbit nat",
		"qdisc cake_mq 8004: root bandwidth 50Mbit diffserv3 triple-isolate nat nowash no-ack-filter split-gso rtt 100ms",
		"qdisc cake 1: dev eth0 root refcnt 2 bandwidth 50Mbit nat",
		"tc qdisc replace dev eth0 root " + plain,
		"root@box:~# /sbin/tc -s qd add root dev tc handle 1: \\\n " + plain,
		"$ sudo tc qdisc change dev eth0 parent 1:10 handle 110: est 1sec 8sec " + plain,
		"qdisc add dev eth0 root " + plain,
		"handle 1: " + plain,
		"# tc qdisc add dev eth0 root " + plain + " # the upload",
		"qdisc cake 1: root bandwidth 50Mbit nat\n Sent 900 bytes 9 pkt (dropped 0, overlimits 0 requeues 0)\n backlog 0b 0p",
	} {
		if got, err := Parse(line); err != nil || !got.Equal(mustParse(plain)) || got.Link != mustParse(plain).Link {
			t.Errorf("%q: %s, %v", line, got.Describe(Line{}), err)
		}
	}
}

func TestAShownFQCoDelHasECNOnlyIfItSaysSo(t *testing.T) {
	const shown = "qdisc fq_codel 3: parent 2:1 limit 10240p flows 1024 target 5ms interval 100ms "
	for line, want := range map[string]string{shown: "fq_codel noecn", shown + "ecn": "fq_codel", "qdisc fq_codel 3: root": "fq_codel"} {
		if got := mustParse(line); !got.Equal(mustParse(want)) {
			t.Errorf("%q: %s", line, got.Describe(Line{}))
		}
	}
}

func TestStabSetsTheFraming(t *testing.T) {
	for line, want := range map[string]string{
		"stab linklayer atm overhead 10 tbf rate 900kbit latency 200ms burst 1700":                     "raw overhead 10 atm",
		"tc qdisc add dev x root stab mtu 2047 tsize 512 mpu 64 overhead -14 linklayer ethernet codel": "raw overhead -14 mpu 64",
		"root stab overhead 4 handle 1: cake raw":                                                      "raw overhead 4",
	} {
		if got, err := Parse(line); err != nil || got.Link.Framing.String() != want {
			t.Errorf("%q: %v, %v", line, got.Link.Framing, err)
		}
	}
}

func TestWrongPastedLinesAreNamed(t *testing.T) {
	for line, want := range map[string]string{
		"tc qdisc del dev eth0 root": `only "tc qdisc add"`,
		"tc":                         `only "tc qdisc add"`,
		"qdisc cake 1: root\nqdisc ingress ffff:": "paste the line of one",
		"tc qdisc add dev eth0 root":              "no discipline is named",
		"tc qdisc add dev eth0 root htb":          `unknown discipline "htb"`,
		"stab overhead":                           "stab: overhead needs a value",
		"stab linklayer ptm cake":                 "stab: linklayer: unknown link layer",
		"stab overhead 4 cake overhead 10 atm":    "both stab and its own words",
	} {
		if _, err := Parse(line); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %q", line, err, want)
		}
	}
}
