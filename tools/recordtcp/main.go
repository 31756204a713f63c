// Command recordtcp fills Linux's own disciplines with Linux's own TCP, and prints the delay and the goodput
// of each case as CSV. The simulator's tests are held against that. It runs in scripts/guest, by "make record-tcp".
package main

import (
	"encoding/csv"
	"errors"
	"flag"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"aqmd/internal/lab"
	"aqmd/units"
)

// Each case runs for warmup, and is then measured for measured.
const (
	warmup   = 5 * time.Second
	measured = 25 * time.Second
)

func main() {
	part := flag.Int("part", 0, "which of the parts to record, from 0")
	parts := flag.Int("parts", 1, "into how many parts to cut the cases, so that several guests can share them")
	flag.Parse()
	if err := run(*part, *parts); err != nil {
		fmt.Fprintln(os.Stderr, "recordtcp:", err)
		os.Exit(1)
	}
}

func run(part, parts int) error {
	out := csv.NewWriter(os.Stdout)
	for i, c := range cases() {
		if i%parts != part {
			continue
		}
		f, err := record(c)
		if err != nil {
			return fmt.Errorf("%+v: %w", c, err)
		}
		err = out.WriteAll([][]string{{
			c.qdisc, c.rate.Word(), c.rtt.String(), strconv.Itoa(c.flows), c.tcp, strconv.FormatBool(c.ecn),
			f.median.Round(time.Microsecond).String(), f.p99.Round(time.Microsecond).String(), f.goodput.Word(),
			strconv.FormatFloat(f.dropped, 'f', 5, 64),
		}})
		if err != nil {
			return err
		}
	}
	return nil
}

// figures is what a case did after its warm-up.
type figures struct {
	median, p99 time.Duration
	goodput     units.Rate
	// dropped is a share of the packets.
	dropped float64
}

func record(c testCase) (figures, error) {
	n, err := lab.NewNetwork(lab.Ethernet)
	if err != nil {
		return figures{}, err
	}
	defer n.Close()
	if err := configure(n, c); err != nil {
		return figures{}, err
	}
	load, err := startFlows(n, c.flows, c.tcp)
	defer load.stop()
	if err != nil {
		return figures{}, err
	}
	time.Sleep(warmup)

	start := time.Now()
	before, errBefore := load.delivered()
	delays, dropped, errWatch := watchQueue(n.Router, measured)
	after, errAfter := load.delivered()
	f := figures{dropped: dropped, goodput: units.RateOf(after-before, time.Since(start))}
	f.median = units.Percentile(delays, 0.5)
	f.p99 = units.Percentile(delays, 0.99)
	return f, errors.Join(errBefore, errWatch, errAfter)
}

// configure puts the discipline on the router's WAN, and the whole round trip on the way of the acknowledgements.
func configure(n *lab.Network, c testCase) error {
	var failures []error
	run := func(h *lab.Host, command string) {
		words := strings.Fields(command)
		_, err := h.Run(words[0], words[1:]...)
		failures = append(failures, err)
	}
	// The queue must see single packets, as it does behind a cable.
	run(n.Client.Host, "ethtool -K "+lab.Port+" tso off gso off")
	// The overhead has the kernel count a packet's IP length, as the simulator does.
	run(n.Router, "tc qdisc add dev "+lab.WAN+" root handle 1: stab overhead -14 htb default 1")
	run(n.Router, "tc class add dev "+lab.WAN+" parent 1: classid 1:1 htb quantum 1500 rate "+c.rate.Word())
	run(n.Router, "tc qdisc add dev "+lab.WAN+" parent 1:1 "+strings.TrimSuffix(c.qdisc, " adaptive"))
	if strings.HasSuffix(c.qdisc, " adaptive") {
		failures = append(failures, makeAdaptive(n.Router, c.rate))
	}
	run(n.Server, "tc qdisc add dev "+lab.Port+" root netem limit 100000 delay "+c.rtt.String())
	if c.ecn {
		failures = append(failures, n.Client.Sysctl("net/ipv4/tcp_ecn=1"))
	}
	return errors.Join(failures...)
}
