package main

import (
	"github.com/spf13/cobra"

	"aqmd/internal/daemon"
)

func newRunCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Shape an interface until stopped",
		Long: "Shape an interface until stopped. With no settings at all, aqmd takes the default route's\n" +
			"interface and finds both rates by itself. If only one direction has a rate, the other is left alone.\n" +
			"Set a fixed rate a little below what the line really carries. Flags override the file.",
		Example: "  sudo aqmd run\n  sudo aqmd run --wan eth0 --upload 20mbit --download 100mbit",
		Args:    noArgs,
	}
	addSettingFlags(cmd)
	instance := cmd.Flags().String("procd-instance", "", "the `NAME` under which OpenWrt's service runs it")
	cobra.CheckErr(cmd.Flags().MarkHidden("procd-instance"))
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		options := daemon.Options{Source: settingSource(cmd), Version: version(), Log: newLogger(), ProcdInstance: *instance}
		if *instance != "" {
			options.Log = newSystemLogger()
		}
		return daemon.Run(cmd.Context(), options)
	}
	return cmd
}
