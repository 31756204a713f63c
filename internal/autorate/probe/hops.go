package probe

import (
	"time"

	"aqmd/units"
)

// Where a host answers nothing, the routers on the way to it still say when a packet's hop limit ends.

const (
	// mostHops reaches the provider through a modem and two more routers in the home.
	mostHops = 4
	// hopGap is the time between two probes of a hop. All hops together stay within one host's limit.
	hopGap = 500 * time.Millisecond
	// limitedHopGap replaces it while answers go missing, since Linux sends one such error a second.
	limitedHopGap = 1050 * time.Millisecond
	// limitedLoss is the share of missing answers that shows such a limit.
	limitedLoss = 0.05
)

// hops has a record for each hop limit from 1 on. The first hops are the same for all hosts.
type hops [mostHops]record

// due returns the hop limit that has waited longest for its next probe, or 0 if none may have one now.
func (h *hops) due(now units.Time) (limit hopLimit) {
	for i := range h {
		r := &h[i]
		r.refresh(now)
		gap := hopGap
		if r.answers && r.loss > limitedLoss {
			gap = limitedHopGap
		}
		if !r.waiting() && now.Sub(r.asked) >= gap && (limit == 0 || r.asked < h.of(limit).asked) {
			limit = hopLimit(i + 1)
		}
	}
	return limit
}

func (h *hops) of(limit hopLimit) *record { return &h[limit-1] }
