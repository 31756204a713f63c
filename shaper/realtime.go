package shaper

import (
	"fmt"
	"runtime"
	"time"
)

const (
	// realtimePriority is the lowest. It is ahead of all ordinary work, and behind the kernel's interrupt threads.
	realtimePriority = 1
	// workWindow is the stretch over which a loop's work is measured.
	workWindow = 50 * time.Millisecond
	// mostWorkPerCore leaves a fifth of a single core to others, even if both loops of a daemon are at the limit.
	mostWorkPerCore = 0.4
)

// workMeter tells when a loop works so much that, with real-time priority, it would starve the machine.
type workMeter struct {
	since Time
	// asleep is the loop's total of sleep at since.
	asleep     time.Duration
	overworked bool
}

// update is handed the loop's total of sleep, and sets overworked at the end of each window.
func (m *workMeter) update(now Time, asleep time.Duration, cores int) {
	length := now.Sub(m.since)
	if length < workWindow {
		return
	}
	work := 1 - float64(asleep-m.asleep)/float64(length)
	*m = workMeter{since: now, asleep: asleep, overworked: work > mostWorkPerCore*float64(min(cores, 2))}
}

// CheckRealtime reports whether the kernel would refuse what PumpSettings.Realtime asks for.
func CheckRealtime() error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var u urgency
	u.follow(true)
	defer u.release()
	if err := u.refusal; err != nil {
		return fmt.Errorf("take real-time priority: %w", err)
	}
	return nil
}
