package sim

import (
	"fmt"
	"io"
	"math"
	"runtime"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"aqmd/internal/sim/trace"
	"aqmd/internal/sim/workload"
	"aqmd/qdisc"
	"aqmd/units"
)

const ms = time.Millisecond

func generate(tb testing.TB, load Load, r Run) Result {
	tb.Helper()
	result, err := Generate(tb.Context(), load, r, func(float64) {})
	check(tb, err)
	return result
}

func loadOf(tb testing.TB, duration time.Duration, groups ...string) Load {
	tb.Helper()
	load := Load{Duration: duration}
	for _, words := range groups {
		g, err := workload.Parse(words, 20*ms)
		check(tb, err)
		load.Groups = append(load.Groups, g)
	}
	return load
}

// through runs groups of flows through a discipline at 20 Mbit/s for 20 s, of which 5 are the warm-up.
func through(t *testing.T, words string, groups ...string) Result {
	t.Helper()
	return generate(t, loadOf(t, 20*time.Second, groups...), Run{Contender: contender(t, words, 20*units.Mbit), Seed: 1, Warmup: 5 * time.Second})
}

func TestTheSameSeedGivesTheSameBytes(t *testing.T) {
	run := func(seed Seed) string {
		var out strings.Builder
		generate(t, loadOf(t, 3*time.Second, "cubic count 4"), Run{Contender: contender(t, "pie", 20*units.Mbit), Seed: seed, Logs: Logs{Packets: &out}})
		return out.String()
	}
	first, again, other := run(1), run(1), run(2)
	if first != again || first == other {
		t.Errorf("the same seed agrees: %v; another seed agrees: %v", first == again, first == other)
	}
}

func TestEveryAQMKeepsTheLineFullAndTheQueueShort(t *testing.T) {
	for _, words := range qdisc.Names() {
		if strings.Contains(words, "fifo") || words == "tbf" {
			continue
		}
		for _, flows := range []string{"cubic count 4", "reno count 4"} {
			if r := through(t, words, flows); r.Throughput() < 17*units.Mbit || r.Delay.Median > 20*ms {
				t.Errorf("%s with %s: %v at a median of %v", words, flows, r.Throughput(), r.Delay.Median)
			}
		}
	}
	if r := through(t, "pfifo", "cubic count 4"); r.Delay.Median < 300*ms {
		t.Errorf("a plain queue of 600 ms shows a median of only %v", r.Delay.Median)
	}
}

func TestFlowsWithECNSlowDownOnMarks(t *testing.T) {
	r := through(t, "codel ecn", "cubic count 4 ecn")
	if r.AllDropped().Packets != 0 || r.Marked == 0 || r.Delay.Median > 20*ms {
		t.Errorf("%d drops, %d marks, a median of %v", r.AllDropped().Packets, r.Marked, r.Delay.Median)
	}
}

func TestHyStartEndsSlowStartBeforeALongQueueIsFull(t *testing.T) {
	longest := func(flow string) time.Duration {
		return generate(t, loadOf(t, 2*time.Second, flow), Run{Contender: contender(t, "pfifo", 20*units.Mbit)}).Delay.Max
	}
	if with, without := longest("cubic"), longest("reno"); with > without/3 || without < 550*ms {
		t.Errorf("the queue reaches %v with HyStart, and %v without", with, without)
	}
}

func TestAScalableFlowHasNoQueueInDualPI2(t *testing.T) {
	r := through(t, "dualpi2", "scalable", "cubic")
	scalable, classic := &r.Groups[0], &r.Groups[1]
	fairness, _ := r.Fairness()
	if scalable.Delay.P99 > 2*ms || scalable.Dropped > 0 || classic.Delay.Median < 10*ms || fairness < 0.9 {
		t.Errorf("the scalable flow has %+v, the classic one %+v, and the fairness is %.2f", scalable.Figures, classic.Figures, fairness)
	}
	if alone := through(t, "dualpi2", "scalable"); alone.Steady.Throughput() < 18*units.Mbit || alone.Steady.Delay.P99 > 3*ms {
		t.Errorf("alone it has %v at %+v", alone.Steady.Throughput(), alone.Steady.Delay)
	}
}

func TestLEDBATFillsAFreeLinkAndYieldsABusyOne(t *testing.T) {
	alone, beside := through(t, "pfifo limit 100", "ledbat"), through(t, "pfifo limit 100", "ledbat", "reno")
	if alone.Steady.Throughput() < 18*units.Mbit || alone.Steady.Delay.Median > 8*ms || beside.Groups[0].Goodput() > units.Mbit {
		t.Errorf("alone it has %v at %v, and beside Reno %v", alone.Steady.Throughput(), alone.Steady.Delay.Median, beside.Groups[0].Goodput())
	}
}

func TestAShorterRoundTripWinsOneQueueButNotFlowQueues(t *testing.T) {
	shared, apart := through(t, "codel", "reno rtt 5ms", "reno rtt 25ms"), through(t, "fq_codel", "reno rtt 5ms", "reno rtt 25ms")
	near, far := shared.Flows[0].Goodput().Mbps(), shared.Flows[1].Goodput().Mbps()
	unfair, _ := shared.Fairness()
	fair, _ := apart.Fairness()
	if want := (near + far) * (near + far) / (2 * (near*near + far*far)); near < 1.5*far || math.Abs(unfair-want) > 1e-9 || fair < 0.98 {
		t.Errorf("one queue gives %.1f and %.1f Mbit/s with a fairness of %.3f, and flow queues %.3f", near, far, unfair, fair)
	}
}

