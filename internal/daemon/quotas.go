package daemon

import (
	"slices"
	"time"

	"aqmd/internal/quality"
	"aqmd/units"
)

// quotaStarts returns when the present period began, for each class with a quota.
func (d *daemon) quotaStarts(now time.Time) map[string]time.Time {
	starts := map[string]time.Time{}
	for i := range d.config.Rules {
		if rule := &d.config.Rules[i]; rule.Quota.Volume != 0 {
			starts[rule.Name] = rule.Quota.Period.Start(now, d.config.MonthStarts)
		}
	}
	return starts
}

// quotaUses leaves out the classes that the history has not counted yet. The caller holds the lock.
func (d *daemon) quotaUses() (uses []quality.QuotaUse) {
	totals := d.keeper.Totals()
	if totals == nil {
		return nil
	}
	for i := range d.config.Rules {
		rule := &d.config.Rules[i]
		used, isCounted := totals.Quotas[rule.Name]
		if rule.Quota.Volume == 0 || !isCounted {
			continue
		}
		use := quality.QuotaUse{Class: rule.Name, Used: used, Volume: rule.Quota.Volume, Since: rule.Quota.Period.Start(d.localTime(), d.config.MonthStarts)}
		if use.IsUsedUp() {
			use.Throttle = rule.Quota.Over
		}
		uses = append(uses, use)
	}
	return uses
}

// updateThrottles caps the classes that have used up their quotas, and reports whether that is a change. The caller holds the lock.
func (d *daemon) updateThrottles() bool {
	byClass := map[string]units.Rate{}
	for _, use := range d.quotaUses() {
		byClass[use.Class] = use.Throttle
	}
	throttles := make([]units.Rate, len(d.config.Rules))
	for i := range throttles {
		throttles[i] = byClass[d.config.Rules[i].Name]
	}
	if slices.Equal(throttles, d.throttles) {
		return false
	}
	for i, rate := range throttles {
		if rate != 0 && (d.throttles == nil || d.throttles[i] == 0) {
			d.Log.Info("a class has used up its quota", "class", d.config.Rules[i].Name, "rate", rate)
		}
	}
	d.throttles = throttles
	d.config.SetThrottles(throttles)
	return true
}
