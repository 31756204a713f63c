package qdisc

import (
	"strings"
	"testing"
)

// typedWords is what people type or paste, and what it means: the discipline's words, then the link's.
var typedWords = []struct{ typed, means, link string }{
	{"pfifo", "pfifo limit 1000", ""},
	{"PFIFO Limit 1k", "pfifo limit 1024", ""},
	{"bfifo", "bfifo limit 1500000b", ""},
	{"qdisc pfifo_head_drop 8001: dev eth0 root refcnt 2 limit 50p", "pfifo_head_drop limit 50", ""},
	{"codel limit 100 target 4ms interval 30ms ecn", "codel limit 100 target 4ms interval 30ms ecn", ""},
	{"codel limit 010 target 0 ce_threshold 0 ecn noecn", "codel limit 8 target 5ms interval 100ms ce_threshold 0us noecn", ""},
	{"qdisc codel 3: parent 2:1 limit 1000p target 5ms interval 100ms", "codel limit 1000 target 5ms interval 100ms noecn", ""},
	{"red limit 400000 min 30000 max 90000 avpkt 1000 burst 55 ecn adaptive bandwidth 10Mbit",
		"red limit 400000b min 30000b max 90000b burst 55 avpkt 1000b probability 0.02 bandwidth 10mbit ecn adaptive", ""},
	{"red limit 100000 min 30000 max 30001 avpkt 1500 burst 21 ecn probability 1.0 bandwidth 1000Mbit",
		"red limit 100000b min 30000b max 30001b burst 21 avpkt 1500b probability 1 bandwidth 1gbit ecn", ""},
	{"qdisc red 3: parent 2:1 limit 400000b min 5000b max 40000b ewma 10 probability 0.2 Scell_log 20",
		"red limit 400000b min 5000b max 40000b ewma 10 avpkt 1000b probability 0.2 bandwidth 10mbit", ""},
	{"ared", "ared limit 150000b auto target 5ms avpkt 1000b probability 0.02 bandwidth 10mbit adaptive gentle", ""},
	{"pie limit 100 target 50ms tupdate 30ms bytemode", "pie limit 100 target 50ms tupdate 30ms alpha 2 beta 20 max_burst 150ms noecn bytemode", ""},
	{"fq_codel limit 10240p flows 1024 quantum 1514 target 5ms interval 100ms memory_limit 4Mb ecn drop_batch 64",
		"fq_codel limit 10240 flows 1024 quantum 1514 memory_limit 4mb target 5ms interval 100ms ecn drop_batch 64", ""},
	{"fq_pie dq_rate_estimator", "fq_pie limit 10240 flows 1024 quantum 1500 memory_limit 32mb target 15ms tupdate 15ms " +
		"alpha 2 beta 20 max_burst 150ms noecn dq_rate_estimator ecn_prob 10", ""},
	{"cake pppoe-ptm ack-filter bandwidth 61mbit", "cake diffserv3 triple-isolate nonat nowash ack-filter rtt 100ms", "61mbit overhead 30 ptm"},
	{"cake bandwidth 840kbit flows atm overhead 10", "cake diffserv3 flows nonat nowash no-ack-filter rtt 100ms", "840kbit overhead 10 atm"},
	{"cake bandwidth 831Kbit besteffort dual-srchost nonat nowash ack-filter split-gso rtt 30.0ms atm overhead 10",
		"cake besteffort dual-srchost nonat nowash ack-filter rtt 30ms", "831kbit overhead 10 atm"},
	{"qdisc cake 8001: root refcnt 2 bandwidth unlimited diffserv4 hosts nat wash ingress no-ack-filter split-gso rtt 1s raw overhead 0 memlimit 8Mb",
		"cake diffserv4 hosts nat wash ingress no-ack-filter rtt 1s memlimit 8mb", "unlimited raw"},
	{"dualpi2 limit 10000p memlimit 30280000B target 15ms tupdate 16ms alpha 0.160156 beta 3.195312 step_thresh 3p min_qlen_step 0p any_ect",
		"dualpi2 limit 10000 memlimit 30280000 target 15ms tupdate 16ms alpha 0.16015625 beta 3.1953125 step_thresh 3p min_qlen_step 0 " +
			"coupling_factor 2 drop_on_overload drop_dequeue classic_protection 10% any_ect", ""},
	{"dualpi2 max_rtt 120ms", "dualpi2 limit 10000 memlimit 30000000 target 20ms tupdate 20ms alpha 0.13671875 beta 2.5 step_thresh 1ms " +
		"min_qlen_step 0 coupling_factor 2 drop_on_overload drop_dequeue classic_protection 10% l4s_ect", ""},
	{"tbf rate 100mbit latency 30ms burst 64kb", "tbf burst 64kb latency 30ms", "100mbit"},
	{"qdisc tbf 1: root refcnt 3 rate 20Mbit burst 32Kb/1 mpu 0b lat 400ms linklayer ethernet", "tbf burst 32kb latency 400ms", "20mbit"},
	{"tbf rate 1mbit burst 5k limit 9k overhead 10 linklayer adsl", "tbf burst 5kb limit 9kb", "1mbit raw overhead 10 atm"},
}

