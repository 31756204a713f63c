package history

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"testing"
	"time"

	"aqmd/units"
)

// folderVariable makes the test binary the process that is killed.
const folderVariable = "AQMD_TEST_FOLDER"

// writeUntilKilled has minutes pass as fast as the disk takes them, with a compaction now and then.
// After each minute that has reached the file it prints the line's total.
func writeUntilKilled(t *testing.T, folder string) {
	t.Helper()
	k := keep(folder)
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); {
		total := lineTotal(t, k)
		k.Add(secondAt(start.Add(time.Duration(1+total/1000)*time.Minute), 1, false))
		change := (*Log).Flush
		if rand.IntN(4) == 0 {
			change = (*Log).Compact
		}
		must(t, k.change(save{}, change))
		_, err := fmt.Fprintln(os.Stdout, int64(total+1000))
		must(t, err)
	}
}

func TestKilledWhileWritingItKeepsAllButTheLatestMinute(t *testing.T) {
	if folder := os.Getenv(folderVariable); folder != "" {
		writeUntilKilled(t, folder)
		return
	}
	random, folder := rand.New(rand.NewPCG(1, 1)), t.TempDir()
	for round := range 200 {
		child := exec.Command(os.Args[0], "-test.run", t.Name())
		child.Env = append(os.Environ(), folderVariable+"="+folder)
		output, err := child.StdoutPipe()
		must(t, err)
		must(t, child.Start())
		lines, latest := bufio.NewScanner(output), ""
		for lines.Scan() {
			if latest == "" {
				time.AfterFunc(time.Duration(random.Int64N(int64(10*time.Millisecond))), func() { _ = child.Process.Kill() })
			}
			latest = lines.Text()
		}
		_ = child.Wait() // it was killed
		saved, err := strconv.Atoi(latest)
		must(t, err)

		k := keep(folder)
		if got := lineTotal(t, k); got < units.Bytes(saved) || got > units.Bytes(saved+1000) || k.Trouble() != nil {
			t.Fatalf("round %d had saved %d bytes, and finds %d, with the trouble %v", round, saved, got, k.Trouble())
		}
		k.Close()
	}
}
