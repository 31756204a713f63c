// Command aqmd is a traffic shaper that keeps calls and games smooth while the line is full.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"aqmd/internal/daemon"
	"aqmd/internal/text/suggest"
)

// exitBadSettings is EX_CONFIG, on which systemd does not restart the service.
const exitBadSettings = 78

func main() { os.Exit(run()) }

func run() int {
	ctx, restore := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer restore()
	context.AfterFunc(ctx, restore) // a second signal kills
	if err := newRootCommand().ExecuteContext(ctx); err != nil {
		fmt.Fprintln(os.Stderr, "aqmd:", strings.ReplaceAll(err.Error(), "\n", "; "))
		if errors.As(err, new(daemon.SettingsError)) {
			return exitBadSettings
		}
		return 1
	}
	return 0
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "aqmd",
		Short:         "A traffic shaper that keeps calls and games smooth while the line is full",
		Example:       "  sudo aqmd demo\n  sudo aqmd run --wan eth0 --upload 20mbit --download 100mbit",
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
		Args:          unknownCommand,
		RunE:          func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
		// A mistyped command is the thing to report, not the flags that follow it.
		FParseErrWhitelist: cobra.FParseErrWhitelist{UnknownFlags: len(os.Args) > 1 && !strings.HasPrefix(os.Args[1], "-")},
	}
	root.SetFlagErrorFunc(explainFlag)
	root.AddCommand(
		newRunCommand(),
		newCheckCommand(),
		newStatusCommand(),
		newWhyCommand(),
		newEventsCommand(),
		newDevicesCommand(),
		newFlowsCommand(),
		newCompareCommand(),
		newForgetCommand(),
		newDeviceCommand(),
		newPasswordCommand(),
		newTokenCommand(),
		newDoctorCommand(),
		newSetCommand(),
		newReloadCommand(),
		newHealthCommand(),
		newImportCommand(),
		newCleanupCommand(),
		newVersionCommand(),
		newOpenWrtCommand(),
	)
	root.AddCommand(labCommands()...)
	return root
}

func unknownCommand(root *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	var names []string
	for _, cmd := range root.Commands() {
		if cmd.IsAvailableCommand() {
			names = append(names, cmd.Name())
		}
	}
	return suggest.Unknown("command", args[0], names)
}

func explainFlag(cmd *cobra.Command, err error) error {
	unknown, ok := strings.CutPrefix(err.Error(), "unknown flag: ")
	if _, short, found := strings.Cut(err.Error(), "' in -"); found {
		unknown = "-" + short
		ok = true
	}
	if !ok {
		return err
	}
	var names []string
	cmd.Flags().VisitAll(func(f *pflag.Flag) { names = append(names, "--"+f.Name) })
	return suggest.Unknown("flag", unknown, names)
}

func noArgs(_ *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("unexpected argument %q: a value with spaces needs quotes, as in --qdisc \"codel target 5ms\"", args[0])
	}
	return nil
}
