package main

import (
	"strings"

	"github.com/spf13/cobra"
)

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "check",
		Short:   "Print the settings that run would use",
		Long:    "Print the settings that run would use, defaults included. It needs neither root nor the interface.\nOf a UCI file, it prints each enabled WAN.",
		Example: "  aqmd check --config /etc/aqmd/aqmd.toml",
		Args:    noArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return check(cmd) },
	}
	addSettingFlags(cmd)
	return cmd
}

func check(cmd *cobra.Command) error {
	sources, err := settingSource(cmd).Each()
	if err != nil {
		return err
	}
	var texts []string
	for _, source := range sources {
		settings, err := source.Load()
		if err != nil {
			return err
		}
		printWarnings(cmd, settings.Guesses)
		printWarnings(cmd, settings.Warnings)
		heading := ""
		if len(sources) > 1 {
			heading = "# section " + source.Section + "\n"
		}
		texts = append(texts, heading+settings.String())
	}
	return printResult(cmd, strings.Join(texts, "\n"))
}
