package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// stolen returns how long a hypervisor has kept this machine's CPUs waiting.
func stolen(t *testing.T) time.Duration {
	t.Helper()
	stat, err := os.ReadFile("/proc/stat")
	check(t, err)
	const stealColumn, tick = 8, 10 * ms
	ticks, err := strconv.Atoi(strings.Fields(string(stat))[stealColumn])
	check(t, err)
	return time.Duration(ticks) * tick
}

// keepAwake spins on every CPU at the lowest priority. A virtual CPU that has
// halted can take milliseconds to wake, which would show in every delay.
func keepAwake() (stop func(), err error) {
	var spinners []*exec.Cmd
	stop = func() {
		for _, s := range spinners {
			_, _ = s.Process.Kill(), s.Wait() // being killed is its normal end
		}
	}
	if runtime.NumCPU() == 1 {
		return stop, nil // it may be an emulator, which skips idle time
	}
	for range runtime.NumCPU() {
		s := exec.Command("sh", "-c", "while :; do :; done")
		s.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
		if err := s.Start(); err != nil {
			return stop, err
		}
		spinners = append(spinners, s)
		if err := unix.SchedSetAttr(s.Process.Pid, &unix.SchedAttr{Policy: unix.SCHED_IDLE}, 0); err != nil {
			return stop, err
		}
	}
	return stop, nil
}

// figures is the outcome of one measurement.
type figures struct {
	lines  []string
	missed bool
}

// expect records a figure, and whether it met its mark.
func (f *figures) expect(met bool, figure string) {
	if !met {
		f.missed, figure = true, "MISSED: "+figure
	}
	f.lines = append(f.lines, figure)
}

// measure runs a measurement in real time. One that misses a mark while a
// hypervisor was stopping the machine says nothing about aqmd, and is repeated;
// a miss on a quiet machine fails at once. The marks are the same each time.
func measure(t *testing.T, measurement func(*figures)) {
	t.Helper()
	const attempts = 5
	for attempt := 1; ; attempt++ {
		var f figures
		before := stolen(t)
		measurement(&f)
		lost := stolen(t) - before
		t.Logf("%s (%v stolen)", strings.Join(f.lines, "; "), lost)
		if !f.missed {
			return
		}
		if lost == 0 || attempt == attempts {
			t.Fatal(fmt.Sprint("missed on attempt ", attempt))
		}
	}
}
