package main

import (
	"errors"
	"fmt"
	"regexp"
	"time"

	"aqmd/internal/lab"
	"aqmd/internal/render/table"
	"aqmd/packet"
	"aqmd/units"
)

// The marks for the ping that aqmd adds on a full line, beyond what the kernel's cake adds.
const (
	mostExtraMedian = 300 * time.Microsecond
	mostExtraP99    = 600 * time.Microsecond
)

// latency is what a full line does to a ping.
type latency struct {
	goodput units.Rate
	// median and p99 are what the load adds to the median on an idle line.
	median, p99 time.Duration
}

// compareCake runs the kernel's cake and aqmd's through closed-loop tests.
// The kernel needs sch_cake and sch_netem.
func compareCake(wanted *regexp.Regexp) (t table.Table, missed error) {
	t = table.Table{{"4 CUBIC flows, 20 ms", "shaper", "goodput", "added ping, median", "p99"}}
	for _, rate := range []units.Rate{20 * units.Mbit, 100 * units.Mbit} {
		for _, d := range packet.Directions {
			name := fmt.Sprintf("%v at %v", d, rate)
			if !wanted.MatchString(name) {
				continue
			}
			var both [2]latency
			for i, c := range []contender{kernelCake, daemon(*binary)} {
				l, err := measureLatency(c, d, rate)
				if err != nil {
					return nil, err
				}
				t.Add(name, c.name, fmt.Sprintf("%.2f Mbit/s", l.goodput.Mbps()), units.Delay(l.median), units.Delay(l.p99))
				both[i] = l
			}
			cake, own := both[0], both[1]
			if own.median > cake.median+mostExtraMedian || own.p99 > cake.p99+mostExtraP99 {
				missed = errors.Join(missed, fmt.Errorf("the %s adds more ping than the kernel's cake and %v, or %v at p99", name, mostExtraMedian, mostExtraP99))
			}
		}
	}
	return t, missed
}

func measureLatency(c contender, d packet.Direction, rate units.Rate) (l latency, err error) {
	const (
		warmUp   = 2 * time.Second // lets the flows leave slow start
		measured = 3 * time.Second // gives some 1000 pings, so that 10 lie beyond the p99
		// pingEvery is no multiple of a packet's time, so it meets every phase of the link.
		pingEvery = 3037 * time.Microsecond
	)
	err = c.on(rate, func(n *lab.Network, _ process) error {
		if err := shell(n.Server, "tc qdisc add dev eth0 root netem delay 20ms"); err != nil {
			return err
		}
		pinger, err := n.Client.StartPing(lab.Server4, pingEvery)
		if err != nil {
			return err
		}
		time.Sleep(time.Second)
		idle := pinger.Pings().Percentile(0.5)
		load, err := n.StartLoad(lab.Flows{Count: 4, Direction: d})
		if err != nil {
			return err
		}
		defer load.Stop()
		time.Sleep(warmUp)
		start := time.Now()
		meter := load.Meter()
		time.Sleep(measured)
		l.goodput = meter()
		end := time.Now()
		pings := pinger.Stop(100*time.Millisecond).Between(start, end)
		l.median, l.p99 = pings.Percentile(0.5)-idle, pings.Percentile(0.99)-idle
		return nil
	})
	return l, err
}
