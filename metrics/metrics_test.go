package metrics

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
)

// The manual has a row for each metric with its labels and help, and says once that classes repeat the queue's.
func TestTheManualListsEveryMetric(t *testing.T) {
	manual, err := os.ReadFile("../docs/monitoring.md")
	if err != nil {
		t.Fatal(err)
	}
	var want []string
	for _, f := range families {
		ofLink := strings.Replace(f.name, "aqmd_class_", "aqmd_", 1)
		if ofLink == f.name || !slices.ContainsFunc(families, func(other *family) bool { return other.name == ofLink }) {
			want = append(want, "| `"+f.name+"` | "+strings.Join(f.labels, ", ")+" | "+f.help+" |")
		}
	}
	got := regexp.MustCompile("(?m)^\\| `aqmd_.*$").FindAllString(string(manual), -1)
	for _, row := range want {
		if !slices.Contains(got, row) {
			t.Error("missing:", row)
		}
	}
	for _, row := range got {
		if !slices.Contains(want, row) {
			t.Error("not true:", row)
		}
	}
}

func TestAHungLoopFailsTheScrape(t *testing.T) {
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(NewCollector(func() (Snapshot, error) { return Snapshot{}, errors.New("no answer") }))
	if _, err := registry.Gather(); err == nil {
		t.Error("the scrape succeeded")
	}
}

func TestACollectorWithoutSnapshotsFailsTheScrape(t *testing.T) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(NewCollector(nil))
	_, err := registry.Gather()
	if err == nil || !strings.Contains(err.Error(), "no snapshot function") {
		t.Errorf("the scrape ended with %v", err)
	}
}

func TestANameThatIsNotUTF8DoesNotFailTheScrape(t *testing.T) {
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(NewCollector(func() (Snapshot, error) { return Snapshot{WAN: "w\xe4n"}, nil }))
	gathered, err := registry.Gather()
	if err != nil || !strings.Contains(fmt.Sprint(gathered), "w\uFFFDn") {
		t.Errorf("the scrape gave %v, %v", gathered, err)
	}
}
