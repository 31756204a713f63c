package main

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"aqmd/internal/daemon/control"
	"aqmd/internal/text/when"
	"aqmd/units"
)

func newDeviceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "device [DEVICE]",
		Short: "Favour or limit a device for an hour, or undo that",
		Long: "Favour or limit a device for an hour, by its name, address or MAC, or undo that. Without a flag, list the changes in force.\n" +
			"A change outlasts a reload but not a restart, and never edits the settings file.",
		Example: "  sudo aqmd device tv --limit 3mbit\n  sudo aqmd device laptop --favour --for 90min\n  sudo aqmd device tv --undo",
		Args:    cobra.MaximumNArgs(1),
	}
	socket := addSocketFlag(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.Flags().String(string(control.Limit), "", "cap each of its directions at this `RATE`")
	cmd.Flags().Bool(string(control.Favour), false, "let it go first when the line is full, after calls")
	cmd.Flags().Bool(string(control.Undo), false, "end its change now")
	cmd.Flags().String("for", "1h", "the `TIME` that the change lasts, up to 24h")
	cmd.MarkFlagsMutuallyExclusive(string(control.Limit), string(control.Favour), string(control.Undo))
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		request, err := deviceRequest(cmd, strings.Join(args, ""))
		if err != nil {
			return err
		}
		response, err := control.Ask(*socket, request)
		switch {
		case err != nil:
			return err
		case *asJSON:
			return printAnswer(cmd, &response, control.Device)
		case len(response.Changes) > 0:
			return printResult(cmd, strings.Join(response.Changes.Sentences(), "\n")+"\n")
		case request.Device == "":
			return printResult(cmd, "No device is favoured or limited.\n")
		}
		return printResult(cmd, "It is neither favoured nor limited, and follows the settings.\n")
	}
	return cmd
}

func deviceRequest(cmd *cobra.Command, device string) (request control.Request, err error) {
	flags := cmd.Flags()
	request = control.Request{Command: control.Device, Device: device}
	for _, action := range []control.Action{control.Limit, control.Favour, control.Undo} {
		if flags.Changed(string(action)) {
			request.Action = action
		}
	}
	if request.Action != "" && device == "" {
		return request, errors.New(`name the device, as in "aqmd device tv --limit 3mbit"`)
	}
	if request.Action == control.Limit {
		if request.Rate, err = units.ParseRate(flags.Lookup(string(control.Limit)).Value.String()); err != nil {
			return request, err
		}
	}
	request.For, err = when.ParseLength(flags.Lookup("for").Value.String())
	return request, err
}
