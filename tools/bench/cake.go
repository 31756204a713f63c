package main

import (
	"fmt"
	"time"

	"aqmd/internal/lab"
	"aqmd/internal/render/table"
	"aqmd/units"
)

// compareCake runs the kernel's cake and aqmd's through one closed-loop test.
// The kernel needs sch_cake and sch_netem.
func compareCake() (table.Table, error) {
	t := table.Table{{"20 Mbit/s, 20 ms, 4 CUBIC flows", "goodput", "added ping, median", "p99"}}
	for _, c := range []contender{kernel("kernel", "tc qdisc add dev wan root cake bandwidth RATE nat dual-srchost"), daemon(*binary)} {
		row, err := measureLatency(c)
		if err != nil {
			return nil, err
		}
		t.Add(append([]string{c.name}, row...)...)
	}
	return t, nil
}

func measureLatency(c contender) (row []string, err error) {
	const (
		warmUp   = 5 * time.Second  // lets the flows leave slow start
		measured = 20 * time.Second // gives some 2000 pings, so that 20 lie beyond the p99
	)
	err = c.on(20*units.Mbit, func(n *lab.Network, _ process) error {
		if err := shell(n.Modem, "tc qdisc add dev line root netem delay 10ms", "tc qdisc add dev uplink root netem delay 10ms"); err != nil {
			return err
		}
		// An interval that is no multiple of a packet's time meets every phase of the link.
		pinger, err := n.Client.StartPing(lab.Server4, 10037*time.Microsecond)
		if err != nil {
			return err
		}
		time.Sleep(2 * time.Second)
		idle := pinger.Pings().Percentile(0.5)
		load, err := n.StartLoad(lab.Flows{Count: 4})
		if err != nil {
			return err
		}
		defer load.Stop()
		time.Sleep(warmUp)
		start := time.Now()
		meter := load.Meter()
		time.Sleep(measured)
		goodput := meter()
		pings := pinger.Stop(time.Second).Between(start, time.Now())
		row = []string{fmt.Sprintf("%.2f Mbit/s", goodput.Mbps()), units.Delay(pings.Percentile(0.5) - idle), units.Delay(pings.Percentile(0.99) - idle)}
		return nil
	})
	return row, err
}
