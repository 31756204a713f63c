package main

import (
	"bytes"
	"os"
	"testing"
)

func TestTheShippedDashboardIsCurrent(t *testing.T) {
	want, err := render()
	if err != nil {
		t.Fatal(err)
	}
	if got, err := os.ReadFile("../../configs/grafana/dashboards/aqmd.json"); err != nil || !bytes.Equal(got, want) {
		t.Errorf("run \"make dashboard\" (%v)", err)
	}
}
