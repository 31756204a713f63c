package e2e

import (
	"strconv"
	"strings"
	"testing"

	"aqmd/internal/lab"
	"aqmd/packet"
)

// scrape is one answer of /metrics: each series, as written, and its value.
type scrape map[string]float64

func scrapeOf(t *testing.T, d *lab.Daemon) scrape {
	t.Helper()
	page, err := d.Get("/metrics")
	check(t, err)
	s := scrape{}
	for line := range strings.Lines(page) {
		if space := strings.LastIndexByte(line, ' '); line[0] != '#' {
			s[line[:space]], err = strconv.ParseFloat(strings.TrimSpace(line[space:]), 64)
			check(t, err)
		}
	}
	return s
}

// sum adds up the series of a metric that have all the given label values.
func (s scrape) sum(name string, values ...string) (total float64) {
	for series, value := range s {
		metric, labels, _ := strings.Cut(series, "{")
		matches := metric == name
		for _, v := range values {
			matches = matches && strings.Contains(labels, strconv.Quote(v))
		}
		if matches {
			total += value
		}
	}
	return total
}

// checkIdentities holds the counters of one queue against each other.
func (s scrape) checkIdentities(t *testing.T, prefix string, values ...string) {
	t.Helper()
	get := func(name string, more ...string) float64 { return s.sum(prefix+name, append(more, values...)...) }
	before, after := get("dropped_packets_total", "before_enqueue"), get("dropped_packets_total", "after_dequeue")
	enqueued, dequeued := get("enqueued_packets_total"), get("dequeued_packets_total")
	if get("dropped_packets_total") != before+after || get("received_packets_total") != before+enqueued ||
		get("queued_packets") != enqueued-dequeued || get("sent_packets_total") != dequeued-after {
		t.Fatalf("the identities do not hold for %v in %v", values, s)
	}
}

func (s scrape) checkLinkIdentities(t *testing.T) {
	t.Helper()
	for _, d := range packet.Directions {
		s.checkIdentities(t, "aqmd_", d.String())
	}
}
