package main

import (
	"os"

	"github.com/spf13/cobra"

	"aqmd/internal/config"
	"aqmd/internal/config/sqm"
	"aqmd/internal/text/suggest"
)

func newImportCommand() *cobra.Command {
	var wan, format, output string
	formats := []string{string(sqm.TOML), string(sqm.UCI)}
	cmd := &cobra.Command{
		Use:   "import-sqm FILE...",
		Short: "Turn sqm-scripts settings into aqmd's",
		Long: "Turn OpenWrt's /etc/config/sqm, what \"uci show sqm\" prints, or /etc/sqm/IFACE.iface.conf into an aqmd settings file.\n" +
			"Give cake-autorate's settings too, and its rates become a range.\n" +
			"What cannot be carried over is listed on standard error, and in comments.",
		Example: "  aqmd import-sqm /etc/config/sqm > aqmd.toml\n  aqmd import-sqm /etc/config/sqm --output " + config.OpenWrtFile,
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			request := sqm.Request{Paths: args, WAN: wan, Format: sqm.Format(format)}
			if format == "" && output == config.OpenWrtFile {
				request.Format = sqm.UCI
			} else if format == "" {
				request.Format = sqm.TOML
			}
			if request.Format != sqm.TOML && request.Format != sqm.UCI {
				return suggest.Unknown("format", format, formats)
			}
			return runImport(cmd, request, output)
		},
	}
	cmd.Flags().StringVar(&wan, "wan", "", "the interface `IF` to take from a file with several, or to use for a file that names none")
	cmd.Flags().StringVar(&format, "format", "", "the `FORMAT` to write: toml for one WAN, or uci for all (by default toml, and uci for "+config.OpenWrtFile+")")
	cmd.Flags().StringVar(&output, "output", "", "replace this `FILE` if the import succeeds, in place of printing")
	complete(cmd, "format", func() []string { return formats })
	return cmd
}

func runImport(cmd *cobra.Command, request sqm.Request, output string) error {
	settings, notes, err := sqm.Import(request)
	if err != nil {
		return err
	}
	printWarnings(cmd, notes)
	if output == "" {
		return printResult(cmd, settings)
	}
	file, err := createOutput(output, request.Paths...)
	if err != nil {
		return err
	}
	defer file.discard()
	return file.save(func(w *os.File) error {
		_, err := w.WriteString(settings)
		return err
	})
}
