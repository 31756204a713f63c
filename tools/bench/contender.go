package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"aqmd/internal/lab"
	"aqmd/units"
)

// contender is a way to run both directions of the router's WAN.
type contender struct {
	name string
	// start returns the process that shapes, if there is one, and how to end it.
	start func(n *lab.Network, rate units.Rate) (p process, stop func(), err error)
	// shapes is false for a contender that ignores the rate.
	shapes bool
	// onlyPaced is set for a contender that is of interest only where the rate is reached.
	onlyPaced bool
}

// process is a process ID, or 0 for a contender that runs in the kernel.
type process int

func shell(h *lab.Host, lines ...string) error {
	for _, line := range lines {
		words := strings.Fields(line)
		if _, err := h.Run(words[0], words[1:]...); err != nil {
			return err
		}
	}
	return nil
}

// kernel runs commands in which RATE stands for the rate.
func kernel(name string, commands ...string) contender {
	start := func(n *lab.Network, rate units.Rate) (process, func(), error) {
		var err error
		for _, command := range commands {
			err = errors.Join(err, shell(n.Router, strings.ReplaceAll(command, "RATE", rate.Word())))
		}
		return 0, func() {}, err
	}
	return contender{name: name, start: start, shapes: len(commands) > 0}
}

// viaIFB is the commands that send the download through a device named ifb, where a qdisc can shape it.
var viaIFB = []string{
	"ip link add ifb up type ifb",
	"tc qdisc add dev wan ingress",
	"tc filter add dev wan ingress u32 match u32 0 0 action mirred egress redirect dev ifb",
}

func htbOn(device string) []string {
	return []string{
		"tc qdisc add dev " + device + " root handle 1: htb default 1",
		"tc class add dev " + device + " parent 1: classid 1:1 htb rate RATE quantum 1514",
		"tc qdisc add dev " + device + " parent 1:1 pfifo limit 100",
	}
}

var (
	noShaper  = kernel("no shaper")
	kernelHTB = kernel("HTB", slices.Concat(viaIFB, htbOn("wan"), htbOn("ifb"))...)
	// kernelCake has the words of aqmd's default.
	kernelCake = kernel("kernel cake", slices.Concat(viaIFB, []string{
		"tc qdisc add dev wan root cake bandwidth RATE nat dual-srchost",
		"tc qdisc add dev ifb root cake bandwidth RATE nat dual-dsthost ingress",
	})...)
)

// falseAlarm is set once a daemon has said that it loses packets, which no load may cause.
var falseAlarm error

func daemon(binary string, flags ...string) contender {
	start := func(n *lab.Network, rate units.Rate) (process, func(), error) {
		both := []string{"--wan", lab.WAN, "--upload", rate.Word(), "--download", rate.Word()}
		d, err := n.Router.StartDaemon(binary, append(both, flags...)...)
		if err != nil {
			return 0, nil, err
		}
		stop := func() {
			_ = d.Stop() // its namespace goes too
			if strings.Contains(d.Log(), "losing_packets") {
				falseAlarm = fmt.Errorf("aqmd raised losing_packets:\n%s", d.Log())
			}
		}
		return process(d.Process().Pid), stop, nil
	}
	return contender{name: "aqmd", start: start, shapes: true}
}

// relay runs a program that detours packets through a TAP device and straight back.
func relay(command []string) contender {
	start := func(n *lab.Network, _ units.Rate) (process, func(), error) {
		return background(n.Router, command...)
	}
	return contender{name: "relay", start: start}
}

// background starts a program, and gives it time to get ready.
func background(h *lab.Host, command ...string) (process, func(), error) {
	cmd := exec.Command(command[0], command[1:]...)
	if err := h.Start(cmd); err != nil {
		return 0, nil, err
	}
	time.Sleep(300 * time.Millisecond)
	stop := func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait() // being killed is its normal end
	}
	return process(cmd.Process.Pid), stop, nil
}

// on runs measure on a fresh network with NAT and the contender in place.
func (c contender) on(rate units.Rate, measure func(*lab.Network, process) error) error {
	n, err := lab.NewNetwork(lab.Ethernet)
	if err != nil {
		return err
	}
	defer n.Close()
	if err := n.Masquerade(); err != nil {
		return err
	}
	p, stop, err := c.start(n, rate)
	if err != nil {
		return err
	}
	defer stop()
	return measure(n, p)
}

// cpu returns the time that the process's threads have run, the kernel's work within their system calls included.
func (p process) cpu() (total time.Duration) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p)) // the pattern is valid
	for _, path := range threads {
		total += time.Duration(numberIn(path, "", 0))
	}
	return total
}

func (p process) resident() units.Bytes {
	return units.Bytes(numberIn(fmt.Sprintf("/proc/%d/status", p), "VmRSS:", 0)) * units.KiB
}

// numberIn returns a field of a file, counted from after label, or 0.
func numberIn(path, label string, field int) int64 {
	text, _ := os.ReadFile(path) // a thread may just have ended
	_, rest, _ := strings.Cut(string(text), label)
	if fields := strings.Fields(rest); field < len(fields) {
		n, _ := strconv.ParseInt(fields[field], 10, 64)
		return n
	}
	return 0
}
