package main

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"time"

	"aqmd/internal/lab"
	"aqmd/internal/render/table"
	"aqmd/packet"
	"aqmd/units"
)

// markedRate is the rate at which the cost has marks.
const markedRate = 100 * units.Mbit

// costRate is what both directions are shaped to while the cost is counted.
var costRate = markedRate

// costLoad is a download whose cost is counted.
type costLoad struct {
	name string
	// udpShare is the UDP payload's share of the rate, or 0 for TCP.
	udpShare float64
	// mostOfCake is the mark for aqmd's cost, as a multiple of the kernel's.
	mostOfCake float64
}

var costLoads = []costLoad{
	{"four CUBIC flows", 0, 2.7},
	{"UDP at 80% of the rate", 0.8, 2},
	{"UDP that fills the line", 1, 2.5},
}

// start keeps the ends' work the same whatever the shaper, since a router runs neither end. Otherwise a shaper
// that joins packets, or sends them in bursts, would get credit for all the wake-ups and acknowledgements that it saves them.
func (l costLoad) start(n *lab.Network) (stop func(), err error) {
	// The router cuts joined packets apart itself, as it must for Wi-Fi, and the server sends no more than two at once.
	if err := errors.Join(shell(n.Router, "ethtool -K lan1 tso off gso off"), shell(n.Server, "ip link set "+lab.Port+" gso_max_segs 2")); err != nil {
		return nil, err
	}
	if l.udpShare != 0 {
		const payload = 1350
		return n.StartStream(costRate.Scale(l.udpShare), payload)
	}
	load, err := n.StartLoad(lab.Flows{Count: 4, Direction: packet.Download, WakeAfter: 64 * units.KiB})
	if err != nil {
		return nil, err
	}
	return load.Stop, nil
}

// cost is the percentage of the time for which the machine is busy, and what reaches the receiver meanwhile.
type cost struct {
	busy    float64
	carried units.Rate
}

// compareCost finds what a shaper adds to the whole machine's busy time. The kernel needs
// sch_cake. Only an emulator that counts instructions gives figures that are free of noise.
func compareCost(wanted *regexp.Regexp) (t table.Table, missed error) {
	t = table.Table{{fmt.Sprint("% of the CPU at ", costRate), "no shaper", "kernel cake", "aqmd", "aqmd/cake", "aqmd carries"}}
	for _, load := range costLoads {
		if !wanted.MatchString(load.name) {
			continue
		}
		own, err := load.measure(daemon(*binary))
		if err != nil {
			return nil, err
		}
		if *noPeers {
			t.Add(load.name, "-", "-", fmt.Sprintf("%.1f", own.busy), "-", own.carried.String())
			continue
		}
		none, noneErr := load.measure(noShaper)
		cake, cakeErr := load.measure(kernelCake)
		if err := errors.Join(noneErr, cakeErr); err != nil {
			return nil, err
		}
		cakeAdds, ownAdds := cake.busy-none.busy, own.busy-none.busy
		ratio := ownAdds / cakeAdds
		t.Add(load.name, fmt.Sprintf("%.1f", none.busy), fmt.Sprintf("%+.1f", cakeAdds), fmt.Sprintf("%+.1f", ownAdds), fmt.Sprintf("%.2f", ratio), own.carried.String())
		if costRate == markedRate && !(cakeAdds > 0 && ratio <= load.mostOfCake) {
			missed = errors.Join(missed, fmt.Errorf("with %s aqmd costs %.2f times the kernel's cake, and its mark is %v", load.name, ratio, load.mostOfCake))
		}
	}
	return t, missed
}

func (l costLoad) measure(c contender) (counted cost, err error) {
	const (
		warmUp       = time.Second
		measured     = 2 * time.Second // any longer, and the kernel's cake slows the flood down
		leastCarried = 0.75            // of the rate; the lightest load is 0.8
	)
	err = c.on(costRate, func(n *lab.Network, _ process) error {
		line := costRate
		if c.shapes {
			line = costRate.Scale(lineMargin)
		}
		if err := handOverSingly(n, line); err != nil {
			return err
		}
		stop, err := l.start(n)
		if err != nil {
			return err
		}
		defer stop()
		time.Sleep(warmUp)
		before, beforeErr := readUptime()
		carried, carriedErr := n.Client.Carried(lab.Port, measured)
		after, afterErr := readUptime()
		counted.carried = carried
		counted.busy = 100 * (1 - (after.idle-before.idle).Seconds()/(after.total-before.total).Seconds())
		if carriedErr == nil && carried < costRate.Scale(leastCarried) {
			return fmt.Errorf("%s, %s: the line carried only %v during the count", l.name, c.name, carried)
		}
		return errors.Join(beforeErr, carriedErr, afterErr)
	})
	return counted, err
}

// uptime is how long the machine has run, and for how much of that its first CPU was idle.
type uptime struct{ total, idle time.Duration }

// uptimePattern reads /proc/timer_list, which has nanoseconds where /proc/uptime has hundredths of a second.
var uptimePattern = regexp.MustCompile(`(?s)now at (\d+) nsecs.*?\.idle_sleeptime *: (\d+) nsecs`)

func readUptime() (uptime, error) {
	text, err := os.ReadFile("/proc/timer_list")
	if err != nil {
		return uptime{}, err
	}
	found := uptimePattern.FindSubmatch(text)
	if found == nil {
		return uptime{}, errors.New("/proc/timer_list has no idle time")
	}
	total, totalErr := strconv.ParseInt(string(found[1]), 10, 64)
	idle, idleErr := strconv.ParseInt(string(found[2]), 10, 64)
	return uptime{total: time.Duration(total), idle: time.Duration(idle)}, errors.Join(totalErr, idleErr)
}
