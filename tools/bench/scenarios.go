package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"aqmd/internal/lab"
	"aqmd/internal/sim/trace"
	"aqmd/packet"
	"aqmd/units"
)

// reading is one figure of one run.
type reading struct {
	name  string
	value float64
}

// scenario is one measurement, which every contender takes in turn.
type scenario struct {
	name string
	// rate is what the contender shapes to. It is outOfReach in scenarios that measure the top speed.
	rate    units.Rate
	measure func(*lab.Network, process, units.Rate) ([]reading, error)
}

// outOfReach is a rate that no contender attains, so that only the CPU limits it.
const outOfReach = 100 * units.Gbit

var scenarios = []scenario{
	{"top speed", outOfReach, topSpeed},
	{"top speed without TSO and GSO", outOfReach, func(n *lab.Network, p process, r units.Rate) ([]reading, error) {
		if err := shell(n.Client.Host, "ethtool -K eth0 tso off gso off"); err != nil {
			return nil, err
		}
		return topSpeed(n, p, r)
	}},
	{"small packets", outOfReach, smallPackets},
	{"idle", outOfReach, idle},
	{"100 Mbit/s", 100 * units.Mbit, atRate},
	{"1 Gbit/s", units.Gbit, atRate},
	{"100 Mbit/s down in single frames", 100 * units.Mbit, singleFrames(lab.Flows{Count: 4, Direction: packet.Download})},
	{"100 Mbit/s down in QUIC", 100 * units.Mbit, singleFrames(lab.Flows{Count: 4, Direction: packet.Download, QUIC: true})},
}

// lineMargin is how much faster a line is than the rate that its download is shaped to.
const lineMargin = 1.1

// handOverSingly has the modem hand over a download one frame at a time, as a real line does.
func handOverSingly(n *lab.Network, line units.Rate) error {
	return shell(n.Modem, fmt.Sprintf("tc qdisc replace dev %s root tbf rate %s burst 1600 limit 150k", lab.ModemLine, line.Word()))
}

// runTime is the length of one measurement. It is short because every contender repeats every scenario in each round.
const runTime = 4 * time.Second

// iperf runs iperf3 and returns the goodput, without a first second of warm-up. It calls meanwhile once the warm-up is over.
func iperf(n *lab.Network, meanwhile func() error, flags ...string) (units.Rate, error) {
	_, stop, err := background(n.Server, "iperf3", "-s", "-1")
	if err != nil {
		return 0, err
	}
	defer stop()
	ended := make(chan struct{})
	failure := make(chan error, 1)
	go func() {
		if err := awaitLoad(n, ended); err != nil {
			failure <- err
			return
		}
		time.Sleep(1500 * time.Millisecond)
		failure <- meanwhile()
	}()
	output, err := n.Client.Run("iperf3", append(flags, "-c", lab.Server4.String(), "-J", "-O", "1", "-t", fmt.Sprint(runTime.Seconds()))...)
	close(ended)
	var result struct {
		End struct {
			Received struct {
				Bits float64 `json:"bits_per_second"`
			} `json:"sum_received"`
		} `json:"end"`
	}
	err = errors.Join(err, <-failure)
	if err == nil {
		err = json.Unmarshal([]byte(output), &result)
	}
	return units.Rate(result.End.Received.Bits), err
}

// awaitLoad returns once data flows in either direction. In the emulator that can take
// any time, since its clock skips while a starting program waits for a file.
func awaitLoad(n *lab.Network, ended <-chan struct{}) error {
	const greetings = 32 * units.KiB // more than iperf3 exchanges before it sends data
	for {
		up, upErr := n.Server.Received(lab.Port)
		down, downErr := n.Client.Received(lab.Port)
		if err := errors.Join(upErr, downErr); err != nil || up+down > greetings {
			return err
		}
		select {
		case <-ended:
			return errors.New("iperf3 ended before it sent data")
		case <-time.After(20 * time.Millisecond):
		}
	}
}

var fourCubicFlows = []string{"-P", "4", "-C", "cubic"}

