// Command bench measures aqmd beside its peers, in network namespaces.
// They take turns within one run, since only such ratios hold on a noisy machine.
package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"aqmd/internal/lab"
	"aqmd/internal/render/table"
	"aqmd/units"
)

var (
	binary       = flag.String("aqmd", "bin/aqmd", "the binary to measure")
	baseline     = flag.String("baseline", "", "another aqmd binary, to measure beside it")
	relayCommand = flag.String("relay", "", "the command of another bare relay, for the interface \""+lab.WAN+"\"")
	rounds       = flag.Int("rounds", 3, "how many turns each contender takes")
	noPeers      = flag.Bool("no-peers", false, "leave out the kernel and the relay, to hold aqmd against a baseline quickly")
	only         = flag.String("only", "", "run the scenarios that match this regular expression")
)

func main() {
	flag.Func("rate", "the rate of the cost comparison (default 100mbit)", func(word string) (err error) {
		costRate, err = units.ParseRate(word)
		return err
	})
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() error {
	wanted, err := regexp.Compile(*only)
	if err != nil {
		return err
	}
	var figures table.Table
	switch flag.Arg(0) {
	case "relay":
		return runRelay()
	case "cake":
		figures, err = compareCake(wanted)
	case "cost":
		figures, err = compareCost(wanted)
	case "":
		figures, err = compareSpeed(wanted)
	default:
		return fmt.Errorf("unknown comparison %q: give none, cake or cost", flag.Arg(0))
	}
	err = errors.Join(err, falseAlarm)
	if figures != nil {
		_, failure := os.Stdout.WriteString(figures.String())
		err = errors.Join(err, failure)
	}
	return err
}

func speedContenders() ([]contender, error) {
	self, err := os.Executable()
	floor := []string{self, "relay"}
	if *relayCommand != "" {
		floor = strings.Fields(*relayCommand)
	}
	everyPacket := daemon(*binary, "--no-shortcut")
	everyPacket.name = "no shortcut"
	realtime := daemon(*binary, "--realtime")
	realtime.name = "realtime"
	realtime.onlyPaced = true
	all := []contender{noShaper, kernelHTB, relay(floor), daemon(*binary), everyPacket, realtime}
	if *noPeers {
		all = []contender{daemon(*binary)}
	}
	if *baseline != "" {
		other := daemon(*baseline)
		other.name = "baseline"
		all = append(all, other)
	}
	return all, err
}

func compareSpeed(wanted *regexp.Regexp) (table.Table, error) {
	contenders, err := speedContenders()
	if err != nil {
		return nil, err
	}
	stop, err := lab.KeepAwake()
	defer stop()
	if err != nil {
		return nil, err
	}
	defer reportStolen()()
	measured := results{samples: map[series][]float64{}}
	for _, s := range slices.DeleteFunc(scenarios, func(s scenario) bool { return !wanted.MatchString(s.name) }) {
		fmt.Fprintln(os.Stderr, "Measuring:", s.name)
		for _, c := range slices.Repeat(contenders, *rounds) {
			if paced := s.rate != outOfReach; paced && !c.shapes || !paced && c.onlyPaced {
				continue
			}
			if err := c.on(s.rate, func(n *lab.Network, p process) error {
				readings, err := s.measure(n, p, s.rate)
				for _, r := range readings {
					measured.add(s.name+": "+r.name, c.name, r.value)
				}
				return err
			}); err != nil {
				return nil, fmt.Errorf("%s, %s: %w", s.name, c.name, err)
			}
		}
	}
	return tabulate(measured, contenders), checkMarks(measured)
}

// series names one contender's readings of one figure.
type series struct{ figure, contender string }

// results is all the readings of a run.
type results struct {
	// figures is in the order of measuring.
	figures []string
	samples map[series][]float64
}

func (r *results) add(figure, contender string, value float64) {
	if !slices.Contains(r.figures, figure) {
		r.figures = append(r.figures, figure)
	}
	key := series{figure: figure, contender: contender}
	r.samples[key] = append(r.samples[key], value)
}

// median returns 0 for a figure that was not measured.
func (r *results) median(figure, contender string) float64 {
	return units.Percentile(r.samples[series{figure: figure, contender: contender}], 0.5)
}

// reportStolen returns a function that says how noisy the machine has been since.
func reportStolen() func() {
	before, _ := lab.ReadCPUTimes() // a failure reads as no noise
	return func() {
		after, _ := lab.ReadCPUTimes()
		share := (after.Stolen - before.Stolen).Seconds() / (after.All - before.All).Seconds()
		fmt.Fprintf(os.Stderr, "A hypervisor took %.1f%% of the CPUs' time.\n", 100*share)
	}
}

func tabulate(r results, contenders []contender) table.Table {
	peers := []string{"relay", "HTB"}
	if *baseline != "" {
		peers = append(peers, "baseline")
	}
	heading := []string{fmt.Sprint("medians of ", *rounds)}
	for _, c := range contenders {
		heading = append(heading, c.name)
	}
	for _, peer := range peers {
		heading = append(heading, "aqmd/"+peer)
	}
	t := table.Table{heading}
	for _, figure := range r.figures {
		row := []string{figure}
		for _, c := range contenders {
			row = append(row, cell("%.4g", r.median(figure, c.name)))
		}
		for _, peer := range peers {
			row = append(row, cell("%.2f", r.median(figure, "aqmd")/cmp.Or(r.median(figure, peer), -1)))
		}
		t.Add(row...)
	}
	return t
}

func cell(format string, value float64) string {
	if value <= 0 {
		return "-"
	}
	return fmt.Sprintf(format, value)
}
