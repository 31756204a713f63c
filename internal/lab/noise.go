package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// KeepAwake spins on every CPU at the lowest priority. A virtual CPU that has
// halted can take milliseconds to wake, which would show in every delay.
//
// Each spinner has a session, and so a scheduling group, of its own. Where such a
// task shares a group with ordinary ones, Linux 6.18 starves other groups for seconds.
func KeepAwake() (stop func(), err error) {
	var spinners []*exec.Cmd
	stop = func() {
		for _, s := range spinners {
			_ = s.Process.Kill()
			_ = s.Wait() // being killed is its normal end
		}
	}
	if runtime.NumCPU() == 1 {
		return stop, nil // it may be an emulator, which skips idle time
	}
	for range runtime.NumCPU() {
		s := exec.Command("sh", "-c", "while :; do :; done")
		s.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setsid: true}
		if err := s.Start(); err != nil {
			return stop, err
		}
		spinners = append(spinners, s)
		if err := unix.SchedSetAttr(s.Process.Pid, &unix.SchedAttr{Policy: unix.SCHED_IDLE}, 0); err != nil {
			return stop, err
		}
		// A group has a nice value of its own. The file is missing where sessions are not groups.
		_ = os.WriteFile(fmt.Sprintf("/proc/%d/autogroup", s.Process.Pid), []byte("19"), 0)
	}
	return stop, nil
}

// CPUTimes is how this machine's CPUs have spent their time together.
type CPUTimes struct {
	// Stolen is how long a hypervisor has kept them waiting.
	All, Idle, Stolen time.Duration
}

// ReadCPUTimes returns the times since the boot.
func ReadCPUTimes() (times CPUTimes, err error) {
	const (
		idle, waiting, stolen = 3, 4, 7               // columns of the first line of /proc/stat
		tick                  = 10 * time.Millisecond // their unit, since USER_HZ is 100
	)
	stat, err := os.ReadFile("/proc/stat")
	fields := strings.Fields(string(stat))
	if err != nil || len(fields) <= 1+stolen {
		return times, errors.Join(errors.New("cannot read /proc/stat"), err)
	}
	var columns [1 + stolen]time.Duration
	for i := range columns {
		ticks, err := strconv.ParseInt(fields[1+i], 10, 64)
		if err != nil {
			return times, err
		}
		columns[i] = time.Duration(ticks) * tick
		times.All += columns[i]
	}
	times.Idle = columns[idle] + columns[waiting]
	times.Stolen = columns[stolen]
	return times, nil
}
