package qdisc

import (
	"slices"

	"aqmd/units"
)

// roomForAny is a memory limit within which the longest packet fits.
const roomForAny = 256 * units.KiB

// lonePasser is a discipline that may be sure to leave a lone packet alone. RED and PIE
// cannot be: they remember a queue that has gone, and may drop for it.
type lonePasser interface {
	passesLone() bool
}

// PassesLone reports whether each packet that finds the queue empty is dequeued at once
// and unchanged, whatever came before it. The answer holds until Replace or SetRate.
func (q *Queue) PassesLone() bool {
	passer, ok := q.discipline.(lonePasser)
	return ok && passer.passesLone()
}

// A flow's last packet always goes, and only one that has waited is marked.
func (c *tinSet) passesLone() bool { return !c.wash && c.limit >= roomForAny && c.q.each == 0 }

// CoDel spares a packet that has not waited.
func (c *codel) passesLone() bool { return c.limit > 0 }

func (f *fqCodel) passesLone() bool {
	return f.settings.limit > 0 && f.settings.memoryLimit >= roomForAny
}

func (c *classful) passesLone() bool {
	return !slices.ContainsFunc(c.classes, func(k class) bool { return k.hasCap() || !k.queue.PassesLone() })
}
