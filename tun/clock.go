package tun

import (
	"fmt"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// clockOffset returns how far this process's CLOCK_MONOTONIC is ahead of the one that
// eBPF programs read. They differ in a time namespace, as some containers have.
var clockOffset = sync.OnceValues(measureClockOffset)

// clockProgram is run by hand.
//
//	store the kernel's time in the result
func clockProgram(result *ebpf.Map) code {
	return program(
		code{asm.FnKtimeGetNs.Call(), asm.LoadMapValue(asm.R1, result.FD(), 0), asm.StoreMem(asm.R1, 0, asm.R0, asm.DWord)},
		exit(actContinue),
	)
}

func measureClockOffset() (time.Duration, error) {
	result, err := newMap(&ebpf.MapSpec{Name: "aqmd_clock", Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1})
	if err != nil {
		return 0, err
	}
	defer func() { _ = result.Close() }()
	reader, err := loadProgram("aqmd_clock", clockProgram(result))
	if err != nil {
		return 0, err
	}
	defer func() { _ = reader.Close() }()

	// Each reading bounds the offset. Of a few, one is not held up by the scheduler.
	const readings, frameLen = 5, 64
	least, most := time.Duration(-1<<63), time.Duration(1<<63-1)
	for range readings {
		before := monotonic()
		_, err := reader.Run(&ebpf.RunOptions{Data: make([]byte, frameLen)})
		after := monotonic()
		var kernel time.Duration
		if err == nil {
			err = result.Lookup(uint32(0), &kernel)
		}
		if err != nil {
			return 0, fmt.Errorf("read the kernel's clock: %w", err)
		}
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
