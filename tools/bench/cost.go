package main

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"time"

	"aqmd/internal/lab"
	"aqmd/internal/render/table"
	"aqmd/units"
)

// costRate is what both directions are shaped to while the cost is counted.
const costRate = 100 * units.Mbit

// costLoad is a download whose cost is counted.
type costLoad struct {
	name  string
	flags []string // of iperf3
	// mostOfCake is the mark for aqmd's cost, as a multiple of the kernel's, or 0 for none.
	mostOfCake float64
}

var costLoads = []costLoad{
	{"four CUBIC flows", fourCubicFlows, 3},
	{"UDP at 80 Mbit/s", []string{"-u", "-b", "80M", "-l", "1350"}, 2},
	{"UDP that fills the line", []string{"-u", "-b", "100M", "-l", "1350"}, 0},
}

// compareCost finds what a shaper adds to the whole machine's busy time. The kernel needs
// sch_cake. Only an emulator that counts instructions gives figures that are free of noise.
func compareCost(wanted *regexp.Regexp) (t table.Table, missed error) {
	t = table.Table{{"% of the CPU at 100 Mbit/s", "no shaper", "kernel cake", "aqmd", "aqmd/cake"}}
	for _, load := range costLoads {
		if !wanted.MatchString(load.name) {
			continue
		}
		own, err := load.measure(daemon(*binary))
		if err != nil {
			return nil, err
		}
		if *noPeers {
			t.Add(load.name, "-", "-", fmt.Sprintf("%.1f", own))
			continue
		}
		none, noneErr := load.measure(noShaper)
		cake, cakeErr := load.measure(kernelCake)
		if err := errors.Join(noneErr, cakeErr); err != nil {
			return nil, err
		}
		ratio := (own - none) / (cake - none)
		t.Add(load.name, fmt.Sprintf("%.1f", none), fmt.Sprintf("%+.1f", cake-none), fmt.Sprintf("%+.1f", own-none), fmt.Sprintf("%.1f", ratio))
		if load.mostOfCake != 0 && !(cake > none && ratio <= load.mostOfCake) {
			missed = errors.Join(missed, fmt.Errorf("with %s aqmd costs %.1f times the kernel's cake, and its mark is %v", load.name, ratio, load.mostOfCake))
		}
	}
	return t, missed
}

// errUnloaded is a count without traffic. The emulator's time skips while it waits for a file, and the load may then start late.
var errUnloaded = errors.New("the line was not loaded during the count")

// measure returns the percentage of the time for which the machine is busy.
func (l costLoad) measure(c contender) (float64, error) {
	busy, err := l.count(c)
	if errors.Is(err, errUnloaded) {
		return l.count(c)
	}
	return busy, err
}

func (l costLoad) count(c contender) (busy float64, err error) {
	const (
		measured     = time.Second // the count has no noise, so one second is as good as many
		leastCarried = 0.75        // of the rate; the lightest load is 0.8
	)
	err = c.on(costRate, func(n *lab.Network, _ process) error {
		line := costRate
		if c.shapes {
			line = costRate.Scale(lineMargin)
		}
		if err := handOverSingly(n, line); err != nil {
			return err
		}
		_, err := iperfFor(n, measured+time.Second, func() error {
			before, beforeErr := readUptime()
			carried, carriedErr := n.Client.Carried(lab.Port, measured)
			after, afterErr := readUptime()
			busy = 100 * (1 - (after.idle-before.idle).Seconds()/(after.total-before.total).Seconds())
			if carriedErr == nil && carried < costRate.Scale(leastCarried) {
				return fmt.Errorf("%s, %s: %w: it carried %v", l.name, c.name, errUnloaded, carried)
			}
			return errors.Join(beforeErr, carriedErr, afterErr)
		}, slices.Concat(l.flags, []string{"-R"})...)
		return err
	})
	return busy, err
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
