//go:build !router

package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"aqmd/internal/lab/demo"
	"aqmd/internal/render/chart"
	"aqmd/internal/sim/workload"
	"aqmd/qdisc"
	"aqmd/units"
)

// The demo runs all its networks at once, so these are what a fast machine can carry.
const (
	demoMaxQdiscs            = 8
	demoMinRate, demoMaxRate = units.Mbit, units.Gbit
	demoMaxRTT               = 600 * time.Millisecond
)

type demoFlags struct {
	report, chart, callChart string
	variable                 bool
	qdiscs                   []string
	rate, rtt                string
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
	cmd.Flags().StringArrayVar(&f.qdiscs, "qdisc", nil, "compare only this discipline, in tc's `WORDS`; repeat it for several")
	cmd.Flags().StringVar(&f.rate, "rate", "", "the line's `RATE`; aqmd shapes to 95% of it (default "+simDefaultRate.Word()+")")
	cmd.Flags().StringVar(&f.rtt, "rtt", "", "the round trip `TIME` (default "+simDefaultRTT.String()+")")
	cmd.Flags().BoolVar(&f.variable, "variable", false, "compare a fixed rate and auto with Windows and QUIC, on a line whose capacity moves")
	cmd.Flags().StringVar(&f.report, "report", "", "write the table and charts to one HTML `FILE`")
	cmd.Flags().StringVar(&f.chart, "chart", "", "write the chart of the delay to an SVG `FILE`")
	cmd.Flags().StringVar(&f.callChart, "call-chart", "", "write the chart of the video call to an SVG `FILE`")
	complete(cmd, "qdisc", qdisc.Names)
	return cmd
}

func (f *demoFlags) scenarios() ([]demo.Scenario, error) {
	chosen := len(f.qdiscs) > 0 || f.rate != "" || f.rtt != ""
	if f.callChart != "" && (chosen || f.variable) {
		return nil, errors.New("--call-chart needs the plain demo, since no other has a call")
	}
	if f.variable && chosen {
		return nil, errors.New("--variable has a line and disciplines of its own: leave out --qdisc, --rate and --rtt")
	}
	if f.variable {
		return []demo.Scenario{demo.Variable()}, nil
	}
	disciplines, err := f.disciplines()
	if err != nil {
		return nil, err
	}
	rate, err := units.ParseRate(cmp.Or(f.rate, simDefaultRate.Word()))
	if err != nil {
		return nil, fmt.Errorf("--rate: %w", err)
	}
	if rate < demoMinRate || rate > demoMaxRate {
		return nil, fmt.Errorf("--rate: %v is outside %v to %v", rate, demoMinRate, demoMaxRate)
	}
	rtt, err := workload.ParseTime(cmp.Or(f.rtt, simDefaultRTT.String()), time.Millisecond, demoMaxRTT)
	if err != nil {
		return nil, fmt.Errorf("--rtt: %w", err)
	}
	if chosen {
		return []demo.Scenario{demo.Disciplines(disciplines, rate, rtt)}, nil
	}
	return []demo.Scenario{demo.Call(), demo.Disciplines(disciplines, rate, rtt)}, nil
}

func (f *demoFlags) disciplines() ([]string, error) {
	if len(f.qdiscs) == 0 {
		return []string{"red", "ared", "codel", "pie", "fq_codel", "cake"}, nil
	}
	all, err := expandDisciplines(f.qdiscs, demoMaxQdiscs)
	for i := 0; i < len(all) && err == nil; i++ {
		if _, err = qdisc.Parse(all[i]); err != nil {
			err = fmt.Errorf("--qdisc: %w", err)
		}
	}
	return all, err
}

func (f *demoFlags) run(cmd *cobra.Command) error {
	scenarios, err := f.scenarios()
	if err != nil {
		return err
	}
	page, err := createOutput(f.report, f.chart, f.callChart)
	if err != nil {
		return err
	}
	defer page.discard()
	picture, err := createOutput(f.chart, f.callChart)
	if err != nil {
		return err
	}
	defer picture.discard()
	callPicture, err := createOutput(f.callChart)
	if err != nil {
		return err
	}
	defer callPicture.discard()

	status := progress{cmd: cmd}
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
	return errors.Join(picture.saveChart(results[len(results)-1].PingChart()), callPicture.saveChart(results[0].CallChart()))
}

func (f *outputFile) saveChart(c chart.Chart) error {
	return f.save(func(w *os.File) error {
		svg, err := c.SVG(chart.Wide)
		if err == nil {
			_, err = w.Write(svg)
		}
		return err
	})
}
