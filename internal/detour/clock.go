package detour

import (
	"encoding/binary"
	"fmt"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"aqmd/internal/detour/bpf"
)

// clockOffset returns how far this process's CLOCK_MONOTONIC is ahead of the one that
// eBPF programs read. They differ in a time namespace, as some containers have.
var clockOffset = sync.OnceValues(measureClockOffset)

func measureClockOffset() (time.Duration, error) {
	reader, err := programContext{}.load(bpf.Clock)
	if err != nil {
		return 0, err
	}
	defer func() { _ = reader.Close() }()

	// Each reading bounds the offset. Of a few, one is not held up by the scheduler.
	const readings, frameLen = 5, 64
	least, most := time.Duration(-1<<63), time.Duration(1<<63-1)
	for range readings {
		frame := make([]byte, frameLen)
		before := monotonic()
		_, err := reader.Run(&ebpf.RunOptions{Data: frame, DataOut: frame})
		after := monotonic()
		if err != nil {
			return 0, fmt.Errorf("read the kernel's clock: %w", err)
		}
		kernel := time.Duration(binary.NativeEndian.Uint64(frame))
		least, most = max(least, before-kernel), min(most, after-kernel)
	}
	if least <= 0 && most >= 0 {
		return 0, nil
	}
	return least + (most-least)/2, nil
}

func monotonic() time.Duration {
	var ts unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts) // cannot fail for this clock
	return time.Duration(ts.Nano())
}
