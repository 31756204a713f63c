package status

import (
	"encoding/json"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"aqmd/internal/autorate"
	"aqmd/internal/config"
	"aqmd/internal/daemon/inside"
	"aqmd/internal/daemon/snapshot"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

const (
	ms = time.Millisecond
	// megabit is the bytes that 1 Mbit/s carries in a second.
	megabit units.Bytes = 125_000
	// fifoUpload shapes only the upload, with a discipline that does not tell hosts apart.
	fifoUpload = "upload = { rate = '20mbit', qdisc = 'pfifo limit 100' }\n"
)

// started is when the daemon of every test started.
var started = time.Date(2025, time.March, 1, 12, 0, 0, 0, time.UTC)

// shaped returns a direction that is shaped to 20 Mbit/s and has seen no traffic.
func shaped(direction packet.Direction) snapshot.Direction {
	d := snapshot.Direction{Direction: direction, Shaping: true}
	d.Name = "pfifo"
	d.Rate = 20 * units.Mbit
	return d
}

// momentAt returns the daemon at the given second of its life.
func momentAt(second int, directions ...snapshot.Direction) *snapshot.Snapshot {
	return &snapshot.Snapshot{
		Version: "1.2.3", WAN: "eth0", Directions: directions,
		Time: started.Add(time.Duration(second) * time.Second),
	}
}

func parse(t *testing.T, settings string) *config.Config {
	t.Helper()
	c, err := config.Parse("aqmd.toml", "wan = 'eth0'\n"+settings)
	if err != nil {
		t.Fatal(err)
	}
	return &c
}

func reportOn(t *testing.T, settings string, before, now *snapshot.Snapshot) Report {
	t.Helper()
	return New(parse(t, settings), config.EthernetMTU, started, before, now)
}

func observe(h *units.Histogram, count int, delay time.Duration) {
	for range count {
		h.Observe(delay)
	}
}

func TestRatesAndDelaysCoverTheWindowButCountsTheWholeRun(t *testing.T) {
	was := shaped(packet.Upload)
	was.Sent = qdisc.Tally{Packets: 900, Bytes: 100 * megabit}
	was.SentWire = 110 * megabit
	was.Marked = 4
	observe(&was.Sojourn, 900, time.Second)
	observe(&was.PathQueue, 5, time.Second)

	is := was
	is.Received = qdisc.Tally{Packets: 1010, Bytes: 141 * megabit}
	is.Sent = qdisc.Tally{Packets: 1000, Bytes: 140 * megabit}
	is.SentWire += 44 * megabit
	is.Queued = qdisc.Tally{Packets: 3, Bytes: 4500}
	is.Dropped[qdisc.BeforeEnqueue][qdisc.Overlimit] = qdisc.Tally{Packets: 7, Bytes: 700}
	is.Marked = 6
	observe(&is.Sojourn, 100, 4*ms) // in the bucket from 3 to 5 ms

	now := momentAt(64, is)
	observe(&now.PathRTT, 10, 25*ms) // in the bucket from 20 to 30 ms
	r := reportOn(t, fifoUpload+"delay = '10ms'", momentAt(60, was), now)

	if r.Version != "1.2.3" || r.WAN != "eth0" || r.Uptime != 64 || r.Window != 4 || len(r.Directions) != 1 {
		t.Fatalf("the report is %+v", r)
	}
	if r.PathRTT == nil || r.PathRTT.P50 != 0.025 {
		t.Errorf("the round trip is %v, want a median of 25 ms", r.PathRTT)
	}
	d := r.Directions[0]
	if d.Direction != "upload" || !d.Shaping || d.Rate != 20*units.Mbit || d.Delay != 0.01 || d.Qdisc != "pfifo limit 100" {
		t.Errorf("the settings are reported as %+v", d)
	}
	if d.Throughput != 11*units.Mbit {
		t.Errorf("the throughput is %v, want 11 Mbit/s with the framing", d.Throughput)
	}
	if want := (Delays{P50: 0.004, P90: 0.0048, P99: 0.00498}); d.Sojourn == nil || *d.Sojourn != want {
		t.Errorf("the delays are %#v, want %#v", d.Sojourn, want)
	}
	if d.PathQueue != nil {
		t.Errorf("the queue beyond is %v, although nothing measured it in the window", d.PathQueue)
	}
	if d.Received != is.Received || d.Sent != is.Sent || d.Queued != is.Queued || d.Marked != 6 || d.Dropped.Packets != 7 || d.Drops["overlimit"] != 7 {
		t.Errorf("the counts are %+v", d.Queue)
	}
}

func TestADirectionThatWasNotShapedBeforeHasNoThroughputYet(t *testing.T) {
	is := shaped(packet.Upload)
	is.SentWire = 500 * megabit
	observe(&is.Sojourn, 10, ms)
	d := reportOn(t, fifoUpload, momentAt(1, shaped(packet.Download)), momentAt(2, is)).Directions[0]
	if d.Throughput != 0 || d.Sojourn != nil {
		t.Errorf("the throughput is %v and the delays are %v", d.Throughput, d.Sojourn)
	}
}

func TestTheJSONOmitsAnUnlimitedRateButNotAnEmptyListOfProblems(t *testing.T) {
	is := shaped(packet.Upload)
	is.Rate = units.Unlimited
	text, err := json.Marshal(reportOn(t, "upload.rate = 'unlimited'", momentAt(1, is), momentAt(2, is)))
	if err != nil {
		t.Fatal(err)
	}
	if strings.Contains(string(text), `"rate_bits_per_second"`) || !strings.Contains(string(text), `"problems":[]`) {
		t.Errorf("the JSON is %s", text)
	}
}

func TestAnAutomaticRateIsReportedWithItsReason(t *testing.T) {
	is := shaped(packet.Upload)
	is.Auto = &autorate.State{Min: units.Mbit, Max: 90 * units.Mbit, Capacity: 22 * units.Mbit, Evidence: true, Reason: autorate.Queue}
	got := reportOn(t, "upload.rate = '1mbit..90mbit'", momentAt(1, is), momentAt(2, is)).Directions[0].Auto
	want := Auto{
		Min: units.Mbit, Max: 90 * units.Mbit, Capacity: 22 * units.Mbit, Evidence: true,
		Reason: "queue", Explanation: autorate.Queue.Explanation(),
	}
	if got == nil || *got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestClassesAreComparedByNameAcrossAReload(t *testing.T) {
	const settings = fifoUpload + `
[[class]]
name = 'added'
ports = [22]
[[class]]
name = 'tablet'
ports = [80]
qdisc = 'pfifo limit 7'
`
	class := func(name string, sent units.Bytes) qdisc.ClassStats {
		c := qdisc.ClassStats{Class: name, Min: units.Mbit, Max: 5 * units.Mbit}
		c.Sent.Bytes = sent
		return c
	}
	was := shaped(packet.Upload)
	was.Classes = []qdisc.ClassStats{class("tablet", 10*megabit), class(qdisc.DefaultClass, 50*megabit)}
	is := was
	is.Classes = []qdisc.ClassStats{class("added", 99*megabit), class("tablet", 13*megabit), class(qdisc.DefaultClass, 58*megabit)}

	got := reportOn(t, settings, momentAt(1, was), momentAt(2, is)).Directions[0].Classes
	want := []struct {
		name, qdisc string
		throughput  units.Rate
	}{
		{name: "added", qdisc: "pfifo limit 100", throughput: 0},
		{name: "tablet", qdisc: "pfifo limit 7", throughput: 3 * units.Mbit},
		{name: qdisc.DefaultClass, qdisc: "pfifo limit 100", throughput: 8 * units.Mbit},
	}
	if len(got) != len(want) {
		t.Fatalf("the classes are %+v", got)
	}
	for i, c := range got {
		if c.Name != want[i].name || c.Qdisc != want[i].qdisc || c.Throughput != want[i].throughput || c.Min != units.Mbit || c.Max != 5*units.Mbit {
			t.Errorf("got %+v, want %+v", c, want[i])
		}
	}
}

func TestATinsThroughputSurvivesAChangeOfDiscipline(t *testing.T) {
	sent := func(bytes units.Bytes) qdisc.Tin { return qdisc.Tin{Sent: qdisc.Tally{Bytes: bytes}} }
	is := shaped(packet.Upload)
	is.Tins = []qdisc.Tin{{
		Name: "voice", Sent: qdisc.Tally{Bytes: 5 * megabit}, AverageDelay: 2 * ms, SparseFlows: 3, BulkFlows: 1, Dropped: 8, Marked: 9,
	}}
	for name, test := range map[string]struct {
		before []qdisc.Tin
		want   units.Rate
	}{
		"the same tin":            {before: []qdisc.Tin{sent(2 * megabit)}, want: 3 * units.Mbit},
		"its count started again": {before: []qdisc.Tin{sent(70 * megabit)}, want: 5 * units.Mbit},
		"another number of tins":  {before: []qdisc.Tin{sent(megabit), sent(megabit)}, want: 5 * units.Mbit},
	} {
		was := shaped(packet.Upload)
		was.Tins = test.before
		got := reportOn(t, "upload.rate = '20mbit'", momentAt(1, was), momentAt(2, is)).Directions[0].Tins
		want := []Tin{{Name: "voice", Throughput: test.want, Delay: 0.002, Flows: 4, Dropped: 8, Marked: 9}}
		if !slices.Equal(got, want) {
			t.Errorf("%s: got %+v, want %+v", name, got, want)
		}
	}
}

func TestALoneIPv4HostIsNotedOnlyWhereHostsMatter(t *testing.T) {
	const cakeUpload = "upload.rate = '20mbit'" // the default discipline shares the line between hosts
	for name, test := range map[string]struct {
		settings  string
		addresses []string
		noted     bool
	}{
		"no host yet":             {settings: cakeUpload},
		"one host":                {settings: cakeUpload, addresses: []string{"10.0.0.1"}, noted: true},
		"one host, and IPv6 ones": {settings: cakeUpload, addresses: []string{"10.0.0.1", "2001:db8::1", "2001:db8::2"}, noted: true},
		"only an IPv6 host":       {settings: cakeUpload, addresses: []string{"2001:db8::1"}},
		"two hosts":               {settings: cakeUpload, addresses: []string{"10.0.0.1", "10.0.0.2"}},
		"one host behind a FIFO":  {settings: fifoUpload, addresses: []string{"10.0.0.1"}},
	} {
		hosts := inside.Uses{}
		for _, address := range test.addresses {
			hosts[packet.AddrOf(netip.MustParseAddr(address))] = inside.Use{Offered: megabit}
		}
		got := strings.Join(notes(parse(t, test.settings), hosts), "\n")
		if strings.HasPrefix(got, "Only one inside IPv4 address") != test.noted {
			t.Errorf("%s: the notes are %q", name, got)
		}
	}
}

func TestAMomentWithoutDirectionsGivesAnEmptyReport(t *testing.T) {
	r := reportOn(t, "upload.rate = '20mbit'", momentAt(1), momentAt(2))
	if len(r.Directions) != 0 || len(r.Notes) != 0 {
		t.Errorf("the report is %+v", r)
	}
}

func TestAClassThatMatchesNothingIsNamed(t *testing.T) {
	class := func(name string, packets qdisc.Packets) Class {
		return Class{Name: name, Queue: Queue{Received: qdisc.Tally{Packets: packets}}}
	}
	for packets, want := range map[qdisc.Packets]string{0: `The classes "guest", "calls" have`, 10: `The class "guest" has`} {
		d := Direction{Queue: class("", packets).Queue, Classes: []Class{class("guest", 0), class("calls", packets), class("default", 0)}}
		said := unmatchedClasses([]Direction{d})
		if len(said) != 1 || !strings.HasPrefix(said[0], want) {
			t.Errorf("after %d packets the notes are %q", packets, said)
		}
	}
}

func TestTheClassesTinsAreAddedUp(t *testing.T) {
	class := func(name string, sent units.Bytes, delay time.Duration) qdisc.ClassStats {
		tins := []qdisc.Tin{{Name: "best_effort", Sent: qdisc.Tally{Bytes: sent}, AverageDelay: delay, BulkFlows: 2, Dropped: 5}, {Name: "calls"}}
		return qdisc.ClassStats{Class: name, Stats: qdisc.Stats{Tins: tins}}
	}
	was, is := shaped(packet.Upload), shaped(packet.Upload)
	was.Classes = []qdisc.ClassStats{class("a", 0, 0), class("default", 0, 0)}
	is.Classes = []qdisc.ClassStats{class("a", megabit, 8*ms), class("default", 3*megabit, 4*ms)}
	r := reportOn(t, "upload.rate = '20mbit'\n[[class]]\nname = 'a'\nports = [1]", momentAt(1, was), momentAt(2, is))
	want := []Tin{{Name: "best_effort", Throughput: 4 * units.Mbit, Delay: 0.005, Flows: 4, Dropped: 10}}
	if got := r.Directions[0].Tins; !slices.Equal(got, want) {
		t.Errorf("the tins are %+v", got)
	}
}

func TestADevicesConnectionsWithOneHostAreOneCall(t *testing.T) {
	calls := inside.Calls{}
	add := func(device, remote string, hasMedia bool, fate inside.Fate) {
		key := packet.Key{Src: packet.AddrOf(netip.MustParseAddr(remote)), SrcPort: packet.Port(len(calls))}
		calls[key] = inside.Connection{Key: key, Inside: packet.Inside{Addr: packet.AddrOf(netip.MustParseAddr(device))}, HasMedia: hasMedia, Fate: fate}
	}
	add("192.168.1.40", "203.0.113.1", true, inside.Fate{Sent: 2 * megabit, SentPackets: 200, Waited: 300 * ms})
	add("192.168.1.40", "203.0.113.1", true, inside.Fate{Sent: megabit, SentPackets: 100, Dropped: 3})
	add("192.168.1.41", "203.0.113.1", false, inside.Fate{Sent: 100, SentPackets: 1}) // still ringing
	add("192.168.1.42", "203.0.113.1", true, inside.Fate{})                           // has just ended
	now := momentAt(2, shaped(packet.Upload))
	now.Calls[packet.Upload] = calls
	r := reportOn(t, fifoUpload, momentAt(1, shaped(packet.Upload)), now)
	want := CallDirection{Throughput: 3 * units.Mbit, Delay: 0.001, Dropped: 3, Squeezed: true}
	if len(r.Calls) != 1 || *r.Calls[0].Upload != want || r.Calls[0].Download != nil || r.CallSummary() != "1 call, which aqmd squeezes." {
		t.Errorf("%s %+v", r.CallSummary(), r.Calls)
	}
}
