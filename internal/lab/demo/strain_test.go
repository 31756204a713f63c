package demo

import (
	"strings"
	"testing"
	"time"
)

func TestABusyMachineIsNamedBesideTheFigures(t *testing.T) {
	for want, s := range map[string]strain{
		"97% busy":      {busy: 0.97},
		"took 20%":      {busy: 0.5, stolen: 0.2},
		"late by 12 ms": {lateness: 12 * time.Millisecond},
	} {
		r := Results{strain: s}
		var page strings.Builder
		if err := Report([]Results{r}).Write(&page); err != nil {
			t.Fatal(err)
		}
		if !strings.Contains(r.String(), want) || !strings.Contains(page.String(), want) {
			t.Errorf("%+v gives %q", s, r)
		}
	}
	if calm := (Results{strain: strain{busy: 0.6, stolen: 0.02, lateness: 2 * time.Millisecond}}); strings.Contains(calm.String(), "too busy") {
		t.Errorf("a calm machine gives %q", calm)
	}
}
