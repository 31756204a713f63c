package demo

import (
	"fmt"
	"strings"
	"time"

	"aqmd/internal/lab"
	"aqmd/units"
)

// Beyond any of these, the machine adds delay of its own that is as large as what the demo compares.
const (
	mostBusy     = 0.9
	mostStolen   = 0.1
	mostLateness = 5 * time.Millisecond
)

// strain is how hard the machine was pressed during a measurement.
type strain struct {
	// busy and stolen are shares of all its CPUs' time.
	busy, stolen float64
	// lateness is the 99th percentile of how late a sleeping thread woke.
	lateness time.Duration
}

// watchStrain measures until the function that it returns is called.
func watchStrain() (stop func() strain) {
	const nap = 10 * time.Millisecond
	before, errBefore := lab.ReadCPUTimes()
	ended := make(chan struct{})
	lateness := make(chan time.Duration)
	go func() {
		var samples []time.Duration
		for {
			due := time.Now().Add(nap)
			select {
			case <-ended:
				lateness <- units.Percentile(samples, 0.99)
				return
			case <-time.After(nap):
				samples = append(samples, time.Since(due))
			}
		}
	}()
	return func() strain {
		close(ended)
		s := strain{lateness: <-lateness}
		// Without /proc, the lateness still tells.
		if after, err := lab.ReadCPUTimes(); err == nil && errBefore == nil && after.All > before.All {
			all := (after.All - before.All).Seconds()
			s.stolen = (after.Stolen - before.Stolen).Seconds() / all
			s.busy = 1 - (after.Idle-before.Idle).Seconds()/all - s.stolen
		}
		return s
	}
}

// warning is empty if the figures can be trusted.
func (s strain) warning() string {
	var causes []string
	if s.busy > mostBusy {
		causes = append(causes, fmt.Sprintf("its CPUs were %.0f%% busy", 100*s.busy))
	}
	if s.stolen > mostStolen {
		causes = append(causes, fmt.Sprintf("its hypervisor took %.0f%% of the time", 100*s.stolen))
	}
	if s.lateness > mostLateness {
		causes = append(causes, "one timer in a hundred was late by "+units.Delay(s.lateness)+" or more")
	}
	if causes == nil {
		return ""
	}
	return "The machine was too busy for these figures to count: " + strings.Join(causes, ", and ") +
		". Close other programs, or try a lower --rate or fewer disciplines."
}
