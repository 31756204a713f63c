package sched

import (
	"fmt"
	"runtime"
	"time"

	"aqmd/units"
)

const (
	// realtimePriority is the lowest. It is ahead of all ordinary work, and behind the kernel's interrupt threads.
	realtimePriority = 1
	// workWindow is the stretch over which a loop's work is measured.
	workWindow = 50 * time.Millisecond
	// mostWorkPerCore leaves a fifth of a single core to others, even if both loops of a daemon are at the limit.
	mostWorkPerCore = 0.4
)

// WorkMeter tells when a loop works so much that, with real-time priority, it would starve the machine.
type WorkMeter struct {
	since units.Time
	// asleep is the loop's total of sleep at since.
	asleep     time.Duration
	Overworked bool
}

// Update is handed the loop's total of sleep, and sets Overworked at the end of each window.
func (m *WorkMeter) Update(now units.Time, asleep time.Duration, cores int) {
	length := now.Sub(m.since)
	if length < workWindow {
		return
	}
	work := 1 - float64(asleep-m.asleep)/float64(length)
	*m = WorkMeter{since: now, asleep: asleep, Overworked: work > mostWorkPerCore*float64(min(cores, 2))}
}

// CheckRealtime reports whether the kernel would refuse real-time priority.
func CheckRealtime() error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var p Priority
	p.Raise(true)
	defer p.Lower()
	if err := p.refusal; err != nil {
		return fmt.Errorf("take real-time priority: %w", err)
	}
	return nil
}