func TestWordsThatPeopleType(t *testing.T) {
	for _, c := range typedWords {
		spec, err := Parse(c.typed)
		if err != nil {
			t.Errorf("%s: %v", c.typed, err)
			continue
		}
		var link phrase
		link.flag(spec.Link.Rate != 0, spec.Link.Rate.Word())
		if spec.Link.Framing != nil {
			link.add(spec.Link.Framing.String())
		}
		if got := spec.Describe(tenMbit); got != c.means || strings.Join(link, " ") != c.link {
			t.Errorf("%s\n got %s | %s\nwant %s | %s", c.typed, got, link, c.means, c.link)
		}
	}
}

func TestWrongWordsAreNamed(t *testing.T) {
	for words, want := range map[string]string{
		"":                                    "no discipline",
		"codle":                               `did you mean "codel"`,
		"codel targt 5ms":                     `codel: unknown word "targt" (did you mean "target"?)`,
		"codel target":                        `target needs a value, as in "target 5ms"`,
		"codel target 5mss":                   `did you mean "ms"`,
		"codel limit 1.5":                     "not a whole number",
		"pfifo target 5ms":                    `unknown word "target" (valid: limit)`,
		"cake fwmark 0x100000000":             "not a whole number",
		"cake autorate-ingress":               "--download auto",
		"cake lan metro":                      "already set by lan",
		"cake target 5ms":                     `unknown word "target"`,
		"red nodrop":                          "nodrop needs ecn",
		"red min 30000 burst 20":              "needs at least 30",
		"red min 9k max 8k":                   "more than max",
		"red target 5ms":                      "target needs auto",
		"ared min 9k":                         "auto derives",
		"red probability 1.1":                 "at most 1",
		"pie alpha 33":                        "from 0 to 32",
		"tbf rate 1mbit rate 2mbit":           "given twice",
		"tbf rate 1mbit burst 5k":             "either limit or latency",
		"tbf rate 20 burst 5k limit 9k":       "a bare number means bit/s",
		"codel" + strings.Repeat(" ecn", 300): "too many",
	} {
		if _, err := Parse(words); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: error %v, want %q in it", words, err, want)
		}
	}
}

func TestMisleadingWordsDrawAWarning(t *testing.T) {
	for words, want := range map[string]string{
		"tbf rate 30mbps burst 32k limit 1m": "240 Mbit/s",
		"codel target 5":                     "microseconds",
		"cake memlimit 1000":                 "drops them all",
		"pfifo limit 0":                      "drops them all",
		"bfifo limit 1000":                   "in bytes",
	} {
		if got := mustParse(words).Warnings; len(got) != 1 || !strings.Contains(got[0], want) {
			t.Errorf("%s: warnings %q, want one with %q", words, got, want)
		}
	}
}

func TestFramingWords(t *testing.T) {
	for words, want := range map[string]string{
		"":                               "raw",
		"34":                             "overhead 34",
		"DOCSIS":                         "overhead 18 mpu 64",
		"ethernet ether-vlan ether-vlan": "overhead 46 mpu 84",
		"pppoe-ptm via-ethernet":         "overhead 30 ptm",
		"ethernet conservative":          "overhead 48 mpu 84 atm",
		"pppoa-vcmux noatm overhead -4":  "overhead -4",
		"raw overhead 0":                 "raw",
		"bridged-llcsnap raw":            "raw",
	} {
		if got, err := ParseFraming(words); err != nil || got.String() != want {
			t.Errorf("%q means %v, %v; want %s", words, got, err, want)
		}
	}
}
