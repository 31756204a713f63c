package main

import "github.com/spf13/cobra"

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "check",
		Short:   "Print the settings that run would use",
		Long:    "Print the settings that run would use, defaults included. It needs neither root nor the interface.",
		Example: "  aqmd check --config /etc/aqmd/aqmd.toml",
		Args:    noArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			settings, err := settingSource(cmd).Load()
			if err != nil {
				return err
			}
			printWarnings(cmd, settings.Guesses)
			printWarnings(cmd, settings.Warnings)
			return printResult(cmd, settings.String())
		},
	}
	addSettingFlags(cmd)
	return cmd
}
