package main

import (
	"github.com/spf13/cobra"

	"aqmd/internal/daemon"
)

func newRunCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Shape an interface until stopped",
		Long: "Shape an interface until stopped. Set each rate a little below what the line really carries.\n" +
			"Flags override the file, and a direction with no rate is left alone.",
		Example: "  sudo aqmd run --wan eth0 --upload 20mbit --download 100mbit",
		Args:    noArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return daemon.Run(cmd.Context(), daemon.Options{Source: settingSource(cmd), Version: version(), Log: newLogger()})
		},
	}
	addSettingFlags(cmd)
	return cmd
}
