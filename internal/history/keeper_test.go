package history

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/internal/quality"
	"aqmd/units"
)

func keep(folder string) *Keeper {
	return Keep(Options{Folder: folder, Log: slog.New(slog.DiscardHandler)})
}

func lineTotal(t *testing.T, k *Keeper) (total units.Bytes) {
	t.Helper()
	must(t, k.Read(func(l *Log) { total = l.Usage(start).Line.Total() }))
	return total
}

// feed adds so many seconds from a time on, and waits until they are in the log.
func feed(t *testing.T, k *Keeper, from time.Time, seconds int) {
	t.Helper()
	for n := range seconds {
		k.Add(secondAt(from.Add(time.Duration(1+n)*time.Second), 1, false))
		must(t, k.Read(func(*Log) {}))
	}
}

func stateWith(t *testing.T, data []byte) string {
	t.Helper()
	folder := t.TempDir()
	must(t, os.WriteFile(filepath.Join(folder, fileName), data, 0o644))
	return folder
}

func contentsOf(t *testing.T, folder, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(folder, name))
	must(t, err)
	return data
}

func TestTheFileIsWrittenOnceAMinuteAndOnlyForItsOwner(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		folder := filepath.Join(t.TempDir(), "new", "state")
		k := keep(folder)
		sizes := map[int]bool{}
		for n := range 150 {
			feed(t, k, start.Add(time.Duration(n)*time.Second), 1)
			synctest.Wait()
			sizes[len(contentsOf(t, folder, fileName))] = true
		}
		atPowerCut := NewLog(contentsOf(t, folder, fileName)).Usage(start).Line.Total()
		k.Close()
		if atStop := NewLog(contentsOf(t, folder, fileName)).Usage(start).Line.Total(); len(sizes) != 3 || atPowerCut != 120_000 || atStop != 150_000 {
			t.Errorf("the file had %d sizes, and counted %d bytes and then %d", len(sizes), atPowerCut, atStop)
		}
		for _, path := range []string{folder, filepath.Join(folder, fileName)} {
			if info, err := os.Stat(path); err != nil || info.Mode().Perm()&0o077 != 0 {
				t.Errorf("%s: %v, %v", path, info.Mode(), err)
			}
		}
	})
}

func TestAFileCutAtEveryLengthKeepsAllBeforeTheCut(t *testing.T) {
	whole := evening().records
	for length := range len(whole) + 1 {
		var want units.Bytes
		end, isTorn := 0, length > 0
		for r := range recordsIn(whole[:length]) {
			end += len(r.whole)
			isTorn = end != length
			if r.kind == usageKind {
				want += 60_000
			}
		}
		folder := stateWith(t, whole[:length])
		for round := range 2 {
			k := keep(folder)
			if got := lineTotal(t, k); got != want || k.Trouble() != nil || (k.SetAside() != "") != (isTorn && round == 0) {
				t.Fatalf("cut at %d, start %d counts %d of %d bytes, sets aside %q and has the trouble %v", length, round, got, want, k.SetAside(), k.Trouble())
			}
			feed(t, k, start.Add(time.Hour), 1)
			want += 1000
			k.Close()
		}
		if isTorn && !bytes.Equal(contentsOf(t, folder, damagedName+"1"), whole[:length]) {
			t.Fatalf("cut at %d, the damaged file has changed", length)
		}
	}
}

func TestDamagedFilesAreNeverOverwrittenAndStayBounded(t *testing.T) {
	folder := t.TempDir()
	garbage := bytes.Repeat([]byte("not a history\n"), int(MostSize)/12)
	for round := 1; round <= 3; round++ {
		must(t, os.WriteFile(filepath.Join(folder, fileName), garbage, 0o600))
		k := keep(folder)
		feed(t, k, start, 1)
		k.Close()
		if isLeft := bytes.Equal(contentsOf(t, folder, fileName), garbage); isLeft != (round == 3) || isLeft != (k.Trouble() != nil) {
			t.Errorf("in round %d it is left in place: %v, with the trouble %v", round, isLeft, k.Trouble())
		}
	}
	for _, name := range []string{damagedName + "1", damagedName + "2"} {
		if !bytes.Equal(contentsOf(t, folder, name), garbage) {
			t.Error(name, "has changed")
		}
	}
}

