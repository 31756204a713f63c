package sched

import (
	"errors"
	"runtime"
)

// atomicLockSleeps is set by the overlay of tools/mipslock, which explains why that is needed.
var atomicLockSleeps bool

// CheckAtomics reports whether Go's runtime can starve the packet loops in this build.
func CheckAtomics() error {
	if (runtime.GOARCH == "mips" || runtime.GOARCH == "mipsle") && !atomicLockSleeps {
		return errors.New("this build for MIPS may carry only half its rate: " +
			`use aqmd's package, or build with -overlay "$(go run ./tools/mipslock)"`)
	}
	return nil
}
