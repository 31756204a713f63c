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

// The marks for the delay that aqmd adds on a full line, beyond what the kernel's cake adds.
const (
	mostExtraMedian = 300 * time.Microsecond
	mostExtraP99    = 600 * time.Microsecond
)

// delays is the median and the p99 of some packets' delays.
type delays struct{ median, p99 time.Duration }

// latency is what a full line does to light traffic.
type latency struct {
	goodput units.Rate
	// added is what the load adds to the median on an idle line.
	added delays
}

// lightTraffic is what the delay is measured by. Each call of its meter measures for the given time.
type lightTraffic struct {
	name string
	// span gives some 1000 packets, so that 10 lie beyond the p99.
	span  time.Duration
	start func(*lab.Network, packet.Direction) (meter func(time.Duration) delays, stop func(), err error)
}

var lightTraffics = []lightTraffic{{"ping", 3 * time.Second, startPing}, {"call", 6500 * time.Millisecond, startCall}}

func startPing(n *lab.Network, _ packet.Direction) (meter func(time.Duration) delays, stop func(), err error) {
	const (
		// pingEvery is no multiple of a packet's time, so it meets every phase of the link.
		pingEvery = 3037 * time.Microsecond
		// lastAnswer is how long the last ping may take.
		lastAnswer = 100 * time.Millisecond
	)
	pinger, err := n.Client.StartPing(lab.Server4, pingEvery)
	meter = func(span time.Duration) delays {
		start := time.Now()
		time.Sleep(span + lastAnswer)
		pings := pinger.Pings().Between(start, start.Add(span))
		return delays{pings.Percentile(0.5), pings.Percentile(0.99)}
	}
	return meter, func() { pinger.Stop(0) }, err
}

func startCall(n *lab.Network, d packet.Direction) (meter func(time.Duration) delays, stop func(), err error) {
	// Even its bursts fit in one flow's share of the slower line, so that the kernel's cake has no reason to hold it back.
	const rate = 1500 * units.Kbit
	call, err := n.StartCall(lab.CallPlan{Direction: d, Rate: rate, Stubborn: true})
	meter = func(span time.Duration) delays {
		quality := call.Meter()
		time.Sleep(span)
		q := quality()
		return delays{q.Median, q.P99}
	}
	return meter, func() { call.Stop() }, err
}

// compareCake runs the kernel's cake and aqmd's through closed-loop tests.
// The kernel needs sch_cake and sch_netem.
func compareCake(wanted *regexp.Regexp) (t table.Table, missed error) {
	t = table.Table{{"4 CUBIC flows, 20 ms", "shaper", "goodput", "added delay, median", "p99"}}
	for _, light := range lightTraffics {
		for _, rate := range []units.Rate{20 * units.Mbit, 100 * units.Mbit} {
			for _, d := range packet.Directions {
				name := fmt.Sprintf("%s, %v at %v", light.name, d, rate)
				if wanted.MatchString(name) {
					missed = errors.Join(missed, light.compare(&t, name, d, rate))
				}
			}
		}
	}
	return t, missed
}

// compare adds a row for each shaper.
func (light lightTraffic) compare(t *table.Table, name string, d packet.Direction, rate units.Rate) error {
	var added [2]delays
	for i, c := range []contender{kernelCake, daemon(*binary)} {
		l, err := light.measure(c, d, rate)
		if err != nil {
			return err
		}
		t.Add(name, c.name, fmt.Sprintf("%.2f Mbit/s", l.goodput.Mbps()), units.Delay(l.added.median), units.Delay(l.added.p99))
		added[i] = l.added
	}
	if cake, own := added[0], added[1]; own.median > cake.median+mostExtraMedian || own.p99 > cake.p99+mostExtraP99 {
		return fmt.Errorf("%s: aqmd adds more delay than the kernel's cake and %v, or %v at p99", name, mostExtraMedian, mostExtraP99)
	}
	return nil
}

func (light lightTraffic) measure(c contender, d packet.Direction, rate units.Rate) (l latency, err error) {
	const warmUp = 2 * time.Second // lets the flows leave slow start
	err = c.on(rate, func(n *lab.Network, _ process) error {
		if err := shell(n.Server, "tc qdisc add dev eth0 root netem delay 20ms"); err != nil {
			return err
		}
		meter, stop, err := light.start(n, d)
		if err != nil {
			return err
		}
		defer stop()
		idle := meter(time.Second).median
		load, err := n.StartLoad(lab.Flows{Count: 4, Direction: d})
		if err != nil {
			return err
		}
		defer load.Stop()
		time.Sleep(warmUp)
		goodput := load.Meter()
		loaded := meter(light.span)
		if idle == 0 || loaded.median == 0 {
			return fmt.Errorf("%s, %v at %v: no %s arrived", c.name, d, rate, light.name)
		}
		l = latency{goodput: goodput(), added: delays{loaded.median - idle, loaded.p99 - idle}}
		return nil
	})
	return l, err
}
