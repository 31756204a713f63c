package daemon

import (
	"context"
	"net/netip"
	"slices"
	"sync"

	"aqmd/internal/autorate/reflector"
	"aqmd/internal/daemon/bridge"
	"aqmd/internal/detour"
)

// pingers is the goroutines that ping reflectors.
type pingers struct {
	hosts   []string
	cancel  context.CancelFunc // nil if none runs
	running sync.WaitGroup
}

func (p *pingers) stopAll() {
	if p.cancel != nil {
		p.cancel()
	}
	p.running.Wait()
	p.hosts, p.cancel = nil, nil
}

// pingReflectors pings the given hosts, in place of any others. The caller holds the lock.
func (d *daemon) pingReflectors(hosts []string) {
	if slices.Equal(hosts, d.pingers.hosts) {
		return
	}
	d.pingers.stopAll()
	d.pacer.forgetReflectors()

	ctx, cancel := context.WithCancel(context.Background())
	d.pingers.hosts, d.pingers.cancel = hosts, cancel
	wan := d.config.WAN
	for _, name := range hosts {
		pinger := reflector.Pinger{
			Host:    name,
			Length:  detour.ProbeLength,
			Through: func() (string, error) { return bridge.HostSide(wan) },
			Log:     d.Log,
			Busy:    d.pacer.busy.Load,
			Found:   func(address netip.Addr) { d.pacer.addReflector(name, address) },
		}
		d.pingers.running.Go(func() { pinger.Run(ctx) })
	}
}
