package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"aqmd/internal/daemon/control"
	"aqmd/internal/quality/compare"
	"aqmd/packet"
)

func newCompareCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "compare",
		Short: "Measure the delay under your own speed test, without shaping and with it",
		Long: "Wait for a speed test that you run on any device, and measure the delay under its load: first with shaping, and then\n" +
			"for about six seconds with the rates lifted. aqmd sends no load itself. Shaping returns even if this command is killed.",
		Example: "  sudo aqmd compare",
		Args:    noArgs,
	}
	socket := addSocketFlag(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	wait := cmd.Flags().Duration("wait", 2*time.Minute, "give up after this `TIME`")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		tell := func(text string) {
			if !*asJSON {
				cmd.PrintErrln(text)
			}
		}
		result, err := runComparison(cmd, *socket, *wait, tell)
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, result)
		}
		return printResult(cmd, result.String())
	}
	return cmd
}

func runComparison(cmd *cobra.Command, socket string, wait time.Duration, tell func(string)) (compare.Result, error) {
	var comparison compare.Comparison
	told, lifted := "", false
	deadline := time.Now().Add(wait)
	for !comparison.IsDone() && cmd.Context().Err() == nil && time.Now().Before(deadline) {
		response, err := control.Ask(socket, control.Request{Command: control.Load, Lift: comparison.WantsLift()})
		if err != nil {
			return compare.Result{}, err
		}
		comparison.Observe(response.Load)
		lifted = response.Load.Lifted
		if stage := stageOf(&comparison, lifted); stage != told && stage != "" {
			told = stage
			tell(stage)
		}
	}
	if lifted {
		_, _ = control.Ask(socket, control.Request{Command: control.Load}) // the rates return by themselves in any case
	}
	result := comparison.Result()
	switch {
	case len(result.Directions) > 0:
		return result, nil
	case cmd.Context().Err() != nil:
		return result, errors.New("interrupted, and shaping goes on")
	}
	return result, fmt.Errorf("nothing filled the line for ten seconds within %v: run a speed test or a large download meanwhile, on a device with a cable", wait)
}

// stageOf says what is going on, or "" for nothing new.
func stageOf(c *compare.Comparison, lifted bool) string {
	for _, way := range []packet.Direction{packet.Download, packet.Upload} {
		switch {
		case c.Loaded(way) && lifted:
			return "Measuring the " + way.String() + " without shaping."
		case c.Loaded(way):
			return "Measuring the " + way.String() + " with shaping."
		}
	}
	if lifted || c.WantsLift() || len(c.Result().Directions) > 0 {
		return ""
	}
	return "Start a speed test now, on any device. Calls will suffer for some seconds."
}
