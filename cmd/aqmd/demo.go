package main

import (
	"github.com/spf13/cobra"

	"aqmd/internal/demo"
)

func newDemoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Show what aqmd does, on a network of its own",
		Long: "Build a home, a bloated modem and a server in network namespaces, fill the line with real TCP,\n" +
			"and measure the delay without aqmd and with it. It needs root, and touches none of the host's interfaces.",
		Args: noArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status := progress{cmd: cmd}
			results, err := demo.Run(cmd.Context(), status.show)
			status.done()
			if err != nil {
				return err
			}
			return printResult(cmd, results.Table())
		},
	}
}
