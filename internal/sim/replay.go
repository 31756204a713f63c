package sim

import (
	"context"
	"errors"
	"fmt"
	"io"

	"aqmd/internal/sim/trace"
)

// checkEvery is how many packets or events pass between reports of progress and checks for cancellation.
// It is large so that the system calls of a report cost little for each packet.
const checkEvery = 1 << 14

// Replay offers the trace to every run, reading it once.
func Replay(ctx context.Context, arrivals *trace.Reader, runs []Run, progress func()) ([]Result, error) {
	a, err := arrivals.Next()
	if errors.Is(err, io.EOF) {
		return nil, errors.New("the trace has no packets")
	}
	links := make([]*link, len(runs))
	for i := range runs {
		links[i] = newLink(&runs[i], a.Time)
	}
	for count := 0; err == nil; count++ {
		for _, l := range links {
			l.arrive(&a, false)
		}
		if count%checkEvery == 0 {
			progress()
			if ctx.Err() != nil {
				return nil, context.Cause(ctx)
			}
		}
		a, err = arrivals.Next()
	}
	if !errors.Is(err, io.EOF) {
		return nil, err
	}
	results := make([]Result, len(links))
	for i, l := range links {
		if !l.warm {
			return nil, fmt.Errorf("the trace lasts %v, which is no longer than the warm-up", l.now.Sub(l.start))
		}
		l.endSteady(l.drain())
		results[i] = l.result
		if err := l.log.flush(); err != nil {
			return nil, err
		}
	}
	return results, nil
}
