//go:build !router

package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"aqmd/internal/sim"
	"aqmd/internal/sim/tcpmodel"
	"aqmd/internal/sim/trace"
	"aqmd/qdisc"
)

type simFlags struct {
	qdiscs               []string
	rate, overhead       string
	trace, fates, report string
	rtt, duration, tcp   string
	flows                int
	seed                 uint64
	ecn, json            bool
	// warnings is about the trace, once it has been replayed.
	warnings []string
}

func newSimCommand() *cobra.Command {
	var f simFlags
	cmd := &cobra.Command{
		Use:   "sim",
		Short: "Try disciplines in virtual time, without root",
		Long:  "Run the daemon's own queue and shaper code in virtual time, on a trace or on simulated TCP flows.",
		Example: "  aqmd sim --qdisc pfifo --qdisc codel --qdisc pie --report compare.html\n" +
			"  aqmd sim --qdisc \"codel target 3ms\" --rate 10mbit --trace capture.pcap --fates fates.csv",
		Args: noArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringArrayVar(&f.qdiscs, "qdisc", nil, "a discipline, in tc's `WORDS`; repeat it to compare several")
	flags.StringVar(&f.rate, "rate", "", "the link's `RATE`, or file:PATH (without a trace, "+simDefaultRate+" by default)")
	flags.StringVar(&f.overhead, "overhead", "", "the line's framing, in cake's `WORDS`")
	flags.StringVar(&f.trace, "trace", "", "replay a CSV, pcap or pcapng `FILE`, gzipped or not; - is standard input")
	flags.IntVar(&f.flows, "flows", 4, "without a trace: the number of TCP flows")
	flags.StringVar(&f.rtt, "rtt", "20ms", "without a trace: their round trip `TIME`")
	flags.StringVar(&f.duration, "duration", "30s", "without a trace: the `TIME` to simulate")
	flags.StringVar(&f.tcp, "tcp", string(tcpmodel.CUBIC), "without a trace: cubic or reno")
	flags.BoolVar(&f.ecn, "ecn", false, "without a trace: the flows use ECN")
	flags.Uint64Var(&f.seed, "seed", 1, "the same `N` gives the same result")
	flags.StringVar(&f.fates, "fates", "", "write each arrival's fate to a CSV `FILE`")
	flags.StringVar(&f.report, "report", "", "write charts to one HTML `FILE`")
	flags.BoolVar(&f.json, "json", false, "print the summary as JSON")
	complete(cmd, "qdisc", qdisc.Names)
	return cmd
}

func (f *simFlags) run(cmd *cobra.Command) error {
	contenders, err := f.contenders(cmd)
	if err != nil {
		return err
	}
	page, err := createOutput(f.report, f.trace, f.fates)
	if err != nil {
		return err
	}
	defer page.discard()

	simulate := f.generate
	if f.trace != "" {
		simulate = f.replay
	}
	status := slowProgress{progress: progress{cmd: cmd}, due: time.Now().Add(time.Second)}
	setting, results, err := simulate(cmd.Context(), contenders, status.share)
	status.done()
	printWarnings(cmd, f.warnings)
	if err != nil {
		return err
	}
	if err := page.save(func(w *os.File) error { return sim.Report(setting, results).Write(w) }); err != nil {
		return err
	}
	if !f.json {
		return printResult(cmd, setting+"\n\n"+sim.Table(results).String())
	}
	summaries := make([]sim.Summary, len(results))
	for i := range results {
		summaries[i] = results[i].Summary()
	}
	return printJSON(cmd, summaries)
}

func (f *simFlags) generate(ctx context.Context, contenders []sim.Contender, progress func(float64)) (string, []sim.Result, error) {
	load, err := f.load()
	if err != nil {
		return "", nil, err
	}
	results := make([]sim.Result, len(contenders))
	err = f.withFates(func(fates io.Writer) (err error) {
		for i := 0; i < len(contenders) && err == nil; i++ {
			results[i], err = sim.Generate(ctx, load, contenders[i], sim.Seed(f.seed), fates, func(share float64) {
				progress((float64(i) + share) / float64(len(contenders)))
			})
		}
		return err
	})
	return fmt.Sprintf("%v for %v, at %s", load, load.Duration, describeRate(contenders)), results, err
}

func (f *simFlags) replay(ctx context.Context, contenders []sim.Contender, progress func(float64)) (string, []sim.Result, error) {
	file := os.Stdin
	name := "standard input"
	if f.trace != "-" {
		var err error
		file, err = os.Open(f.trace)
		if err != nil {
			return "", nil, err
		}
		defer func() { _ = file.Close() }()
		name = f.trace
	}
	arrivals, err := trace.NewReader(name, file)
	if err != nil {
		return "", nil, err
	}
	var results []sim.Result
	err = f.withFates(func(fates io.Writer) (err error) {
		results, err = sim.Replay(ctx, arrivals, contenders, sim.Seed(f.seed), fates, func() { progress(shareRead(file)) })
		return err
	})
	if err == nil {
		f.warnings = arrivals.Warnings()
	}
	return "A trace replayed at " + describeRate(contenders), results, err
}

// withFates runs a simulation with the fates file, or with nil if none is wanted.
func (f *simFlags) withFates(simulate func(io.Writer) error) error {
	fates, err := createOutput(f.fates, f.trace)
	switch {
	case err != nil:
		return err
	case fates == nil:
		return simulate(nil)
	}
	defer fates.discard()
	return fates.save(func(w *os.File) error { return simulate(w) })
}

// shareRead returns how far file has been read, or 0 for a pipe.
func shareRead(file *os.File) float64 {
	at, seekErr := file.Seek(0, io.SeekCurrent)
	info, statErr := file.Stat()
	if seekErr != nil || statErr != nil || info.Size() == 0 {
		return 0
	}
	return float64(at) / float64(info.Size())
}
