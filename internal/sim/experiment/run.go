package experiment

import (
	"cmp"
	"context"
	"runtime"
	"sync"

	"golang.org/x/sync/errgroup"

	"aqmd/internal/sim"
	"aqmd/internal/sim/trace"
)

// Cell is what one contender did at one point.
type Cell struct {
	*Point
	// Contender is an index into the point's.
	Contender int
	// Runs has a result for each seed. Only the first may have its series.
	Runs []sim.Result
	// clouds has one for each run.
	clouds []clouds
}

// Results is an experiment that has run. Its cells are in the order of the points, and then of the contenders.
type Results struct {
	*Experiment
	Cells []Cell
}

func (e *Experiment) cells() int { return len(e.Points) * len(e.Links[0]) }

// Runs returns how many runs the experiment has.
func (e *Experiment) Runs() int { return e.cells() * len(e.Seeds) }

// KeepsSeries reports whether the results will have series over time.
func (e *Experiment) KeepsSeries() bool { return e.cells() <= maxSeries }

// prepare returns room for the results, and the runs of each cell in a row. The first run gets the logs.
func (e *Experiment) prepare(logs sim.Logs) (*Results, []sim.Run) {
	r := &Results{Experiment: e}
	var runs []sim.Run
	for i := range e.Points {
		p := &e.Points[i]
		for n, c := range p.Contenders {
			r.Cells = append(r.Cells, Cell{Point: p, Contender: n, Runs: make([]sim.Result, len(e.Seeds)), clouds: make([]clouds, len(e.Seeds))})
			for _, seed := range e.Seeds {
				runs = append(runs, sim.Run{Contender: c, Seed: seed, Warmup: p.Warmup, Step: e.Step})
			}
		}
	}
	runs[0].Logs = logs
	return r, runs
}

func (r *Results) cellOf(run int) *Cell { return &r.Cells[run/len(r.Seeds)] }

func (r *Results) keep(run int, result *sim.Result) {
	cell, seed := r.cellOf(run), run%len(r.Seeds)
	cell.clouds[seed] = cloudsOf(result)
	if seed > 0 || !r.KeepsSeries() {
		result.Series = nil
	}
	cell.Runs[seed] = *result
}

// Generate runs the modelled flows on all cores. Each run has its own random sources and its own place
// in the results, so their order does not matter. It tells progress the share that is done, one call at a time.
func (e *Experiment) Generate(ctx context.Context, logs sim.Logs, progress func(float64)) (*Results, error) {
	results, runs := e.prepare(logs)
	var lock sync.Mutex
	var done float64
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i := 0; i < len(runs) && running.Err() == nil; i++ {
		group.Go(func() error {
			var told float64
			tell := func(share float64) {
				lock.Lock()
				defer lock.Unlock()
				done += share - told
				told = share
				progress(done / float64(len(runs)))
			}
			result, err := sim.Generate(running, results.cellOf(i).Load, runs[i], tell)
			if err == nil {
				results.keep(i, &result)
				tell(1)
			}
			return err
		})
	}
	return results, cmp.Or(group.Wait(), context.Cause(ctx))
}

// Replay offers a trace to all runs.
func (e *Experiment) Replay(ctx context.Context, arrivals *trace.Reader, logs sim.Logs, progress func()) (*Results, error) {
	results, runs := e.prepare(logs)
	all, err := sim.Replay(ctx, arrivals, runs, progress)
	for i := range all {
		results.keep(i, &all[i])
	}
	return results, err
}

// Summaries returns each run as JSON.
func (r *Results) Summaries() (all []sim.Summary) {
	for _, cell := range r.Cells {
		for i := range cell.Runs {
			all = append(all, cell.Runs[i].Summary())
		}
	}
	return all
}
