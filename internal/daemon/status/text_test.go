package status

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"aqmd/internal/daemon/snapshot"
	"aqmd/internal/health"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

func TestVerdictAndFindings(t *testing.T) {
	slowCPU := []health.Problem{{Kind: health.CPUBound, Text: "the CPU is too slow"}}
	for name, test := range map[string]struct {
		change   func(*snapshot.Snapshot)
		verdict  string
		good     bool
		findings []string
	}{
		"all is well": {
			change:  func(*snapshot.Snapshot) {},
			verdict: "Shaping eth0, no problems found",
			good:    true,
		},
		"a problem": {
			change:   func(m *snapshot.Snapshot) { m.Directions[1].Problems = slowCPU },
			verdict:  "Shaping eth0, with a problem",
			findings: []string{"the CPU is too slow"},
		},
		"a failed reload": {
			change:   func(m *snapshot.Snapshot) { m.Reloads.Error = "no such file" },
			verdict:  "Shaping eth0, with a problem",
			findings: []string{"the last reload failed: no such file"},
		},
		"one direction has stopped, and all else is wrong too": {
			change: func(m *snapshot.Snapshot) {
				m.Directions[0].Problems = slowCPU
				m.Directions[1].Shaping = false
				m.Trouble = "a filter is gone"
				m.Reloads.Error = "no such file"
			},
			verdict:  "Not shaping eth0",
			findings: []string{"a filter is gone", "the CPU is too slow", "the last reload failed: no such file"},
		},
	} {
		now := momentAt(2, shaped(packet.Upload), shaped(packet.Download))
		test.change(now)
		r := reportOn(t, fifoUpload+"download.rate = '20mbit'", momentAt(1), now)
		if verdict, good := r.Verdict(); verdict != test.verdict || good != test.good {
			t.Errorf("%s: the verdict is %q, %v; want %q, %v", name, verdict, good, test.verdict, test.good)
		}
		if got := r.Findings(); !slices.Equal(got, test.findings) {
			t.Errorf("%s: the findings are %q, want %q", name, got, test.findings)
		}
	}
}

