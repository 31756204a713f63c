// Command bench measures aqmd beside its peers, in network namespaces.
// They take turns within one run, since only such ratios hold on a noisy machine.
package main

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"time"

	"aqmd/internal/lab"
	"aqmd/internal/table"
	"aqmd/internal/units"
)

var (
	binary       = flag.String("aqmd", "bin/aqmd", "the binary to measure")
	baseline     = flag.String("baseline", "", "another aqmd binary, to measure beside it")
	relayCommand = flag.String("relay", "", "the command of another bare relay, for the interface \""+lab.WAN+"\"")
	rounds       = flag.Int("rounds", 3, "how many turns each contender takes")
	only         = flag.String("only", "", "run the scenarios that match this regular expression")
)

func main() {
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() error {
	var results table.Table
	var err error
	switch flag.Arg(0) {
	case "relay":
		return runRelay()
	case "cake":
		results, err = compareCake()
	case "":
		results, err = compareSpeed()
	default:
		return fmt.Errorf("unknown comparison %q: give none, or cake", flag.Arg(0))
	}
	if err == nil {
		_, err = os.Stdout.WriteString(results.String())
	}
	return err
}

func speedContenders() ([]contender, error) {
	self, err := os.Executable()
	floor := []string{self, "relay"}
	if *relayCommand != "" {
		floor = strings.Fields(*relayCommand)
	}
	all := []contender{
		kernel("no shaper"),
		kernel("HTB", "tc qdisc add dev wan root handle 1: htb default 1", "tc class add dev wan parent 1: classid 1:1 htb rate RATE quantum 1514",
			"tc qdisc add dev wan parent 1:1 pfifo limit 100"),
		relay(floor),
		daemon(*binary),
	}
	if *baseline != "" {
		other := daemon(*baseline)
		other.name = "baseline"
		all = append(all, other)
	}
	return all, err
}

func compareSpeed() (table.Table, error) {
	wanted, err := regexp.Compile(*only)
	if err != nil {
		return nil, err
	}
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
	var figures []string
	samples := map[[2]string][]float64{} // by figure and contender
	for _, s := range slices.DeleteFunc(scenarios, func(s scenario) bool { return !wanted.MatchString(s.name) }) {
		fmt.Fprintln(os.Stderr, "Measuring:", s.name)
		for _, c := range slices.Repeat(contenders, *rounds) {
			if !c.shapes && s.rate != outOfReach {
				continue
			}
			if err := c.on(s.rate, func(n *lab.Network, p process) error {
				readings, err := s.measure(n, p, s.rate)
				for _, r := range readings {
					key := [2]string{s.name + ": " + r.name, c.name}
					if samples[key] = append(samples[key], r.value); !slices.Contains(figures, key[0]) {
						figures = append(figures, key[0])
					}
				}
				return err
			}); err != nil {
				return nil, fmt.Errorf("%s, %s: %w", s.name, c.name, err)
			}
		}
	}
	return tabulate(figures, contenders, samples), nil
}

// reportStolen returns a function that says how noisy the machine has been since.
func reportStolen() func() {
	start := time.Now()
	before, _ := lab.Stolen() // a failure reads as no noise
	return func() {
		after, _ := lab.Stolen()
		fmt.Fprintf(os.Stderr, "A hypervisor took %.1f%% of the CPUs' time.\n", 100*(after-before).Seconds()/time.Since(start).Seconds()/float64(runtime.NumCPU()))
	}
}

func tabulate(figures []string, contenders []contender, samples map[[2]string][]float64) table.Table {
	t := table.Table{{fmt.Sprint("medians of ", *rounds)}}
	for _, c := range contenders {
		t[0] = append(t[0], c.name)
	}
	t[0] = append(t[0], "aqmd/relay", "aqmd/HTB")
	for _, figure := range figures {
		median := func(name string) float64 { return units.Percentile(samples[[2]string{figure, name}], 0.5) }
		row := []string{figure}
		for _, c := range contenders {
			row = append(row, cell("%.4g", median(c.name)))
		}
		for _, peer := range []string{"relay", "HTB"} {
			row = append(row, cell("%.2f", median("aqmd")/cmp.Or(median(peer), -1)))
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
