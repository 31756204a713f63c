package daemon

import (
	"reflect"
	"time"

	"aqmd/internal/traffic/names"
	"aqmd/packet"
	"aqmd/shaper"
	"aqmd/units"
)

// namesForFlows is how long "aqmd flows" has names read in a home whose rules need none.
const namesForFlows = 10 * time.Minute

// useRules takes the rules of d.config, and fills in what its classes match now. The caller holds the lock, and configures the directions.
func (d *daemon) useRules() {
	d.rules.Use(&d.config)
	d.watcher.Use(&d.config)
	d.updateMatches()
	d.throttles = nil
	d.updateThrottles()
}

// updateMatches reports whether the classes now match anything else than before.
func (d *daemon) updateMatches() bool {
	now := d.host.Clock()
	_ = d.rules.Update(now) // "aqmd status" reports a file that cannot be read
	matches := d.rules.Matches(now)
	changed := !reflect.DeepEqual(matches, d.matches)
	d.matches = matches
	d.config.SetMatches(matches)
	return changed
}

// followRules keeps the classes in step with the leases, the clock and their quotas. The caller holds the lock.
func (d *daemon) followRules() error {
	if err := d.switchNames(); err != nil {
		return err
	}
	matchesChanged := d.rules.CanChange() && d.updateMatches()
	if throttlesChanged := d.updateThrottles(); !matchesChanged && !throttlesChanged {
		return nil
	}
	if err := d.configureDirections(); err != nil {
		d.matches, d.throttles = nil, nil // so that the next call tries again
		return err
	}
	return nil
}

func (d *daemon) configureDirections() error {
	for _, way := range d.directions {
		way.adopt(&d.config)
		if err := way.configure(); err != nil {
			return err
		}
	}
	return nil
}

// useSiteRules has the connections labelled by the domains and apps of d.config. The caller holds the lock.
func (d *daemon) useSiteRules() error {
	rules := d.config.SiteRules()
	for _, way := range d.directions {
		if err := way.loop.do(func(*shaper.Pump, units.Time) { way.hosts.UseRules(rules) }); err != nil {
			return err
		}
	}
	return d.switchNames()
}

func (d *daemon) wantsNames() bool {
	return len(d.config.SiteRules()) > 0 || d.host.Now() < d.namesUntil
}

// switchNames has names read only while something needs them. The caller holds the lock.
func (d *daemon) switchNames() error { return d.sites.Switch(d.wantsNames() && !d.stopped) }

// nameConnection may be called from any goroutine.
func (d *daemon) nameConnection(uploadKey packet.Key, site *names.Site) {
	for _, way := range d.directions {
		way.hosts.Name(uploadKey, site)
	}
}
