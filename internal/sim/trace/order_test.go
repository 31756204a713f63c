package trace

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"aqmd/units"
)

func TestDisorderWithinTheWindowIsSorted(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		type row struct {
			time  units.Time
			index uint64
		}
		var want []row
		text := "time_ns,size,flow\n"
		const step = units.Time(OrderWindow / 4)
		for i, late := range rapid.SliceOfN(rapid.Int64Range(0, 4), 1, 60).Draw(t, "lateness") {
			want = append(want, row{time: (units.Time(i) + units.Time(late)) * step, index: uint64(i)})
			text += fmt.Sprintf("%d,100,%d\n", want[i].time, i)
		}
		slices.SortStableFunc(want, func(a, b row) int { return cmp.Compare(a.time, b.time) })
		r, err := NewReader("f", strings.NewReader(text))
		for i := 0; i < len(want) && err == nil; i++ {
			var a Arrival
			a, err = r.Next()
			if header := Flow(want[i].index).Header(100, 0); (row{a.Time, a.Index}) != want[i] || !slices.Equal(a.Header, header[:]) {
				t.Fatalf("arrival %d is %v, %v; want %v", i, a, err, want[i])
			}
		}
		if err != nil {
			t.Fatal(err)
		}
	})
}

func TestAPacketBehindTooManyIsRefused(t *testing.T) {
	text := "time_ns,size\n" + strings.Repeat("9,100\n", OrderPackets)
	if _, err := readAll(text + "8,100\n"); err != nil {
		t.Error(err)
	}
	if _, err := readAll(text + "9,100\n8,100\n"); err == nil || !strings.Contains(err.Error(), "16384 packets") {
		t.Errorf("error %v", err)
	}
}

func TestALongTraceIsNotReadAhead(t *testing.T) {
	rows := strings.NewReader(strings.Repeat("9,100\n", 20*OrderPackets))
	r, err := NewReader("f", io.MultiReader(strings.NewReader("time_ns,size\n"), rows))
	if err == nil {
		_, err = r.Next()
	}
	if err != nil || int64(rows.Len()) < rows.Size()*3/4 {
		t.Errorf("%d of %d bytes are left, %v", rows.Len(), rows.Size(), err)
	}
}
