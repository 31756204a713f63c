package main

import (
	"github.com/spf13/cobra"

	"aqmd/internal/config/sqm"
)

func newImportCommand() *cobra.Command {
	var wan string
	cmd := &cobra.Command{
		Use:   "import-sqm FILE",
		Short: "Turn sqm-scripts settings into aqmd's",
		Long: "Turn OpenWrt's /etc/config/sqm, or /etc/sqm/IFACE.iface.conf, into an aqmd settings file on standard output.\n" +
			"What cannot be carried over is listed on standard error, and in comments.",
		Example: "  aqmd import-sqm /etc/config/sqm > aqmd.toml",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			settings, notes, err := sqm.Import(args[0], wan)
			if err != nil {
				return err
			}
			printWarnings(cmd, notes)
			return printResult(cmd, settings)
		},
	}
	cmd.Flags().StringVar(&wan, "wan", "", "the interface `IF` to take from a file with several, or to use for a file that names none")
	return cmd
}
