package main

import (
	"errors"

	"github.com/spf13/cobra"

	"aqmd/internal/config"
	"aqmd/internal/daemon/control"
	"aqmd/internal/traffic"
)

func newFlowsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "flows",
		Short: "List the connections, with their sites, and say which are calls",
		Long: "List the connections of the last half minute, with the device, site, class and rates of each, and whether it is a call.\n" +
			"Measuring the rates takes a second. With --trace, list those of a capture instead.",
		Example: "  sudo aqmd flows\n  aqmd flows --trace call.pcap --config /etc/aqmd/aqmd.toml",
		Args:    noArgs,
	}
	socket := addSocketFlag(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	capture := cmd.Flags().String("trace", "", "read a pcap or pcapng `FILE`, or - for standard input")
	settings := cmd.Flags().String("config", "", "with --trace, take the classes from this settings `FILE`")
	section := cmd.Flags().String("section", "", "with a UCI file in --config, the `NAME` of the WAN's section")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		var connections traffic.Connections
		switch {
		case cmd.Flags().Changed("trace"):
			connections, err = capturedConnections(cmd, *capture, config.Source{File: *settings, Section: *section})
		case *settings != "" || *section != "":
			err = errors.New("--config and --section are for --trace: a running daemon has its own classes")
		default:
			connections, err = liveConnections(cmd, *socket, *asJSON)
		}
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, connections)
		}
		return printResult(cmd, connections.String())
	}
	return cmd
}

// liveConnections keeps the daemon's hints from a program, which may read both of its outputs as JSON.
func liveConnections(cmd *cobra.Command, socket string, asJSON bool) (traffic.Connections, error) {
	response, err := control.Ask(socket, control.Request{Command: control.Flows})
	if !asJSON {
		printWarnings(cmd, response.Warnings)
	}
	return append(traffic.Connections{}, response.Flows...), err // never nil, so that the JSON is a list
}
