package main

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"aqmd/internal/daemon"
)

func newCleanupCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "cleanup",
		Short: "Remove all that aqmd made",
		Long: "Remove the filters and sockets that a killed aqmd left, and the bridge of a two-port box.\n" +
			"Without its bridge such a box passes no traffic. What a running aqmd uses is left alone.",
		Args: noArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			done, err := daemon.Cleanup()
			if len(done) == 0 && err != nil {
				return err
			} else if len(done) == 0 {
				done = []string{"nothing to remove"}
			}
			return errors.Join(printResult(cmd, strings.Join(done, "\n")+"\n"), err)
		},
	}
}
