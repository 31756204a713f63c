package daemon

import (
	"context"
	"maps"
	"net/netip"
	"slices"

	"aqmd/internal/autorate"
	"aqmd/internal/autorate/pathdelay"
	"aqmd/internal/autorate/reflector"
	"aqmd/internal/daemon/bridge"
	"aqmd/packet"
	"aqmd/shaper"
	"aqmd/tun"
	"aqmd/units"
)

// chooseController starts, keeps or ends the automatic rate, as the settings say.
func (d *direction) chooseController() {
	switch limits := d.settings.Auto; {
	case limits == nil:
		d.auto = nil
	case d.auto == nil:
		d.auto = autorate.New(d.way, *limits)
	default:
		d.auto.SetRange(*limits)
	}
}

// adjust takes one step of the automatic rate. It reports whether the path's delay has proved not to be a queue.
func (d *direction) adjust(queue pathdelay.Reading) (rebase bool, err error) {
	o := autorate.Observation{Queue: queue}
	if err := d.do(func(p *shaper.Pump, now units.Time) {
		arrived, sent, signals := p.Wire()
		if o.Now, o.Line, o.Signals = now, sent, signals; d.way == packet.Download {
			o.Line = arrived
		}
	}); err != nil {
		return false, err
	}
	before := d.auto.Rate()
	rebase = d.auto.Update(o)
	if rate := d.auto.Rate(); rate != before {
		err = d.do(func(p *shaper.Pump, now units.Time) { p.SetRate(rate, now) })
		d.police()
	}
	return rebase, err
}

// pingers is the reflectors that are being pinged.
type pingers struct {
	hosts []string
	stop  context.CancelFunc
}

// pingReflectors pings those that the settings name, in place of any others.
func (d *daemon) pingReflectors(hosts []string) {
	if slices.Equal(hosts, d.pingers.hosts) {
		return
	}
	if d.pingers.stop != nil {
		d.pingers.stop()
	}
	ctx, stop := context.WithCancel(context.Background())
	d.pingers = pingers{hosts, stop}
	d.path.SetReflectors(nil)
	addresses := map[string]netip.Addr{}
	wan := d.config.WAN
	through := func() (string, error) { return bridge.HostSide(wan) }
	for _, host := range hosts {
		go reflector.Pinger{Host: host, Length: tun.ProbeLength, Through: through, Log: d.Log, Busy: d.busy.Load, Found: func(address netip.Addr) {
			d.mu.Lock()
			defer d.mu.Unlock()
			if addresses[host] = address; ctx.Err() == nil {
				d.path.SetReflectors(slices.Collect(maps.Values(addresses)))
			}
		}}.Run(ctx)
	}
}
