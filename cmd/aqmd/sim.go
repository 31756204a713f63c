//go:build !router

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"aqmd/internal/sim"
	"aqmd/internal/sim/experiment"
	"aqmd/internal/sim/trace"
	"aqmd/internal/sim/workload"
	"aqmd/qdisc"
)

type simFlags struct {
	qdiscs, mix []string
	// These may each be given several times, or as a list, for a sweep.
	rates, rtts, flows, tcp, seeds []string
	runs                           int

	overhead, burst             string
	scenario, trace             string
	duration, warmup, step      string
	fates, packets, report, out string
	ecn, callsFirst, json       bool
	// warnings is printed once the run has ended.
	warnings []string
}

func newSimCommand() *cobra.Command {
	var f simFlags
	cmd := &cobra.Command{
		Use:   "sim",
		Short: "Try disciplines in virtual time, without root",
		Long: "Run the daemon's own queue and shaper code in virtual time, on modelled flows or on a trace.\n" +
			"To sweep, repeat --rate, --flows, --rtt, --tcp or --seed, or give it a list. In the words\n" +
			"of --qdisc and --flow, put a list in braces.\n\n" +
			"The scenarios are " + strings.Join(experiment.ScenarioNames(), ", ") + ".",
		Example: "  aqmd sim --qdisc red --qdisc ared --qdisc codel --qdisc pie --report compare.html\n" +
			"  aqmd sim --qdisc \"codel target {2ms,5ms,20ms}\" --flows 2,8,32 --runs 5 --out results\n" +
			"  aqmd sim --qdisc codel --qdisc fq_codel --flow \"cubic count 4\" --flow call --flow \"udp rate 25%\"\n" +
			"  aqmd sim --scenario rtt-fairness\n" +
			"  aqmd sim --qdisc codel --rate 10mbit --trace capture.pcap --packets packets.csv",
		Args: noArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringArrayVar(&f.qdiscs, "qdisc", nil, "a discipline, in tc's `WORDS`; repeat it to compare several")
	flags.StringArrayVar(&f.rates, "rate", nil, "the link's `RATE`, or file:PATH (without a trace, "+simDefaultRate.Word()+" by default)")
	flags.StringVar(&f.overhead, "overhead", "", "the line's framing, in cake's `WORDS`")
	flags.StringVar(&f.burst, "burst", "", "the `SIZE` that an idle link saves up, as HTB's burst (default 0)")
	flags.StringVar(&f.trace, "trace", "", "replay a CSV, pcap or pcapng `FILE`, gzipped or not; - is standard input")
	flags.StringArrayVar(&f.flows, "flows", nil, "the `NUMBER` of plain TCP flows (default 4, unless there are others)")
	flags.StringArrayVar(&f.tcp, "tcp", nil, "their `ALGORITHM`: cubic (the default), reno, scalable or ledbat")
	flags.StringArrayVar(&f.mix, "flow", nil, "other flows, in `WORDS` such as \"reno count 2 rtt 80ms start 10s\", \"udp rate 5mbit\", light or call")
	flags.StringVar(&f.scenario, "scenario", "", "the flows and the line of a test of RFC 7928, by `NAME`")
	flags.StringArrayVar(&f.rtts, "rtt", nil, "the flows' round trip `TIME` (default 20ms)")
	flags.BoolVar(&f.ecn, "ecn", false, "the TCP flows use ECN; red, codel and pie also need their word ecn")
	flags.BoolVar(&f.callsFirst, "calls-first", false, "serve calls before the discipline, as the daemon does by default")
	flags.StringVar(&f.duration, "duration", "", "the `TIME` to simulate (default 30s)")
	flags.StringVar(&f.warmup, "warmup", "", "the `TIME` at the start that is measured apart (default 5s or more; 0 for a trace)")
	flags.StringArrayVar(&f.seeds, "seed", nil, "the same `N` gives the same result (default 1)")
	flags.IntVar(&f.runs, "runs", 1, "repeat with `N` seeds in a row, for confidence intervals")
	flags.StringVar(&f.report, "report", "", "write the tables and charts to one HTML `FILE`")
	flags.StringVar(&f.out, "out", "", "write the figures as CSV and the charts as SVG to a `FOLDER`")
	flags.StringVar(&f.step, "step", "", "the `TIME` between the rows of a series over time")
	flags.StringVar(&f.packets, "packets", "", "write each packet's arrival, flow and fate to a CSV `FILE`")
	flags.StringVar(&f.fates, "fates", "", "write only each packet's fate to a CSV `FILE`")
	flags.BoolVar(&f.json, "json", false, "print the summary of each run as JSON")
	for _, name := range []string{"overhead", "burst", "trace", "scenario", "duration", "warmup", "step"} {
		flag := flags.Lookup(name)
		flag.Value = &lastOnly{Value: flag.Value, name: name, warn: f.warn}
	}
	complete(cmd, "qdisc", qdisc.Names)
	complete(cmd, "flow", workload.Kinds)
	complete(cmd, "scenario", experiment.ScenarioNames)
	return cmd
}

func (f *simFlags) run(cmd *cobra.Command) error {
	e, err := f.experiment(cmd)
	if err != nil {
		return err
	}
	page, errPage := createOutput(f.report, f.trace, f.fates, f.packets)
	defer page.discard()
	fates, errFates := createOutput(f.fates, f.trace, f.packets)
	defer fates.discard()
	packets, errPackets := createOutput(f.packets, f.trace)
	defer packets.discard()
	if err := cmp.Or(errPage, errFates, errPackets, f.makeFolder(e)); err != nil {
		return err
	}

	status := slowProgress{progress: progress{cmd: cmd}, due: time.Now().Add(time.Second)}
	results, err := f.simulate(cmd.Context(), e, sim.Logs{Fates: fates.writer(), Packets: packets.writer()}, status.share)
	status.done()
	printWarnings(cmd, f.warnings)
	if err != nil {
		return err
	}
	printWarnings(cmd, results.Warnings())
	writeReport := func(w *os.File) error { return results.Report().Write(w) }
	if err := errors.Join(fates.commit(), packets.commit(), page.save(writeReport), f.fillFolder(results)); err != nil {
		return err
	}
	if f.json {
		return printJSON(cmd, results.Summaries())
	}
	return printResult(cmd, results.String())
}

func (f *simFlags) simulate(ctx context.Context, e *experiment.Experiment, logs sim.Logs, progress func(float64)) (*experiment.Results, error) {
	if f.trace == "" {
		return e.Generate(ctx, logs, progress)
	}
	file := os.Stdin
	name := "standard input"
	if f.trace != "-" {
		var err error
		file, err = os.Open(f.trace)
		if err != nil {
			return nil, err
		}
		defer func() { _ = file.Close() }()
		name = f.trace
	}
	arrivals, err := trace.NewReader(name, file)
	if err != nil {
		return nil, err
	}
	results, err := e.Replay(ctx, arrivals, logs, func() { progress(shareRead(file)) })
	if err == nil {
		for _, warning := range arrivals.Warnings() {
			f.warn(warning)
		}
	}
	return results, err
}

// makeFolder comes before the run, so that a long one does not end without a place for its results.
func (f *simFlags) makeFolder(e *experiment.Experiment) error {
	if f.out == "" {
		return nil
	}
	if !e.KeepsSeries() {
		f.warn("the sweep is too large for series.csv")
	}
	if err := os.MkdirAll(f.out, 0o777); err != nil {
		return fmt.Errorf("--out: %w", err)
	}
	trial, err := createOutput(filepath.Join(f.out, "summary.csv"), f.trace, f.report, f.fates, f.packets)
	trial.discard()
	return err
}

func (f *simFlags) fillFolder(results *experiment.Results) error {
	if f.out == "" {
		return nil
	}
	files, err := results.Files()
	for i := 0; i < len(files) && err == nil; i++ {
		err = f.saveInFolder(files[i])
	}
	return err
}

func (f *simFlags) saveInFolder(file experiment.File) error {
	out, err := createOutput(filepath.Join(f.out, file.Name), f.trace, f.report, f.fates, f.packets)
	if err != nil {
		return err
	}
	defer out.discard()
	return out.save(func(w *os.File) error {
		_, err := w.Write(file.Contents)
		return err
	})
}

// writer returns nil if there is no file.
func (f *outputFile) writer() io.Writer {
	if f == nil {
		return nil
	}
	return f.File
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
