package main

import (
	"errors"
	"strings"

	"aqmd/internal/lab"
)

// contender is a way to run the router's WAN.
type contender struct {
	name string
	// start returns the process that shapes, if there is one.
	start func(*lab.Network) (*lab.Daemon, error)
}

func shell(h *lab.Host, line string) error {
	words := strings.Fields(line)
	_, err := h.Run(words[0], words[1:]...)
	return err
}

func kernelQdisc(name string, commands ...string) contender {
	return contender{name, func(n *lab.Network) (*lab.Daemon, error) {
		for _, command := range commands {
			if err := shell(n.Router, command); err != nil {
				return nil, err
			}
		}
		return nil, nil
	}}
}

func daemon(binary string, flags ...string) contender {
	return contender{"aqmd", func(n *lab.Network) (*lab.Daemon, error) {
		return n.Router.StartDaemon(binary, append([]string{"--wan", lab.WAN}, flags...)...)
	}}
}

// on runs measure on a fresh network with the contender in place.
func (c contender) on(measure func(*lab.Network, *lab.Daemon) error) error {
	n, err := lab.NewNetwork(lab.Ethernet)
	if err != nil {
		return err
	}
	defer n.Close()
	d, err := c.start(n)
	if err != nil {
		return err
	}
	if err = measure(n, d); d != nil {
		err = errors.Join(err, d.Stop())
	}
	return err
}
