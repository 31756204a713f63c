package main

import (
	"encoding/json"
	"io"
	"log/slog"
	"os"

	"aqmd/internal/daemon/control"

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

func printAnswer(cmd *cobra.Command, response *control.Response, command control.Command) error {
	text, err := response.JSON(command)
	if err != nil {
		return err
	}
	return printResult(cmd, string(text))
}

func printWarnings(cmd *cobra.Command, warnings []string) {
	for _, warning := range warnings {
		cmd.PrintErrln("aqmd: warning:", warning)
	}
}

func newLogger() *slog.Logger {
	if os.Getenv("JOURNAL_STREAM") != "" {
		return slog.New(slog.NewTextHandler(os.Stderr, withoutTime()))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, nil))
}

// withoutTime is for a log that has its own time stamps.
func withoutTime() *slog.HandlerOptions {
	return &slog.HandlerOptions{ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey {
			return slog.Attr{}
		}
		return a
	}}
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }
