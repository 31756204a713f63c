// Command charts draws the figures of docs/disciplines.md with the simulator.
package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"aqmd/internal/render/chart"
	"aqmd/internal/sim"
	"aqmd/internal/sim/tcpmodel"
	"aqmd/qdisc"
	"aqmd/shaper"
	"aqmd/units"
)

// figures sets each discipline beside its nearest relative.
var figures = map[string][]string{
	"fifo": {"pfifo", "bfifo limit 100kb"}, "red": {"pfifo", "red"}, "ared": {"red", "ared"},
	"codel": {"pfifo", "codel"}, "pie": {"pfifo", "pie"}, "fq_codel": {"codel", "fq_codel"}, "fq_pie": {"pie", "fq_pie"},
	"cake": {"fq_codel", "cake"}, "dualpi2": {"pie", "dualpi2"},
}

func main() {
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "usage: charts FOLDER")
		os.Exit(2)
	}
	for name, disciplines := range figures {
		if err := draw(filepath.Join(os.Args[1], name+".svg"), disciplines); err != nil {
			fmt.Fprintln(os.Stderr, "charts:", err)
			os.Exit(1)
		}
	}
}

func draw(path string, disciplines []string) error {
	load := sim.Load{Flows: 4, Algorithm: tcpmodel.CUBIC, RTT: 20 * time.Millisecond, Duration: 20 * time.Second}
	var results []sim.Result
	for _, words := range disciplines {
		spec, err := qdisc.Parse(words)
		if err != nil {
			return err
		}
		c := sim.Contender{Label: words, Settings: shaper.Settings{Line: qdisc.Line{Rate: 20 * units.Mbit, MTU: sim.MTU}, Qdisc: spec}}
		result, err := sim.Generate(context.Background(), load, c, 1, nil, func(float64) {})
		if err != nil {
			return err
		}
		results = append(results, result)
	}
	svg, err := sim.DelayChart(results).SVG(chart.Wide)
	if err != nil {
		return err
	}
	return os.WriteFile(path, svg, 0o644)
}
