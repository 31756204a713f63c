package main

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

	"aqmd/internal/config/hours"
	"aqmd/internal/daemon/control"
	"aqmd/internal/text/when"
)

// question is a command that asks the daemon's history.
type question struct {
	cmd    *cobra.Command
	socket *string
	asJSON *bool
	// timeFlag is the name of the flag that takes a time.
	timeFlag string
	now      time.Time
}

func newQuestion(cmd *cobra.Command, timeFlag, timeDefault, timeHelp string) *question {
	cmd.Flags().String(timeFlag, timeDefault, timeHelp)
	cmd.Args = func(_ *cobra.Command, args []string) error {
		if len(args) > 0 && cmd.Flags().Lookup("device") != nil {
			return errors.New(`a device goes after --device, and a time after --at, as in --device laptop --at "yesterday 14:05"`)
		}
		if len(args) > 0 {
			return errors.New(`a time goes after --` + timeFlag + `, and needs quotes if it has spaces, as in --` + timeFlag + ` "yesterday 14:05"`)
		}
		return nil
	}
	return &question{cmd: cmd, socket: addSocketFlag(cmd), asJSON: cmd.Flags().Bool("json", false, "print JSON"), timeFlag: timeFlag}
}

// ask fills in the request's time, and sends it.
func (q *question) ask(request *control.Request) (control.Response, error) {
	zone, zoneError := hours.ThisMachine().Zone()
	q.now = time.Now().In(zone)
	if text := q.cmd.Flags().Lookup(q.timeFlag).Value.String(); text != "" {
		at, err := when.Parse(text, q.now)
		if err != nil {
			return control.Response{}, err
		}
		request.At = &at
	}
	response, err := control.Ask(*q.socket, *request)
	if zoneError != nil {
		response.Warnings = append(response.Warnings, "times are in UTC: "+zoneError.Error())
	}
	if !*q.asJSON {
		printWarnings(q.cmd, response.Warnings)
	}
	return response, err
}

func newWhyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "why",
		Short: "Say where the trouble is, or was at some time",
		Long: "Say where the trouble is, or was at some time: in the home's own network, in aqmd, on the line, or at the far end.\n" +
			"Where the evidence does not tell, it says so.",
		Example: "  sudo aqmd why\n  sudo aqmd why --at 14:05 --device laptop\n  sudo aqmd why --at \"yesterday 14:05\"",
	}
	q := newQuestion(cmd, "at", "", "the `TIME`, such as 14:05, \"yesterday 14:05\" or \"10 minutes ago\" (without this: now)")
	device := cmd.Flags().String("device", "", "ask about one device, by its `NAME`, address or MAC")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		response, err := q.ask(&control.Request{Command: control.Why, Device: *device})
		if err != nil {
			return err
		}
		if *q.asJSON {
			return printAnswer(cmd, &response, control.Why)
		}
		return printResult(cmd, response.Why.Sentences(q.now))
	}
	return cmd
}

func newEventsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "events",
		Short:   "List the outages and problems that there have been",
		Example: "  sudo aqmd events\n  sudo aqmd events --since yesterday",
	}
	q := newQuestion(cmd, "since", "", "list from this `TIME` on, such as 14:05, monday or \"2 weeks ago\" (without this: all)")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		request := &control.Request{Command: control.Events}
		response, err := q.ask(request)
		if err != nil {
			return err
		}
		if *q.asJSON {
			return printAnswer(cmd, &response, control.Events)
		}
		return printResult(cmd, response.Events.Sentences(request.SpanOr(time.Time{}).From, q.now))
	}
	return cmd
}

func newDevicesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "devices",
		Short:   "List the devices, with how much each has used and its delay",
		Example: "  sudo aqmd devices\n  sudo aqmd devices --since today",
	}
	q := newQuestion(cmd, "since", "", "count from this `TIME` on, such as today, monday or \"2 hours ago\" (without this: this month)")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		response, err := q.ask(&control.Request{Command: control.Devices})
		if err != nil {
			return err
		}
		if *q.asJSON {
			return printAnswer(cmd, &response, control.Devices)
		}
		return printResult(cmd, response.Devices.Sentences(q.now))
	}
	return cmd
}

func newForgetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "forget DEVICE | --all",
		Short:   "Remove a device from the history, or empty the history",
		Long:    "Remove a device from the history, by its name, address or MAC. Its bytes stay in the line's total and in its class's quota.",
		Example: "  sudo aqmd forget guest-phone\n  sudo aqmd forget --all",
	}
	socket := addSocketFlag(cmd)
	all := cmd.Flags().Bool("all", false, "empty the whole history, and start the quotas from nothing")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		request := control.Request{Command: control.Forget, All: *all}
		switch {
		case len(args) == 1 && !*all:
			request.Device = args[0]
		case len(args) > 0 || !*all:
			return errors.New("give one device, or --all")
		}
		response, err := control.Ask(*socket, request)
		if err != nil {
			return err
		}
		printWarnings(cmd, response.Warnings)
		return printResult(cmd, response.Text)
	}
	return cmd
}
