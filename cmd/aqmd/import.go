package main

import (
	"errors"
	"os"
	"path/filepath"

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
		Short: "Turn the settings of sqm-scripts or another shaper into aqmd's",
		Long: "Turn OpenWrt's /etc/config/sqm, what \"uci show sqm\" prints, or /etc/sqm/IFACE.iface.conf into an aqmd settings file.\n" +
			"Give the settings of cake-autorate or sqm-autorate too, and the rates become a range.\n" +
			"It also reads the files of QoSmate, qosify, darkmoon, wondershaper and systemd-networkd.\n" +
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
	cmd.Flags().StringVar(&wan, "wan", "", "the interface `IF` to take from a file with several, or to use for a file's only queue")
	cmd.Flags().StringVar(&format, "format", "", "the `FORMAT` to write: toml for one WAN, or uci for all (by default toml, and uci for "+config.OpenWrtFile+")")
	cmd.Flags().StringVar(&output, "output", "", "write this `FILE` in place of printing; an existing one is kept as FILE.old, or for /etc/config in /etc/aqmd")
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
	if _, err := file.WriteString(settings); err != nil {
		return err
	}
	if err := keepOldSettings(cmd, output, settings); err != nil {
		return err
	}
	return file.commit()
}

// keepOldSettings copies the file at path, unless there is none or it has these very settings.
func keepOldSettings(cmd *cobra.Command, path, settings string) error {
	info, err := os.Stat(path)
	if exists := err == nil && info.Mode().IsRegular(); !exists {
		return nil
	}
	old, err := os.ReadFile(path)
	if err != nil || string(old) == settings {
		return err
	}
	kept := path + ".old"
	if filepath.Dir(path) == filepath.Dir(config.OpenWrtFile) {
		// uci would take a file there for another package's.
		kept = filepath.Join(filepath.Dir(config.DefaultFile), filepath.Base(kept))
	}
	if err := errors.Join(os.MkdirAll(filepath.Dir(kept), 0o755), os.WriteFile(kept, old, info.Mode().Perm())); err != nil {
		return err
	}
	cmd.PrintErrf("aqmd: the earlier settings are kept in %s\n", kept)
	return nil
}
