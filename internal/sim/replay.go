package sim

import (
	"context"
	"errors"
	"io"

	"aqmd/internal/sim/trace"
)

// checkEvery is how many packets are replayed between reports of progress and checks for cancellation.
// It is large so that the system calls of a report cost little for each packet.
const checkEvery = 1 << 14

// Replay offers the trace to every contender, reading it once. If fates is not
// nil it gets the first contender's, as CSV in the order of arrival.
func Replay(ctx context.Context, arrivals *trace.Reader, contenders []Contender, seed Seed, fates io.Writer, progress func()) ([]Result, error) {
	a, err := arrivals.Next()
	if errors.Is(err, io.EOF) {
		return nil, errors.New("the trace has no packets")
	}
	links := make([]*link, len(contenders))
	for i, c := range contenders {
		links[i] = newLink(c, seed, a.Time, fates)
		fates = nil // only the first contender's are written
	}
	for count := 0; err == nil; count++ {
		for _, l := range links {
			l.arrive(a)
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
		results[i], err = l.finish()
		if err != nil {
			return nil, err
		}
	}
	return results, nil
}
