package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"aqmd/internal/config"
	"aqmd/internal/sim"
	"aqmd/internal/suggest"
	"aqmd/internal/tcpmodel"
	"aqmd/internal/trace"
	"aqmd/internal/units"
	"aqmd/qdisc"
)

const (
	simDefaultRate = "20mbit"
	simMaxQdiscs   = 16
	simMaxFlows    = 10_000
	simMaxRTT      = 10 * time.Second
	simMaxDuration = 24 * time.Hour
)

type simFlags struct {
	qdiscs               []string
	rate, overhead       string
	trace, fates, report string
	rtt, duration, tcp   string
	flows                int
	seed                 uint64
	ecn, json            bool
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

func (f *simFlags) contenders(cmd *cobra.Command) ([]sim.Contender, error) {
	switch {
	case len(f.qdiscs) == 0:
		return nil, errors.New("give a discipline, as in --qdisc codel (valid: " + strings.Join(qdisc.Names(), ", ") + ")")
	case len(f.qdiscs) > simMaxQdiscs:
		return nil, fmt.Errorf("--qdisc is given %d times, and the limit is %d", len(f.qdiscs), simMaxQdiscs)
	case f.fates != "" && len(f.qdiscs) > 1:
		return nil, errors.New("--fates takes one --qdisc at a time")
	}
	for _, name := range []string{"flows", "rtt", "duration", "tcp", "ecn"} {
		if f.trace != "" && cmd.Flags().Changed(name) {
			return nil, fmt.Errorf("--%s is for simulated flows, and does not apply to --trace", name)
		}
	}
	var contenders []sim.Contender
	for _, words := range f.qdiscs {
		link, warnings, err := f.link(words, f.rate)
		if err == nil && !link.Shaped() && f.trace == "" {
			link, warnings, err = f.link(words, simDefaultRate)
		}
		if err != nil {
			return nil, err
		}
		if !link.Shaped() {
			return nil, errors.New("give the link's rate, as in --rate 20mbit")
		}
		if link.Auto != nil {
			return nil, errors.New("--rate: an automatic rate needs a real line; give a fixed one, or a file")
		}
		if f.trace == "" && !link.Rate.Paced() {
			return nil, errors.New("simulated flows would never fill an unlimited link: give a rate such as 20mbit, or a trace")
		}
		printWarnings(cmd, warnings)
		contenders = append(contenders, sim.Contender{Label: strings.Join(strings.Fields(words), " "), Settings: link.Link(sim.MTU)})
	}
	return contenders, nil
}

func (f *simFlags) link(words, rate string) (config.Direction, []string, error) {
	settings := []config.Setting{config.Flag("qdisc", "upload.qdisc", words)}
	if rate != "" {
		settings = append(settings, config.Flag("rate", "upload.rate", rate))
	}
	if f.overhead != "" {
		settings = append(settings, config.Flag("overhead", "overhead", f.overhead))
	}
	return config.ResolveLink(settings)
}

func describeRate(contenders []sim.Contender) string {
	for _, c := range contenders {
		if c.Schedule != nil {
			return "a rate that follows a file"
		}
		if c.Rate != contenders[0].Rate {
			return "each discipline's own rate"
		}
	}
	return contenders[0].Rate.String()
}

func (f *simFlags) load() (load sim.Load, err error) {
	load = sim.Load{Flows: f.flows, Algorithm: tcpmodel.Algorithm(strings.ToLower(f.tcp)), ECN: f.ecn}
	if load.Algorithm != tcpmodel.CUBIC && load.Algorithm != tcpmodel.Reno {
		return load, fmt.Errorf("--tcp: %w", suggest.Unknown("algorithm", f.tcp, []string{string(tcpmodel.CUBIC), string(tcpmodel.Reno)}))
	}
	if f.flows < 1 || f.flows > simMaxFlows {
		return load, fmt.Errorf("--flows: %d is outside 1 to %d", f.flows, simMaxFlows)
	}
	if load.RTT, err = durationFlag("rtt", f.rtt, 0, simMaxRTT); err != nil {
		return load, err
	}
	load.Duration, err = durationFlag("duration", f.duration, time.Millisecond, simMaxDuration)
	return load, err
}

func durationFlag(name, text string, shortest, longest time.Duration) (time.Duration, error) {
	d, err := units.ParseDuration(text)
	if err != nil {
		return 0, fmt.Errorf("--%s: %w", name, err)
	}
	if d < shortest || d > longest {
		return 0, fmt.Errorf("--%s: %v is outside %v to %v", name, d, shortest, longest)
	}
	return d, nil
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
	file, name := os.Stdin, "standard input"
	if f.trace != "-" {
		var err error
		if file, err = os.Open(f.trace); err != nil {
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
