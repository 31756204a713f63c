package experiment

import (
	"bytes"
	"encoding/csv"
	"math"
	"slices"
	"strconv"
	"strings"

	"aqmd/internal/render/chart"
	"aqmd/internal/sim/workload"
	"aqmd/qdisc"
)

// File is one of the results' files.
type File struct {
	Name     string
	Contents []byte
}

// Files returns the results as CSV, and each chart as SVG.
func (r *Results) Files() ([]File, error) {
	sheets := map[string][][]string{
		"summary.csv": r.sheet([]string{"phase"}, bothPhases, meanDelay, median, p90, p99, maxDelay, throughput, goodput, dropped, marked, fairness),
	}
	if r.Senders != nil {
		sheets["groups.csv"] = r.sheet([]string{"group"}, groupRows, meanDelay, median, p90, p99, maxDelay, throughput, goodput, dropped, marked, completion)
		sheets["flows.csv"] = r.sheet([]string{"group", "flow"}, flowRows, meanDelay, maxDelay, throughput, goodput, dropped, marked)
	}
	if r.KeepsSeries() {
		sheets["series.csv"] = r.seriesSheet()
	}
	var files []File
	for name, rows := range sheets {
		var text bytes.Buffer
		if err := csv.NewWriter(&text).WriteAll(rows); err != nil {
			return nil, err
		}
		files = append(files, File{Name: name, Contents: text.Bytes()})
	}
	for _, c := range r.charts() {
		svg, err := c.SVG(chart.Wide)
		if err != nil {
			return nil, err
		}
		files = append(files, File{Name: c.name + ".svg", Contents: svg})
	}
	slices.SortFunc(files, func(a, b File) int { return strings.Compare(a.Name, b.Name) })
	return files, nil
}

func bothPhases(c *Cell) []row {
	rows := []row{{names: []string{"steady"}, pick: steady}}
	if c.Warmup > 0 {
		rows = append(rows, row{names: []string{"startup"}, pick: startup})
	}
	return rows
}

func flowRows(c *Cell) (rows []row) {
	for i, f := range c.Runs[0].Flows {
		rows = append(rows, row{names: []string{c.Load.Groups[f.Group].Label, strconv.Itoa(i)}, pick: flowAt(i), group: &c.Load.Groups[f.Group]})
	}
	return rows
}

// number gives nine digits without an exponent, or nothing for NaN.
func number(v float64) string {
	if math.IsNaN(v) {
		return ""
	}
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'e', 8, 64), 64) // it reads what has just been written
	return strconv.FormatFloat(rounded, 'f', -1, 64)
}

// settingColumns begins each sheet.
var settingColumns = []string{"qdisc", "rate_bits_per_second", "rtt_seconds", "flows", "senders"}

// settings gives a group's own round trip, if it is handed one.
func (c *Cell) settings(g *workload.Group) []string {
	contender := &c.Contenders[c.Contender]
	rate := ""
	if contender.Rate.Paced() {
		rate = strconv.FormatInt(int64(contender.Rate), 10)
	}
	if len(c.Load.Groups) == 0 {
		return []string{contender.Label, rate, "", "", ""}
	}
	senders := strings.Join(texts(c.Load.Groups, func(g workload.Group) string { return g.Label }), " + ")
	rtt := c.rtt
	if g != nil {
		rtt = g.RTT
	}
	return []string{contender.Label, rate, number(rtt.Seconds()), strconv.Itoa(len(c.Runs[0].Flows)), senders}
}

// sheet follows each measure with the margin of its confidence interval.
func (r *Results) sheet(columns []string, rowsOf func(*Cell) []row, measures ...measure) [][]string {
	heading := slices.Concat(settingColumns, columns, []string{"seeds"})
	for _, m := range measures {
		heading = append(heading, m.column, m.column+"_ci95")
	}
	rows := [][]string{heading}
	for i := range r.Cells {
		c := &r.Cells[i]
		for _, row := range rowsOf(c) {
			cells := slices.Concat(c.settings(row.group), row.names, []string{strconv.Itoa(len(c.Runs))})
			for _, m := range measures {
				e := c.measure(row.pick, m)
				cells = append(cells, number(e.mean), number(e.margin))
			}
			rows = append(rows, cells)
		}
	}
	return rows
}

// seriesSheet has a row for each step of each cell's first run, and a column for each variable that any controller has.
func (r *Results) seriesSheet() [][]string {
	gauges := slices.DeleteFunc(qdisc.Gauges(), func(g qdisc.Gauge) bool {
		return !slices.ContainsFunc(r.Cells, func(c Cell) bool {
			_, has := c.Runs[0].Reading(g)
			return has
		})
	})
	counts := []string{"time_seconds", "mean_delay_seconds", "queue_bytes", throughput.column, goodput.column, "received_packets", "dropped_packets", "marked_packets"}
	rows := [][]string{slices.Concat(settingColumns, counts, texts(gauges, qdisc.Gauge.String))}
	for i := range r.Cells {
		settings := r.Cells[i].settings(nil)
		for s := range steps(&r.Cells[i].Runs[0]) {
			values := []float64{
				s.At.Seconds(), meanDelay.of(s.part), float64(s.Queued), throughput.of(s.part), goodput.of(s.part),
				float64(s.part.Received), float64(s.part.Dropped), float64(s.part.Marked),
			}
			for _, g := range gauges {
				values = append(values, s.gauge(g))
			}
			rows = append(rows, slices.Concat(settings, texts(values, number)))
		}
	}
	return rows
}
