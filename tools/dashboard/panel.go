package main

import (
	"regexp"
	"strings"

	"github.com/grafana/grafana-foundation-sdk/go/cog"
	"github.com/grafana/grafana-foundation-sdk/go/common"
	"github.com/grafana/grafana-foundation-sdk/go/dashboard"
	"github.com/grafana/grafana-foundation-sdk/go/heatmap"
	"github.com/grafana/grafana-foundation-sdk/go/prometheus"
	"github.com/grafana/grafana-foundation-sdk/go/stat"
	"github.com/grafana/grafana-foundation-sdk/go/timeseries"
)

type panel = cog.Builder[dashboard.Panel]

// query is PromQL without the instance filter, in which [] is the interval for rates, and a legend without the instance.
type query struct{ expression, legend string }

var selector = regexp.MustCompile(`\b((?:aqmd|process)_\w+|up\b)(?:\{([^}]*)\})?`)

func (q query) target(n int) *prometheus.DataqueryBuilder {
	expression := selector.ReplaceAllString(q.expression, `$1{instance=~"$$instance",$2}`)
	expression = strings.NewReplacer(",}", "}", "[]", "[$__rate_interval]").Replace(expression)
	return prometheus.NewDataqueryBuilder().RefId(string(rune('A' + n))).Expr(expression).LegendFormat(q.legend + " · {{instance}}")
}

// Widths, of Grafana's 24 columns.
const (
	eighth  = 3
	quarter = 6
	third   = 8
	half    = 12
)

func graph(title, description, unit string, width uint32, queries ...query) panel {
	p := timeseries.NewPanelBuilder().Title(title).Description(description).Datasource(dataSource).
		Span(width).Height(8).Unit(unit).Min(0).FillOpacity(8).
		Legend(common.NewVizLegendOptionsBuilder().ShowLegend(true).DisplayMode(common.LegendDisplayModeList).Placement(common.LegendPlacementBottom)).
		Tooltip(common.NewVizTooltipOptionsBuilder().Mode(common.TooltipDisplayModeMulti).Sort(common.SortOrderDescending))
	for n, q := range queries {
		p.WithTarget(q.target(n))
	}
	return p
}

// lamp shows a query's 0 or 1 as words, of which one is good.
func lamp(title, description string, q query, good, bad string, goodValue int) panel {
	values := [2]string{"0", "1"}
	states := map[string]dashboard.ValueMappingResult{
		values[goodValue]: {Text: &good, Color: new("green")}, values[1-goodValue]: {Text: &bad, Color: new("red")},
	}
	return tile(title, description, q, "no data").
		Mappings([]dashboard.ValueMapping{{ValueMap: &dashboard.ValueMap{Type: dashboard.MappingTypeValueToText, Options: states}}})
}

// tile shows the present value. Without one it is grey, where Grafana's default would be green.
func tile(title, description string, q query, noValue string, colours ...dashboard.Threshold) *stat.PanelBuilder {
	steps := append([]dashboard.Threshold{{Color: "#6e6e6e"}}, colours...)
	return stat.NewPanelBuilder().Title(title).Description(description).Datasource(dataSource).Span(eighth).Height(4).NoValue(noValue).
		ColorMode(common.BigValueColorModeBackground).GraphMode(common.BigValueGraphModeNone).TextMode(common.BigValueTextModeValueAndName).
		ReduceOptions(common.NewReduceDataOptionsBuilder().Calcs([]string{"last"})).
		Thresholds(dashboard.NewThresholdsConfigBuilder().Mode(dashboard.ThresholdsModeAbsolute).Steps(steps)).
		WithTarget(q.target(0).Instant())
}

// delayTile is green within grade A of the speed tests, and red beyond grade B.
func delayTile(title, description string, q query) panel {
	return tile(title, description, q, "not known",
		dashboard.Threshold{Value: new(0.0), Color: "green"}, dashboard.Threshold{Value: new(0.03), Color: "orange"}, dashboard.Threshold{Value: new(0.06), Color: "red"},
	).Unit("s")
}

func delayHeatmap(direction string) panel {
	q := query{expression: `sum by (le) (increase(aqmd_sojourn_seconds_bucket{direction="` + direction + `"}[]))`, legend: ""}
	return heatmap.NewPanelBuilder().Title("Delay in aqmd: " + direction).Description("How many packets waited how long.").
		Datasource(dataSource).Span(half).Height(8).Calculate(false).
		YAxis(heatmap.NewYAxisConfigBuilder().Unit("s")).
		Color(heatmap.NewHeatmapColorOptionsBuilder().Mode(heatmap.HeatmapColorModeScheme).Scheme("Spectral").Steps(64)).
		FilterValues(heatmap.NewFilterValueRangeBuilder().Le(1e-9)).
		WithTarget(q.target(0).Format(prometheus.PromQueryFormatHeatmap).LegendFormat("{{le}}"))
}

// percentiles queries the median and p99 of a histogram.
func percentiles(histogram, labels, legend string) (queries []query) {
	for _, p := range [][2]string{{"0.5", "p50"}, {"0.99", "p99"}} {
		queries = append(queries, query{
			"histogram_quantile(" + p[0] + ", sum by (instance, " + labels + "le) (rate(" + histogram + "_bucket[])))", legend + p[1],
		})
	}
	return queries
}
