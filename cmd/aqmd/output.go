package main

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"
)

// printResult writes to standard output, which is for results alone.
func printResult(cmd *cobra.Command, text string) error {
	_, err := io.WriteString(cmd.OutOrStdout(), text)
	return err
}

func printJSON[T any](cmd *cobra.Command, value T) error {
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}

func printWarnings(cmd *cobra.Command, warnings []string) {
	for _, warning := range warnings {
		cmd.PrintErrln("aqmd: warning:", warning)
	}
}

func newLogger() *slog.Logger {
	var options slog.HandlerOptions
	if os.Getenv("JOURNAL_STREAM") != "" {
		// The journal has its own time stamps.
		options.ReplaceAttr = func(_ []string, a slog.Attr) slog.Attr {
			if a.Key == slog.TimeKey {
				return slog.Attr{}
			}
			return a
		}
	}
	return slog.New(slog.NewTextHandler(os.Stderr, &options))
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

// progress shows on standard error what a long command is doing: on one
// changing line of a terminal, and elsewhere as a line for each stage.
type progress struct {
	cmd   *cobra.Command
	stage string
}

func (p *progress) show(stage, detail string) {
	switch {
	case isTerminal(os.Stderr):
		p.cmd.PrintErr("\r\x1b[K", stage, " ", detail)
	case stage != p.stage:
		p.cmd.PrintErrln(stage)
	}
	p.stage = stage
}

func (p *progress) done() {
	if p.stage != "" && isTerminal(os.Stderr) {
		p.cmd.PrintErr("\r\x1b[K")
	}
}

// slowProgress shows a share that is done, but only once a command has turned out to be slow.
type slowProgress struct {
	progress
	due time.Time // nothing is shown before this time
}

func (p *slowProgress) share(done float64) {
	if time.Now().Before(p.due) {
		return
	}
	p.show(fmt.Sprintf("Simulating: %.0f%%", 100*done), "")
	interval := 5 * time.Second // in a log, each update is a new line
	if isTerminal(os.Stderr) {
		interval = 200 * time.Millisecond // on a terminal, each update overwrites the last
	}
	p.due = time.Now().Add(interval)
}
