package main

import (
	"encoding/json"
	"os"
	"time"

	"github.com/spf13/cobra"

	"aqmd/internal/daemon/control"
	"aqmd/internal/daemon/status"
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
			response, err := control.Ask(*socket, control.Request{Command: control.Status})
			if err == nil {
				err = printStatus(cmd, response.Status, *asJSON, *watch)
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

func printStatus(cmd *cobra.Command, r *status.Report, asJSON, watch bool) error {
	const clearScreen = "\x1b[H\x1b[2J"
	switch {
	case asJSON && watch:
		return json.NewEncoder(cmd.OutOrStdout()).Encode(r)
	case asJSON:
		return printJSON(cmd, r)
	case watch && isTerminal(os.Stdout):
		return printResult(cmd, clearScreen+r.String())
	case watch:
		return printResult(cmd, r.String()+"\n")
	}
	return printResult(cmd, r.String())
}
