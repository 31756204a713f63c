package daemon

import (
	"time"

	"aqmd/metrics"
	"aqmd/units"
)

// waryRound is the length of a round of counts while something is or may be wrong.
// With rounds of a second otherwise, a faulty detour stops within three seconds.
const waryRound = 250 * time.Millisecond

// checkCounts holds the kernel's counts against the port's, and stops or resumes the detour.
func (d *direction) checkCounts(now units.Time) {
	if d.port == nil {
		return
	}
	round, ready, err := d.port.NextRound()
	if err != nil || !ready {
		return // an interface has gone or the loop is late, and each is reported elsewhere
	}
	d.auditedAt = now
	before := d.audit.Problem()
	if ration, changed := d.audit.Observe(round, now); changed {
		d.port.Ration(ration)
	}
	switch after := d.audit.Problem(); {
	case before == nil && after != nil:
		d.log.Error(after.Text, "problem", string(metrics.LosingPackets), "counts", round)
	case before != nil && after == nil:
		d.log.Info("the problem has ended", "problem", string(metrics.LosingPackets))
	}
}
