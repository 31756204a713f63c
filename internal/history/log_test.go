package history

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"aqmd/internal/quality"
	"aqmd/internal/quality/meter"
	"aqmd/packet"
	"aqmd/units"
)

// india is half an hour off UTC's hours.
var (
	india = time.FixedZone("IST", 5*hour+30*minute)
	start = time.Date(2027, time.January, 1, 0, 0, 0, 0, india)
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func deviceNumber(n int) Device {
	address := packet.Addr{10: 0xff, 11: 0xff, 12: 10, 14: byte(n >> 8), 15: byte(n)}
	return Device{ID: quality.Device{MAC: packet.MAC{2, 0, 0, 0, byte(n >> 8), byte(n)}}, Name: fmt.Sprint("device-", n), Addresses: []packet.Addr{address}}
}

// secondAt has 1000 bytes of one device, whose Wi-Fi is slow if asked.
func secondAt(at time.Time, device int, isSlow bool) *Second {
	d := deviceNumber(device)
	s := &Second{
		Time: at, Length: time.Second, Line: Volume{0, 1000}, Devices: []DeviceUse{{Device: d, Volume: Volume{0, 1000}}},
		Classes: map[string]Volume{"all": {0, 1000}}, Month: start, Quotas: map[string]time.Time{"all": start},
		Verdict: quality.Verdict{LineSeen: true, Inside: map[quality.Device]time.Duration{d.ID: 0}},
	}
	if isSlow {
		s.Verdict.Findings = []quality.Finding{{Symptom: quality.InsideQueue, Direction: packet.Download, Device: d.ID, Delay: 300 * time.Millisecond}}
		s.Conditions = map[Condition]time.Duration{{Kind: "slow_inside", Direction: "download", Device: d.ID}: 0}
	}
	return s
}

// evening has three minutes of two devices, of which the first is slow from 1:10 to 1:30.
func evening() *Log {
	l := NewLog(nil)
	for n := 1; n <= 3*minute; n++ {
		device, isSlow := 1+n%2, n > 70 && n <= 90
		if isSlow {
			device = 1
		}
		l.Add(secondAt(start.Add(time.Duration(n)*time.Second), device, isSlow))
	}
	l.Flush()
	return l
}

func checkEvening(t *testing.T, l *Log) {
	t.Helper()
	u, events := l.Usage(start), l.Events(start)
	if len(u.Devices) != 2 || u.Devices[0].Name != "device-1" || u.Devices[0].Volume != (Volume{0, 100_000}) || u.Line != (Volume{0, 180_000}) {
		t.Errorf("the usage is %+v", u)
	}
	if len(events) != 1 || events[0].Device.Label() != "device-1" || !events[0].Start.Equal(start.Add(70*time.Second)) || !events[0].End.Equal(start.Add(90*time.Second)) {
		t.Errorf("the events are %+v", events)
	}
	w := l.Window(start.Add(time.Minute), start.Add(80*time.Second))
	if len(w.Troubles) != 1 || w.Troubles[0].For != 10*time.Second || w.Troubles[0].Delay != 300*time.Millisecond || w.Observed != 20*time.Second || len(w.Timed) != 2 {
		t.Errorf("the window is %+v", w)
	}
}

func TestACompactionChangesNoAnswer(t *testing.T) {
	l := evening()
	checkEvening(t, l)
	l.Compact()
	checkEvening(t, NewLog(l.records))
}

// The file is that evening as version 1 wrote it, and must never be written anew.
func TestVersion1StillOpens(t *testing.T) {
	data, err := os.ReadFile("testdata/version1")
	must(t, err)
	records, isWhole := salvage(data)
	if !isWhole {
		t.Error("it counts as damaged")
	}
	checkEvening(t, NewLog(records))
}

func TestADamagedByteLosesOneRecord(t *testing.T) {
	whole := evening().records
	for at := range whole {
		damaged := bytes.Clone(whole)
		damaged[at] ^= 0x5a
		sound, isWhole := salvage(damaged)
		var want []byte
		end := 0
		for r := range recordsIn(whole) {
			if end += len(r.whole); at >= end || at < end-len(r.whole) {
				want = append(want, r.whole...)
			}
		}
		if isWhole || !bytes.Equal(sound, want) {
			t.Fatalf("with byte %d damaged, %d bytes are kept and not %d", at, len(sound), len(want))
		}
	}
}

// A record with a right checksum may still say anything.
func FuzzRecord(f *testing.F) {
	for r := range recordsIn(evening().records) {
		f.Add(uint8(r.kind), r.start, r.length, r.fields.rest)
	}
	f.Add(uint8(qualityKind), start.Unix(), int64(7), []byte{0xff, 1, 1})
	f.Fuzz(func(t *testing.T, kind uint8, start, length int64, fields []byte) {
		odd := appendRecord(nil, recordKind(kind), span{start: start, length: length}, func(e *encoder) { *e = append(*e, fields...) })
		sound, _ := salvage(append(evening().records, odd...))
		l := NewLog(sound)
		l.Window(time.Time{}, time.Now().AddDate(100, 0, 0))
		l.Events(time.Time{})
		l.Compact()
		if _, isWhole := salvage(l.records); !isWhole {
			t.Error("the compaction wrote a damaged file")
		}
	})
}

func TestAForgottenDeviceLeavesNoTrace(t *testing.T) {
	l := evening()
	gone := deviceNumber(1)
	l.Forget([]quality.Device{gone.ID})
	for _, trace := range [][]byte{[]byte(gone.Name), gone.ID.MAC[:], gone.Addresses[0][:], []byte("slow_inside")} {
		if bytes.Contains(l.records, trace) {
			t.Errorf("the records still have %q", trace)
		}
	}
	// A new device takes its id, and must not take its past.
	next := secondAt(start.Add(time.Hour), 3, false)
	l.Add(next)
	u, w := l.Usage(start), l.Window(start, start.Add(3*time.Minute))
	if len(u.Devices) != 2 || u.Devices[1].Volume.Total() != 1000 || u.Others.Total() != 100_000 || len(w.Troubles) != 1 || w.Troubles[0].Device != nil || len(w.Timed) != 1 {
		t.Errorf("the usage is %+v, and the window %+v", u, w)
	}
	if used := l.Totals(next).Quotas["all"]; used != 181_000 {
		t.Errorf("its class has used %d", used)
	}
}

func TestAWrongClockDeletesNothing(t *testing.T) {
	l := evening()
	for _, wrong := range []time.Time{start.AddDate(70, 0, 0), time.Unix(100, 0), time.Unix(-100, 0), start.AddDate(0, 0, -3)} {
		l.Add(&Second{Time: wrong, Length: time.Second})
		l.Compact()
	}
	l.Add(&Second{Time: start.Add(time.Hour), Length: time.Second})
	checkEvening(t, l)
}

func TestWhatHappensBeforeTheClockIsSetIsDatedAfterwards(t *testing.T) {
	l := NewLog(nil)
	for n := range 100 {
		l.Add(secondAt(time.Unix(int64(20+n), 0), 1, true))
	}
	set := secondAt(start.Add(time.Hour), 1, true)
	l.Add(set)
	events := l.Events(start)
	if total := l.Totals(set).Line.Total(); total != 101_000 || len(events) != 1 || !events[0].Start.Equal(set.Time.Add(-101*time.Second)) {
		t.Errorf("the month has %d bytes, and the events are %+v", total, events)
	}
}

func TestDevicesBeyondTheLimitCountAsOthersUntilOldOnesGo(t *testing.T) {
	l := NewLog(nil)
	const devices = 3 * mostDevices
	for n := range devices {
		l.Add(secondAt(start.Add(time.Duration(1+n)*time.Second), n, true))
	}
	full := l.Usage(start)
	l.Compact()
	l.Add(secondAt(start.Add(time.Hour), devices, false))
	sum := l.Usage(start).Others
	for _, d := range l.Usage(start).Devices {
		sum = sum.Plus(d.Volume)
	}
	if latest := l.Usage(start.Add(59 * time.Minute)); len(full.Devices) > mostDevices || len(latest.Devices) != 1 || sum.Total() != (devices+1)*1000 {
		t.Errorf("%d devices were listed, then %d new ones, with %d bytes in all", len(full.Devices), len(latest.Devices), sum.Total())
	}
}

// busyMinute has traffic of every device, and trouble of so many.
func busyMinute(random *rand.Rand, at time.Time, devices []Device, troubled int) *Second {
	s := &Second{Time: at, Length: 5 * time.Second, Verdict: quality.Verdict{LineSeen: true, Inside: map[quality.Device]time.Duration{}}}
	count := meter.Count{Packets: random.Int64N(1e7), Lost: random.Int64N(1e3)}
	s.Verdict.Figures = quality.Figures{Loss: [2]meter.Count{count, count}, Calls: [2]meter.Count{count, count}, Queue: [2]time.Duration{time.Second, time.Second}}
	for _, d := range devices {
		volume := Volume{units.Bytes(random.IntN(1e6)), units.Bytes(random.IntN(1e7))}
		s.Devices = append(s.Devices, DeviceUse{Device: d, Volume: volume})
		s.Line = s.Line.Plus(volume)
		if random.IntN(2) == 0 {
			s.Verdict.Inside[d.ID] = 0
		}
	}
	for range troubled {
		slow := devices[random.IntN(len(devices))].ID
		s.Verdict.Findings = append(s.Verdict.Findings, quality.Finding{Symptom: quality.InsideQueue, Device: slow, Delay: time.Second})
		s.Conditions = map[Condition]time.Duration{{Kind: "slow_inside", Direction: "download", Device: slow}: 0}
	}
	return s
}

func TestAYearOf250DevicesStaysWholeAndWithinTheSize(t *testing.T) {
	random, l := rand.New(rand.NewPCG(1, 1)), NewLog(nil)
	var devices []Device
	for n := range 250 {
		devices = append(devices, deviceNumber(n))
	}
	march, end := start.AddDate(0, 2, 0), start.AddDate(1, 0, 0)
	var all, sinceMarch Volume
	largest, written := 0, 0
	// Earlier than the last eight days, one minute of each hour is added. It ends up as large as sixty would.
	for at := start.Add(30 * time.Second); at.Before(end); at = at.Add(time.Minute) {
		if end.Sub(at) > 8*24*time.Hour && at.Minute() != 30 {
			continue
		}
		s := busyMinute(random, at, devices, random.IntN(2))
		edition, length := l.edition, len(l.records)
		l.Add(s)
		if l.edition != edition {
			length = 0
		}
		if end.Sub(at) < 7*24*time.Hour {
			written += len(l.records) - length
		}
		largest = max(largest, len(l.records))
		all = all.Plus(s.Line)
		if at.After(march) {
			sinceMarch = sinceMarch.Plus(s.Line)
		}
	}
	t.Logf("the history had at most %s, and its last week wrote %s a day", units.Bytes(largest).Volume(), units.Bytes(written/7).Volume())
	if largest > int(MostSize) || l.Usage(start).Line != all || l.Usage(march).Line != sinceMarch || len(l.Usage(start).Devices) != len(devices) {
		t.Errorf("it had %d bytes; of %d and %d it counts %d and %d", largest, all, sinceMarch, l.Usage(start).Line, l.Usage(march).Line)
	}
	for at, want := range map[time.Time]time.Duration{start.Add(time.Hour): time.Minute, end.Add(-(7*24 - 1) * time.Hour): time.Second} {
		if w := l.Window(at, at.Add(time.Hour)); w.Resolution != want || w.Observed == 0 || len(w.Timed) == 0 {
			t.Errorf("%v is known for %v, to %v", at, w.Observed, w.Resolution)
		}
	}
}

func TestAYearOfTheWorstShortensTheHistory(t *testing.T) {
	random, l := rand.New(rand.NewPCG(1, 1)), NewLog(nil)
	var devices []Device
	for n := range mostDevices {
		devices = append(devices, deviceNumber(n))
	}
	at := start.Add(30 * time.Second)
	for range 7000 {
		at = at.Add(time.Hour)
		s := busyMinute(random, at, devices, 20)
		for symptom := range quality.Symptom(8) {
			s.Verdict.Findings = append(s.Verdict.Findings, quality.Finding{Symptom: 1 + symptom, Delay: time.Second, Loss: 0.5})
		}
		l.Add(s)
		if len(l.records) > int(MostSize) {
			t.Fatalf("it has %d bytes", len(l.records))
		}
	}
	if l.Window(at.Add(-30*24*time.Hour), at.Add(-29*24*time.Hour)).Observed == 0 {
		t.Error("it has lost the last month")
	}
}