func topSpeed(n *lab.Network, _ process, _ units.Rate) ([]reading, error) {
	goodput, err := iperf(n, func() error { return nil }, fourCubicFlows...)
	return []reading{{"Gbit/s", goodput.Mbps() / 1e3}}, err
}

func smallPackets(n *lab.Network, _ process, _ units.Rate) (readings []reading, err error) {
	const (
		payload = 18 // bytes of UDP payload that just fill the shortest Ethernet frame
		frame   = 60 // bytes of that frame, without its checksum
	)
	_, err = iperf(n, func() error {
		carried, err := n.Server.Carried(lab.Port, runTime/2)
		readings = []reading{{"thousands a second", carried.BytesPerSecond() / frame / 1e3}}
		return err
	}, "-u", "-b", "0", "-l", fmt.Sprint(payload))
	return readings, err
}

// meterCPU returns a function that gives the percentage of a core that p has used since.
func meterCPU(p process) func() float64 {
	start := time.Now()
	before := p.cpu()
	return func() float64 { return 100 * (p.cpu() - before).Seconds() / time.Since(start).Seconds() }
}

func idle(n *lab.Network, p process, _ units.Rate) ([]reading, error) {
	pinger, err := n.Client.StartPing(lab.Server4, 5*time.Millisecond)
	if err != nil {
		return nil, err
	}
	time.Sleep(runTime / 2)
	readings := []reading{{"median ping, µs", 1e3 * units.Milliseconds(pinger.Stop(time.Second).Percentile(0.5))}}
	if p != 0 {
		time.Sleep(time.Second)
		cpu := meterCPU(p)
		time.Sleep(runTime)
		readings = append(readings, reading{"% of a core", cpu()})
	}
	return readings, nil
}

func atRate(n *lab.Network, p process, rate units.Rate) (readings []reading, err error) {
	goodput, err := iperf(n, func() error {
		cpu := meterCPU(p)
		time.Sleep(runTime / 2)
		if p != 0 {
			readings = append(readings, reading{"% of a core", cpu()}, reading{"MB resident", float64(p.resident()) / 1e6})
		}
		burst, err := burstiness(n, rate)
		readings = append(readings, reading{"burst at p99, ms", units.Milliseconds(burst)})
		return err
	}, fourCubicFlows...)
	return append([]reading{{"goodput, Mbit/s", goodput.Mbps()}}, readings...), err
}

func singleFrames(flows lab.Flows) func(*lab.Network, process, units.Rate) ([]reading, error) {
	return func(n *lab.Network, p process, rate units.Rate) ([]reading, error) {
		if err := handOverSingly(n, rate.Scale(lineMargin)); err != nil {
			return nil, err
		}
		load, err := n.StartLoad(flows)
		if err != nil {
			return nil, err
		}
		defer load.Stop()
		time.Sleep(time.Second)
		goodput, cpu := load.Meter(), meterCPU(p)
		time.Sleep(runTime)
		return []reading{{"goodput, Mbit/s", goodput().Mbps()}, {"% of a core", cpu()}}, nil
	}
}

// burstiness captures the departures, and returns the queue that they would
// build in a modem 5% faster than rate, as the time that 99% of frames stay within.
func burstiness(n *lab.Network, rate units.Rate) (time.Duration, error) {
	capture, err := n.Server.Output("timeout", "--preserve-status", "1", "tcpdump", "-Z", "root", "-i", lab.Port, "-Q", "in", "-s", "64",
		"--immediate-mode", "--time-stamp-precision=nano", "-w", "-")
	if err != nil {
		return 0, err
	}
	arrivals, err := trace.NewReader("the capture", bytes.NewReader(capture))
	var waits []time.Duration
	for free := units.Time(0); err == nil; {
		var a trace.Arrival
		a, err = arrivals.Next()
		if err == nil {
			free = max(free, a.Time).Add(rate.Scale(1.05).TimeFor(a.Size))
			waits = append(waits, free.Sub(a.Time))
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return units.Percentile(waits, 0.99), err
}