func TestANewerVersionIsLeftAlone(t *testing.T) {
	newer := appendRecord(nil, versionKind, span{}, func(e *encoder) {
		e.text("aqmd history")
		e.number(Version + 1)
	})
	folder := stateWith(t, newer)
	k := keep(folder)
	feed(t, k, start, 90)
	if total := lineTotal(t, k); total != 90_000 || k.Trouble() == nil || !strings.Contains(k.Trouble().Error(), "upgrade") {
		t.Errorf("it counts %d, with the trouble %v", total, k.Trouble())
	}
	k.Close()
	if !bytes.Equal(contentsOf(t, folder, fileName), newer) {
		t.Error("the file has changed")
	}
}

func TestTwoDaemonsDoNotShareAFolder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		folder := t.TempDir()
		first := keep(folder)
		feed(t, first, start, 1)
		second := keep(folder)
		feed(t, second, start, 5)
		first.Close()
		second.Close()
		if total := NewLog(contentsOf(t, folder, fileName)).Usage(start).Line.Total(); total != 1000 || second.Trouble() == nil {
			t.Errorf("the file counts %d, and the second has the trouble %v", total, second.Trouble())
		}
	})
}

func TestForgettingReachesTheDisk(t *testing.T) {
	whole := evening().records
	folder := stateWith(t, whole[:len(whole)-1])
	k := keep(folder)
	defer k.Close()
	must(t, k.Forget([]quality.Device{deviceNumber(1).ID}))
	if data := contentsOf(t, folder, fileName); bytes.Contains(data, []byte("device-1")) || !bytes.Contains(data, []byte("device-2")) {
		t.Errorf("the file is %q", data)
	}
	must(t, k.ForgetAll())
	if files, _ := os.ReadDir(folder); len(files) != 1 || !bytes.Equal(contentsOf(t, folder, fileName), appendVersion(nil)) {
		t.Errorf("%v are left", files)
	}
}

func TestAFullDiskLosesNothingOnceThereIsRoom(t *testing.T) {
	folder := t.TempDir()
	if err := unix.Mount("tmpfs", folder, "tmpfs", 0, "size=64k"); errors.Is(err, unix.EPERM) {
		t.Skip("a small disk needs root")
	}
	defer func() { must(t, unix.Unmount(folder, 0)) }()
	synctest.Test(t, func(t *testing.T) {
		k := keep(folder)
		feed(t, k, start, 61)
		synctest.Wait()
		filler := filepath.Join(folder, "filler")
		_ = os.WriteFile(filler, make([]byte, 64<<10), 0o600) // it takes what there is
		feed(t, k, start.Add(61*time.Second), 2*hour)
		synctest.Wait()
		if _, isWhole := salvage(contentsOf(t, folder, fileName)); !errors.Is(k.Trouble(), unix.ENOSPC) || !isWhole {
			t.Errorf("the trouble is %v, and the file is whole: %v", k.Trouble(), isWhole)
		}
		must(t, os.Remove(filler))
		k.Close()
		if total := NewLog(contentsOf(t, folder, fileName)).Usage(start).Line.Total(); total != (61+2*hour)*1000 || k.Trouble() != nil {
			t.Errorf("the file counts %d, with the trouble %v", total, k.Trouble())
		}
	})
}

// A lease on the file holds up whoever opens it for writing, as a slow disk would.
func TestAStuckDiskHoldsUpNobody(t *testing.T) {
	folder := stateWith(t, evening().records)
	k := keep(folder)
	lineTotal(t, k)
	holder, err := os.Open(filepath.Join(folder, fileName))
	must(t, err)
	if _, err := unix.FcntlInt(holder.Fd(), unix.F_SETLEASE, unix.F_RDLCK); err != nil {
		t.Skip("this file system has no leases:", err)
	}
	feed(t, k, start.Add(time.Hour), 5*minute)
	if total := lineTotal(t, k); total != 480_000 || !bytes.Equal(contentsOf(t, folder, fileName), evening().records) {
		t.Errorf("it counts %d, or the disk was not stuck", total)
	}
	must(t, holder.Close())
	k.Close()
	if total := NewLog(contentsOf(t, folder, fileName)).Usage(start).Line.Total(); total != 480_000 {
		t.Errorf("the file counts %d", total)
	}
}
