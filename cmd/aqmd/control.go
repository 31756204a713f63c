package main

import (
	"errors"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"aqmd/internal/config"
	"aqmd/internal/daemon/control"
)

// newControlCommand returns a command that sends one request to a running daemon, and prints the answer.
func newControlCommand(cmd *cobra.Command, request func() (control.Request, error)) *cobra.Command {
	socket := addSocketFlag(cmd)
	cmd.Args = noArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		r, err := request()
		if err != nil {
			return err
		}
		response, err := control.Ask(*socket, r)
		if err != nil {
			return err
		}
		printWarnings(cmd, response.Warnings)
		return printResult(cmd, response.Text)
	}
	return cmd
}

func addSocketFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("socket", "", "the `PATH` of the daemon's control socket, if several are running")
}

func plainly(command control.Command) func() (control.Request, error) {
	return func() (control.Request, error) { return control.Request{Command: command}, nil }
}

func newSetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "set",
		Short:   "Change a running daemon's rates or discipline",
		Long:    "Change a running daemon's rates or discipline, until its next reload or restart. Queued packets are kept.",
		Example: "  sudo aqmd set --upload 18mbit",
	}
	addLiveFlags(cmd)
	return newControlCommand(cmd, func() (control.Request, error) {
		settings := slices.DeleteFunc(settingSource(cmd).Overrides, func(s config.Setting) bool { return s.Key == "socket" })
		if len(settings) == 0 {
			return control.Request{}, errors.New("nothing to change: give --upload, --download or --qdisc")
		}
		for _, s := range settings {
			if strings.HasSuffix(s.Key, "rate") {
				s.Values[0] = config.AnchorRate(s.Values[0])
			}
		}
		return control.Request{Command: control.Set, Settings: settings}, nil
	})
}

func newReloadCommand() *cobra.Command {
	return newControlCommand(&cobra.Command{
		Use:   "reload",
		Short: "Have a running daemon read its settings file again",
		Long:  "Have a running daemon read its settings file again, as SIGHUP does, and fail if it refuses the file.",
	}, plainly(control.Reload))
}

func newHealthCommand() *cobra.Command {
	return newControlCommand(&cobra.Command{
		Use:   "health",
		Short: "Fail unless a running daemon is shaping",
	}, plainly(control.Health))
}
