package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/internal/lab"
	"aqmd/packet"
	"aqmd/units"
)

// countThreads returns how many of a daemon's threads are scheduled in a certain way.
func countThreads(t *testing.T, d *lab.Daemon, such func(*unix.SchedAttr) bool) (count int64) {
	t.Helper()
	threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", d.Process().Pid))
	check(t, err)
	for _, thread := range threads {
		id, err := strconv.Atoi(thread.Name())
		check(t, err)
		// A thread may just have ended.
		if attr, err := unix.SchedGetAttr(id, 0); err == nil && such(attr) {
			count++
		}
	}
	return count
}

func TestOnlyThePacketLoopsRunAtRaisedPriority(t *testing.T) {
	t.Parallel()
	for flag, isRaised := range map[string]func(*unix.SchedAttr) bool{
		"--realtime=false": func(a *unix.SchedAttr) bool { return a.Nice == -10 },
		"--realtime":       func(a *unix.SchedAttr) bool { return a.Policy == unix.SCHED_FIFO },
	} {
		t.Run(flag, func(t *testing.T) {
			h := newHome(t)
			d := h.shape(append(bothWays, flag)...)
			if strings.Contains(d.Log(), "realtime has no effect") {
				t.Skip("this machine allows no real-time priority")
			}
			h.load(lab.Flows{Count: 2})
			h.load(lab.Flows{Count: 2, Direction: packet.Download})
			var raised []int64
			for range 50 {
				scrapeOf(t, d) // this starts threads and collections, which move the loops about
				time.Sleep(40 * ms)
				raised = append(raised, countThreads(t, d, isRaised))
			}
			// A reading can catch a loop on both sides of a move.
			if units.Percentile(raised, 0.5) != 2 || units.Percentile(raised, 0.9) > 2 {
				t.Errorf("the raised threads numbered %v", raised)
			}
		})
	}
}

func TestRealtimeThatIsRefusedIsReported(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	need(t, "setpriv")
	wrapper := filepath.Join(t.TempDir(), "unprivileged")
	script := "#!/bin/sh\nulimit -r 0\nexec setpriv --bounding-set -sys_nice " + aqmd + ` "$@"`
	h.installScript(wrapper, script)
	d := h.keep(h.Router.StartDaemon(wrapper, append([]string{"--wan", lab.WAN, "--realtime"}, bothWays...)...))
	h.expectShaping(d)
	if !strings.Contains(d.Log(), "realtime has no effect") {
		t.Error("the log does not say so")
	}
}

func TestTheManualsDockerCommandLetsTheLoopsRaiseTheirPriority(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	need(t, "setpriv")
	manual, err := os.ReadFile("../docs/deploy.md")
	check(t, err)
	command := regexp.MustCompile("docker run [^`]*").Find(manual)
	capabilities := "-all"
	for _, added := range regexp.MustCompile(`--cap-add (\w+)`).FindAllSubmatch(command, -1) {
		capabilities += ",+" + strings.ToLower(string(added[1]))
	}
	wrapper := filepath.Join(t.TempDir(), "contained")
	h.installScript(wrapper, "#!/bin/sh\nulimit -e 0\nexec setpriv --bounding-set "+capabilities+" "+aqmd+` "$@"`)
	d := h.keep(h.Router.StartDaemon(wrapper, append([]string{"--wan", lab.WAN}, bothWays...)...))
	h.load(lab.Flows{Count: 1})
	eventually(t, time.Second, "a thread is raised", func() bool {
		return countThreads(t, d, func(a *unix.SchedAttr) bool { return a.Nice == -10 }) > 0
	})
}