func TestAnIdleDaemonPrintsNoEmptyTables(t *testing.T) {
	r := Report{Version: "1.2.3", WAN: "eth0", Uptime: 1.4, Window: 1, Directions: []Direction{
		{Direction: "upload", Shaping: true, Overhead: "raw", Queue: Queue{Qdisc: "pfifo"}},
	}}
	const want = `Shaping eth0, no problems found.
aqmd 1.2.3, up 1s. Rates and delays are of the last 1 s.

No calls.

                             upload
Rate                      unlimited
Throughput                  0 bit/s
Delay here, p50 / p99             -
Queue beyond, p50 / p99           -
Dropped since the start   0 (0.00%)
Marked since the start            0

upload: pfifo; framing raw
`
	if got := r.String(); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestABusyDaemonPrintsEveryPart(t *testing.T) {
	queue := Queue{
		Qdisc: "cake", Throughput: 19 * units.Mbit, Sojourn: &Delays{P50: 0.004, P99: 0.012},
		Received: qdisc.Tally{Packets: 2000}, Dropped: qdisc.Tally{Packets: 25}, Marked: 3,
	}
	upload := Direction{
		Direction: "upload", Shaping: true, Rate: 20 * units.Mbit, Overhead: "docsis", Delay: 0.01, Queue: queue,
		Auto:     &Auto{Capacity: 21 * units.Mbit, Evidence: true, Explanation: "cut"},
		Classes:  []Class{{Name: "tablet", Priority: "low", Max: 5 * units.Mbit, Queue: queue}},
		Problems: []health.Problem{{Kind: health.CPUBound, Text: "the CPU is too slow"}},
	}
	download := Direction{
		Direction: "download", Shaping: true, Rate: 90 * units.Mbit, Overhead: "raw", Queue: queue,
		Auto:      &Auto{Reason: "start", Explanation: "set at the start"},
		PathQueue: &Delays{P50: 0.001, P99: 0.003},
		Hosts:     []Host{{Address: netip.MustParseAddr("192.168.1.40"), Rate: 7 * units.Mbit, Throughput: 6 * units.Mbit, Delay: 0.004, Dropped: 9}},
	}
	download.Tins = []Tin{{Name: "voice", Throughput: units.Mbit, Delay: 0.002, Flows: 4, Dropped: 5, Marked: 6}}
	monthStart := time.Date(2027, time.March, 15, 0, 0, 0, 0, time.UTC)
	r := Report{
		Version: "1.2.3", WAN: "eth0", Uptime: 3725, Window: 4.2, PathRTT: &Delays{P50: 0.025},
		Notes: []string{"A note."}, Directions: []Direction{upload, download},
		Month:  &Month{Since: monthStart, Upload: 12e9, Download: 200e9},
		Quotas: []Quota{{Class: "tablet", Since: monthStart, Used: 20.1e9, Volume: 20e9, Cap: units.Mbit}},
		Calls: []Call{
			{
				Address: netip.MustParseAddr("192.168.1.40"), Name: "laptop",
				Upload:   &CallDirection{Throughput: 2500 * units.Kbit, Delay: 0.002},
				Download: &CallDirection{Throughput: 20 * units.Kbit, Delay: 0.0001, Lost: new(0.012), Jitter: new(Seconds(0.007))},
			},
			{Address: netip.MustParseAddr("192.168.1.41"), Download: &CallDirection{Throughput: 800 * units.Kbit, Delay: 0.045, Late: 30, Dropped: 7, Squeezed: true}},
		},
	}
	const want = `Shaping eth0, with a problem.
aqmd 1.2.3, up 1h2m5s. Rates and delays are of the last 4 s. The round trip beyond aqmd is 25 ms.

Problem: the CPU is too slow

2 calls, of which aqmd squeezes 1. Some packets are lost or uneven before they reach aqmd: ask "aqmd why".

Calls                            throughput   mean delay   late   dropped   lost before aqmd   jitter
download 192.168.1.41            800 kbit/s        45 ms     30         7                  -        -
upload 192.168.1.40 (laptop)     2.5 Mbit/s         2 ms      0         0                  -        -
download 192.168.1.40 (laptop)    20 kbit/s      0.10 ms      0         0               1.2%     7 ms

                              upload     download
Rate                       20 Mbit/s    90 Mbit/s
Throughput                 19 Mbit/s    19 Mbit/s
Delay here, p50 / p99      4 / 12 ms    4 / 12 ms
Queue beyond, p50 / p99            -     1 / 3 ms
Dropped since the start   25 (1.25%)   25 (1.25%)
Marked since the start             3            3

Nothing shows the delay between the router and the devices at the moment: that needs TCP traffic.
aqmd has counted 212 GB on the line in the month from 15 March.
The class "tablet" has used 20.1 GB of its 20 GB since 15 March, and is held to 1 Mbit/s.
The upload's rate is automatic. The line's capacity is 21 Mbit/s. The rate was last cut.
The download's rate is automatic. The line's capacity is not known yet. The rate is still the one that aqmd starts from. Nothing shows the line's delay at the moment.
upload: cake; framing docsis; delay 10 ms
download: cake; framing raw

Class           priority   min        max   throughput   delay p50 / p99      dropped
upload tablet        low     -   5 Mbit/s    19 Mbit/s         4 / 12 ms   25 (1.25%)

Tin              throughput   mean delay   flows   dropped   marked
download voice     1 Mbit/s         2 ms       4         5        6

Busiest hosts            offered   throughput   mean delay   dropped   class
download 192.168.1.40   7 Mbit/s     6 Mbit/s         4 ms         9       -

A note.
`
	if got := r.String(); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestNoCallIsCalledUnharmedWhileTheLineIsDown(t *testing.T) {
	r := Report{
		Directions: []Direction{{Problems: []health.Problem{{Kind: health.LineDown}}}},
		Calls:      []Call{{Upload: &CallDirection{Throughput: units.Mbit}}},
	}
	if got, want := r.CallSummary(), "No call gets through while the line is down."; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestASilentCallDoesNotHideThatAnotherIsSqueezed(t *testing.T) {
	r := Report{Calls: []Call{{Silent: true}, {Upload: &CallDirection{Squeezed: true}}}}
	got := r.CallSummary()
	if !strings.HasPrefix(got, "Nothing arrives of a call") || !strings.HasSuffix(got, "Apart from that: 1 call, which aqmd squeezes.") {
		t.Errorf("got %q", got)
	}
}
