//go:build !router

package main

import (
	"os"
	"strings"

	"github.com/spf13/cobra"

	"aqmd/internal/lab/demo"
	"aqmd/internal/render/chart"
)

type demoFlags struct {
	report, chart string
	variable      bool
}

func newDemoCommand() *cobra.Command {
	var f demoFlags
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Show what aqmd does, on a network of its own",
		Long: "Build a home, a bloated modem and a server in network namespaces, fill the line with real TCP,\n" +
			"and measure a video call and the delay, without aqmd and with it.\n" +
			"It needs root, and touches none of the host's interfaces.",
		Args: noArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	cmd.Flags().BoolVar(&f.variable, "variable", false, "compare a fixed rate and auto with Windows and QUIC, on a line whose capacity moves")
	cmd.Flags().StringVar(&f.report, "report", "", "write the table and charts to one HTML `FILE`")
	cmd.Flags().StringVar(&f.chart, "chart", "", "write the chart of the delay to an SVG `FILE`")
	return cmd
}

func (f *demoFlags) run(cmd *cobra.Command) error {
	page, err := createOutput(f.report, f.chart)
	if err != nil {
		return err
	}
	defer page.discard()
	picture, err := createOutput(f.chart)
	if err != nil {
		return err
	}
	defer picture.discard()

	scenarios := []demo.Scenario{demo.Call(), demo.Disciplines()}
	status := progress{cmd: cmd}
	if f.variable {
		scenarios = []demo.Scenario{demo.Variable()}
	}
	results, err := demo.Run(cmd.Context(), status.show, scenarios...)
	status.done()
	if err != nil {
		return err
	}
	var texts []string
	for _, r := range results {
		texts = append(texts, r.String())
	}
	if err := printResult(cmd, strings.Join(texts, "\n")); err != nil {
		return err
	}
	if err := page.save(func(w *os.File) error { return demo.Report(results).Write(w) }); err != nil {
		return err
	}
	return picture.save(func(w *os.File) error {
		svg, err := results[len(results)-1].PingChart().SVG(chart.Wide)
		if err == nil {
			_, err = w.Write(svg)
		}
		return err
	})
}