func TestACallKeepsItsRateOnlyWhereItGoesFirst(t *testing.T) {
	call := func(first bool) *GroupResult {
		run := Run{Contender: contender(t, "cake", 5*units.Mbit), Warmup: 10 * time.Second}
		if first {
			run.Qdisc = run.Qdisc.WithCallsFirst()
		}
		return &generate(t, loadOf(t, 20*time.Second, "call", "cubic count 4"), run).Groups[0]
	}
	if first, fair := call(true), call(false); first.Throughput() < 2400*units.Kbit || fair.Throughput() > 1500*units.Kbit {
		t.Errorf("it has %v where it goes first, and otherwise %v", first.Throughput(), fair.Throughput())
	}
}

func TestFlowsKeepTheirRatesAndTimes(t *testing.T) {
	r := through(t, "pfifo", "udp rate 10% count 2 start 4s stagger 6s stop 15s", "light", "reno transfer 20000 pause 1s rtt 100ms")
	// Of the steady state's 15 s, the first two run for 10 and for 5.
	for i, want := range []units.Rate{2 * units.Mbit * 10 / 15, 2 * units.Mbit * 5 / 15, 80 * units.Kbit} {
		if f := &r.Flows[i]; math.Abs(errorOf(f.Throughput(), want)) > 0.01 || f.Throughout != (i == 2) {
			t.Errorf("flow %d has %v, want %v; throughout: %v", i, f.Throughput(), want, f.Throughout)
		}
	}
	partTime := through(t, "fq_codel", "cubic count 2", "cubic stop 8s", "cubic start 15s")
	if fairness, _ := partTime.Fairness(); fairness < 0.99 {
		t.Errorf("flows that run for a part of the time bring the fairness down to %.3f", fairness)
	}
	// Fourteen segments take the handshake's round trip and two more.
	if web := &r.Groups[2]; web.Transfers < 11 || web.Transfers > 12 || (web.Completion.Median-305*ms).Abs() > 5*ms {
		t.Errorf("%d transfers took %+v", web.Transfers, web.Completion)
	}
	if bursts := through(t, "pfifo", "udp rate 50% every 100ms"); (bursts.Steady.Delay.Max - 50*ms).Abs() > ms {
		t.Errorf("a burst waits up to %v", bursts.Steady.Delay.Max)
	}
}

// However much is lost, every count adds up and no connection stalls for good.
func TestRandomMixesAddUpAndGoOn(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		words := rapid.SampledFrom([]string{"pfifo limit 2", "pfifo limit 20", "red", "codel ecn", "pie", "fq_codel", "dualpi2"}).Draw(r, "qdisc")
		kinds := []string{"cubic", "reno ecn", "scalable", "ledbat", "cubic transfer 1", "reno transfer 30k"}
		var groups []string
		for _, kind := range rapid.SliceOfN(rapid.SampledFrom(kinds), 1, 3).Draw(r, "kinds") {
			groups = append(groups, fmt.Sprintf("%s rtt %dms iw %d", kind, rapid.IntRange(1, 200).Draw(r, "rtt"), rapid.IntRange(1, 50).Draw(r, "iw")))
		}
		run := Run{Contender: contender(t, words, 500*units.Kbit), Seed: Seed(rapid.Uint64().Draw(r, "seed")), Warmup: 10 * time.Second}
		result := generate(t, loadOf(t, 40*time.Second, groups...), run)
		var flows Counts
		for _, f := range result.Flows {
			flows = Counts{Received: flows.Received + f.Received, Dropped: flows.Dropped + f.Dropped, Payload: flows.Payload + f.Payload}
			if f.Received == 0 {
				r.Errorf("%s has stalled", groups[f.Group])
			}
		}
		steady := result.Steady
		if flows != (Counts{Received: steady.Received, Dropped: steady.Dropped, Payload: steady.Payload}) || steady.Payload > steady.Bytes {
			r.Errorf("the flows have %+v, and the link %+v", flows, steady.Counts)
		}
		if result.Startup.Received+steady.Received != result.Received.Packets || result.Check() != nil {
			r.Errorf("%d and %d packets arrived, of %d: %v", result.Startup.Received, steady.Received, result.Received.Packets, result.Check())
		}
	})
}

func TestALongerTraceTakesNoMoreMemory(t *testing.T) {
	live := func(packets int) (most uint64) {
		reader, writer := io.Pipe()
		go func() {
			rows := []byte("time_ns,size,flow\n")
			for i := range packets {
				rows = fmt.Appendf(rows, "%d,1000,%d\n", int64(i)*700_000, i%7)
				if len(rows) > 4000 || i == packets-1 {
					_, _ = writer.Write(rows) // a reader that gives up fails the test itself
					rows = rows[:0]
				}
			}
			_ = writer.Close()
		}()
		arrivals, err := trace.NewReader("trace", reader)
		check(t, err)
		_, err = Replay(t.Context(), arrivals, []Run{{Contender: contender(t, "pie", 10*units.Mbit), Logs: Logs{Fates: io.Discard, Packets: io.Discard}}}, func() {
			var stats runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&stats)
			most = max(most, stats.HeapAlloc)
		})
		check(t, err)
		return most
	}
	short, long := live(40_000), live(400_000)
	if long > short+512<<10 {
		t.Errorf("%d bytes for ten times the trace, against %d", long, short)
	}
}

func BenchmarkGenerate(b *testing.B) {
	var packets qdisc.Packets
	for b.Loop() {
		packets += generate(b, loadOf(b, 20*time.Second, "cubic count 4"), Run{Contender: contender(b, "codel", units.Gbit)}).Received.Packets
	}
	b.ReportMetric(float64(packets)/b.Elapsed().Seconds(), "packets/s")
}
