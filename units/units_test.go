package units

import (
	"math"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestRatesAsPeopleWriteThem(t *testing.T) {
	for want, spellings := range map[Rate][]string{
		20 * Mbit: {"20mbit", "20 Mbps", "20mbps", "20 Mbit/s", "20M", "20m", "2.5MB/s", "2,5 MB/s", "2.5 MBps",
			" 20000 kbit ", "20\u00a0Mb/s", "0.02Gbit", "0,020 gbit", "20 MBit/s", "20 megabits", "2.5 Mbyte/s", "2e7bit"},
		4350 * Kbit: {"4.35mbit"},
		1 << 20:     {"1Mibit"},
		Unlimited:   {"unlimited", "Unlimited"},
	} {
		for _, text := range spellings {
			if got, err := ParseRate(text); got != want || err != nil {
				t.Errorf("ParseRate(%q) = %d, %v; want %d", text, got, err, want)
			}
		}
	}
}

func TestBadRatesNameTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"20": "needs a unit", "1,500 kbit": "write 1500 or 1.500", "20mbti": `"mbit"`, "-5mbit": "must start with a number",
		"": "must start with a number", "0mbit": "outside", "1e99mbit": "outside", "20MB": "bits or bytes",
		"1.2.3M": "cannot read", "20/s": "unknown unit",
	} {
		if _, err := ParseRate(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("ParseRate(%q): error %v, want %q in it", text, err, want)
		}
	}
}

func TestDurations(t *testing.T) {
	for _, text := range []string{"10ms", "10 ms", "0,01 s", "10000us", "10 MS", "10msec"} {
		if got, err := ParseDuration(text); got != 10*time.Millisecond || err != nil {
			t.Errorf("ParseDuration(%q) = %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"10", "-1ms", "10 parsecs", ""} {
		if got, err := ParseDuration(text); err == nil {
			t.Errorf("ParseDuration(%q) = %v, want an error", text, got)
		}
	}
}

func TestTCGrammar(t *testing.T) {
	for word, want := range map[string]Rate{"10mbps": 80 * Mbit, "10Mbit": 10 * Mbit, "1e6": Mbit, "1kibit": 1024, "1001": 1000} {
		if got, err := ParseTCRate(word); got != want || err != nil {
			t.Errorf("ParseTCRate(%q) = %d, %v; want %d", word, got, err, want)
		}
	}
	for word, want := range map[string]Bytes{"1k": 1024, "1kbit": 128, "32Mb": 32 * MiB, "1514b": 1514, "1.5": 1} {
		if got, err := ParseTCSize(word); got != want || err != nil {
			t.Errorf("ParseTCSize(%q) = %d, %v; want %d", word, got, err, want)
		}
	}
	if got, err := ParseTCTime("5"); got != 5*time.Microsecond || err != nil {
		t.Errorf("a bare time is %v, %v; want microseconds", got, err)
	}
	_, badRate := ParseTCRate("10m")
	_, badSize := ParseTCSize("1kib")
	_, tooLarge := ParseTCSize("4gb")
	_, badTime := ParseTCTime("5ns")
	if badRate == nil || badSize == nil || tooLarge == nil || badTime == nil {
		t.Errorf("want four errors, got %v, %v, %v, %v", badRate, badSize, tooLarge, badTime)
	}
}

func TestWordsReadBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := Rate(rapid.Int64Range(int64(MinRate), int64(MaxRate)).Draw(t, "rate"))
		if got, err := ParseRate(r.Word()); got != r || err != nil {
			t.Fatalf("%d reads back as %d, %v", r, got, err)
		}
		b := Bytes(rapid.Uint32().Draw(t, "size"))
		if got, err := ParseTCSize(b.Word()); got != b || err != nil {
			t.Fatalf("%d reads back as %d, %v", b, got, err)
		}
	})
}

func TestPaceDoesNotDrift(t *testing.T) {
	for _, r := range []Rate{MinRate, 37 * Mbit, 100 * Gbit} {
		pace := PaceOf(r)
		total := time.Duration(0)
		for range 1_000_000 {
			total += pace.Cost(67)
		}
		if want := r.TimeFor(67e6); (total - want).Abs() > want/100_000 {
			t.Errorf("at %v: %v, want %v", r, total, want)
		}
	}
}

func TestHistogramBucketsAndQuantiles(t *testing.T) {
	for want, bound := range BucketBounds() {
		var h Histogram
		for _, d := range []time.Duration{bound - bound/5, bound, bound + 1} {
			h.Observe(d)
		}
		if h.Counts[want] != 2 || h.Counts[want+1] != 1 {
			t.Errorf("around %v the counts are %v", bound, h.Counts)
		}
	}
	var h Histogram
	for d := range 1000 {
		h.Observe(time.Duration(d) * 100 * time.Microsecond)
	}
	if got := h.Quantile(0.9); (got - 90*time.Millisecond).Abs() > time.Millisecond/5 {
		t.Errorf("p90 of 0 to 100 ms is %v", got)
	}
}

func TestARateThatIsNoLimitTakesNoTime(t *testing.T) {
	for _, r := range []Rate{0, -1, Unlimited} {
		pace := PaceOf(r)
		if got := pace.Cost(1500); got != 0 {
			t.Errorf("at %v a packet takes %v", r, got)
		}
	}
}

func TestTimesAndSizesAreExactBeyond64Bits(t *testing.T) {
	for _, c := range []struct{ got, want int64 }{
		{int64(Gbit.TimeFor(100 * GiB)), 100 << 33},
		{int64(Mbit.TimeFor(-125)), -1e6},
		{int64(Kbit.TimeFor(math.MaxInt64)), math.MaxInt64},
		{int64(MaxRate.BytesIn(time.Hour)), 450e12},
	} {
		if c.got != c.want {
			t.Errorf("got %d, want %d", c.got, c.want)
		}
	}
}

func TestAHistogramsSumOutgrows64Bits(t *testing.T) {
	var h, earlier Histogram
	const long = 1 << 62
	for range 9 {
		earlier = h
		h.Observe(long)
	}
	if recent := h.Since(&earlier); h.Mean() != long || recent.Mean() != long {
		t.Errorf("the mean is %d, and that of the last one %d", h.Mean(), recent.Mean())
	}
}
