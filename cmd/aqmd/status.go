package main

import (
	"encoding/json"
	"errors"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"aqmd/internal/daemon/control"
	"aqmd/internal/daemon/status"
	"aqmd/internal/openwrt"
)

func newStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Say whether a running daemon is working, and what it is doing",
		Args:  noArgs,
	}
	socket := addSocketFlag(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print JSON; with --watch, one line each time")
	watch := cmd.Flags().Bool("watch", false, "print again each second, until interrupted")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		for {
			reports, err := askEach(*socket)
			if len(reports) > 0 {
				err = errors.Join(printStatus(cmd, reports, *asJSON, *watch), err)
			}
			if err != nil || !*watch {
				return err
			}
			select {
			case <-cmd.Context().Done():
				return nil
			case <-time.After(time.Second):
			}
		}
	}
	return cmd
}

// askEach asks the daemon at socket, or without one all that there are.
func askEach(socket string) (reports []*status.Report, err error) {
	sockets := []string{socket}
	if socket == "" {
		sockets, err = findDaemons()
	}
	for _, path := range sockets {
		response, failure := control.Ask(path, control.Request{Command: control.Status})
		if failure == nil {
			reports = append(reports, response.Status)
		}
		err = errors.Join(err, failure)
	}
	return reports, err
}

// findDaemons gives those of OpenWrt's service a moment, since procd starts them only after the init script has returned.
func findDaemons() (sockets []string, err error) {
	for _, instance := range new(openwrt.Service).Instances() {
		control.Await(instance.Socket)
		sockets = append(sockets, instance.Socket)
	}
	if len(sockets) > 0 {
		return sockets, nil
	}
	return control.FindSockets()
}

// printStatus gives each daemon's JSON as a document of its own.
func printStatus(cmd *cobra.Command, reports []*status.Report, asJSON, watch bool) (err error) {
	const clearScreen = "\x1b[H\x1b[2J"
	var texts []string
	for _, r := range reports {
		switch {
		case asJSON && watch:
			err = errors.Join(err, json.NewEncoder(cmd.OutOrStdout()).Encode(r))
		case asJSON:
			err = errors.Join(err, printJSON(cmd, r))
		default:
			texts = append(texts, r.String())
		}
	}
	switch text := strings.Join(texts, "\n"); {
	case asJSON:
		return err
	case watch && isTerminal(os.Stdout):
		return printResult(cmd, clearScreen+text)
	case watch:
		return printResult(cmd, text+"\n")
	default:
		return printResult(cmd, text)
	}
}
