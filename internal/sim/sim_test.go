package sim

import (
	"bytes"
	"fmt"
	"io"
	"runtime"
	"strings"
	"testing"
	"time"

	"aqmd/internal/sim/tcpmodel"
	"aqmd/internal/sim/trace"
	"aqmd/qdisc"
	"aqmd/units"
)

var fourFlows = Load{Flows: 4, Algorithm: tcpmodel.CUBIC, RTT: 20 * time.Millisecond, Duration: 20 * time.Second}

func generate(tb testing.TB, load Load, words string, rate units.Rate, seed Seed, fates io.Writer) Result {
	tb.Helper()
	result, err := Generate(tb.Context(), load, contender(tb, words, rate), seed, fates, func(float64) {})
	check(tb, err)
	return result
}

func TestTheSameSeedGivesTheSameBytes(t *testing.T) {
	load := fourFlows
	load.Duration = 3 * time.Second
	run := func(seed Seed) string {
		var out bytes.Buffer
		check(t, Report("", []Result{generate(t, load, "pie", 20*units.Mbit, seed, &out)}).Write(&out))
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
		for _, algorithm := range []tcpmodel.Algorithm{tcpmodel.CUBIC, tcpmodel.Reno} {
			load := fourFlows
			load.Algorithm = algorithm
			r := generate(t, load, words, 20*units.Mbit, 1, nil)
			if r.Throughput() < 17*units.Mbit || r.Delay(0.5) > 20*time.Millisecond {
				t.Errorf("%s with %s: %v at a median of %v", words, algorithm, r.Throughput(), r.Delay(0.5))
			}
		}
	}
	if r := generate(t, fourFlows, "pfifo", 20*units.Mbit, 1, nil); r.Delay(0.5) < 300*time.Millisecond {
		t.Errorf("a plain queue of 600 ms shows a median of only %v", r.Delay(0.5))
	}
}

func TestFlowsWithECNSlowDownOnMarks(t *testing.T) {
	load := fourFlows
	load.ECN = true
	r := generate(t, load, "codel ecn", 20*units.Mbit, 1, nil)
	if r.AllDropped().Packets != 0 || r.Marked == 0 || r.Delay(0.5) > 20*time.Millisecond {
		t.Errorf("%d drops, %d marks, a median of %v", r.AllDropped().Packets, r.Marked, r.Delay(0.5))
	}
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
		_, err = Replay(t.Context(), arrivals, []Contender{contender(t, "pie", 10*units.Mbit)}, 1, io.Discard, func() {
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

func TestTheReportKeepsTextAsText(t *testing.T) {
	load := fourFlows
	load.Duration = time.Second
	r := generate(t, load, "red", units.Mbit, 1, nil)
	r.Label = "<script>alert(1)</script>"
	var page strings.Builder
	check(t, Report(r.Label, []Result{r}).Write(&page))
	if strings.Contains(page.String(), "<script") || strings.Count(page.String(), "<svg") != 7 {
		t.Errorf("the page has a script, or %d charts and not 7", strings.Count(page.String(), "<svg"))
	}
}

func BenchmarkGenerate(b *testing.B) {
	var packets qdisc.Packets
	for b.Loop() {
		packets += generate(b, fourFlows, "codel", units.Gbit, 1, nil).Received.Packets
	}
	b.ReportMetric(float64(packets)/b.Elapsed().Seconds(), "packets/s")
}
