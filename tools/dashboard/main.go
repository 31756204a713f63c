// Command dashboard prints the Grafana dashboard.
package main

import (
	"encoding/json"
	"fmt"
	"os"

	"github.com/grafana/grafana-foundation-sdk/go/common"
	"github.com/grafana/grafana-foundation-sdk/go/dashboard"
)

func main() {
	text, err := render()
	if err == nil {
		_, err = os.Stdout.Write(text)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "dashboard:", err)
		os.Exit(1)
	}
}

var dataSource = common.DataSourceRef{Type: new("prometheus"), Uid: new("${datasource}")}

func render() ([]byte, error) {
	//nolint:staticcheck // Provisioning from files, and every Grafana before 12, need this first schema.
	board := dashboard.NewDashboardBuilder("aqmd").Uid("aqmd").Tags([]string{"aqmd", "network"}).
		Description("Whether the line is up, how calls fare, where the delay is, and who uses how much.").
		Time("now-1h", "now").Refresh("10s").Tooltip(dashboard.DashboardCursorSyncCrosshair).
		WithVariable(dashboard.NewDatasourceVariableBuilder("datasource").Label("Data source").Type("prometheus")).
		WithVariable(dashboard.NewQueryVariableBuilder("instance").Label("Instance").Datasource(dataSource).
			Query(dashboard.StringOrMap{String: new("label_values(aqmd_info, instance)")}).
			Refresh(dashboard.VariableRefreshOnTimeRangeChanged).Sort(dashboard.VariableSortAlphabeticalAsc).Multi(true).IncludeAll(true))
	for _, r := range openRows() {
		board.WithRow(dashboard.NewRowBuilder(r.title))
		for _, p := range r.panels {
			board.WithPanel(p)
		}
	}
	for _, r := range foldedRows() {
		heading := dashboard.NewRowBuilder(r.title).Collapsed(true)
		for _, p := range r.panels {
			heading.WithPanel(p)
		}
		board.WithRow(heading)
	}
	built, err := board.Build()
	if err != nil {
		return nil, err
	}
	text, err := json.MarshalIndent(built, "", "  ")
	return append(text, '\n'), err
}
