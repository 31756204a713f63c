package daemon

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"aqmd/internal/autorate"
	"aqmd/internal/autorate/pathdelay"
	"aqmd/packet"
	"aqmd/shaper"
	"aqmd/tun"
	"aqmd/units"
)

const (
	// busyStep is how often samples are read while traffic flows. The kernel's ring holds twice as long.
	busyStep = 50 * time.Millisecond
	// restStep is how often they are read otherwise, which costs next to nothing.
	restStep = time.Second
	// autoRestStep replaces it under an automatic rate, which must notice traffic before that has built a long queue.
	autoRestStep = 250 * time.Millisecond

	// busySamples in one step count as traffic. Fewer are a stray packet and its answer.
	busySamples = 3
	// restAfter is how long traffic must pause before the steps lengthen. It outlasts TCP's first timeouts.
	restAfter = time.Second
)

// pacer measures the path beyond the shaper, and steers the automatic rates.
// It makes no slow call to the kernel, and never waits for anyone who does.
type pacer struct {
	host host
	// loops is filled before run starts.
	loops [2]*packetLoop
	// busy is set while there is traffic.
	busy atomic.Bool
	// busyUntil belongs to run.
	busyUntil units.Time

	// mu guards the fields below, and is held only to compute.
	mu   sync.Mutex
	path *pathdelay.Estimator
	// controllers has nil for a direction whose rate is not automatic.
	controllers [2]*autorate.Controller
	reflectors  map[string]netip.Addr
}

func newPacer(h host) *pacer {
	return &pacer{host: h, path: pathdelay.New(), reflectors: map[string]netip.Addr{}}
}

func (p *pacer) run(ctx context.Context) {
	for {
		step := p.step()
		if !sleep(ctx, untilNext(p.host.Now(), step)) {
			return
		}
	}
}

// step reads the samples and adjusts the rates. It returns how often to do so.
func (p *pacer) step() time.Duration {
	readings, controllers := p.measure()
	for way, controller := range controllers {
		if controller != nil {
			p.adjust(packet.Direction(way), controller, readings[way])
		}
	}
	automatic := controllers != [2]*autorate.Controller{}
	switch busy := p.busy.Load(); {
	case busy && automatic:
		return autorate.Step
	case busy:
		return busyStep
	case automatic:
		return autoRestStep
	}
	return restStep
}

func (p *pacer) measure() ([2]pathdelay.Reading, [2]*autorate.Controller) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := p.host.Now()
	traffic := 0
	p.host.Samples(func(s tun.Sample) {
		if p.path.Observe(s.Time, s.Direction, s.Link, s.Headers) {
			traffic++
		}
	})
	if traffic >= busySamples {
		p.busyUntil = now.Add(restAfter)
	}
	p.busy.Store(now < p.busyUntil)
	return p.path.Read(now), p.controllers
}

// adjust takes one step of an automatic rate. It ignores a hung loop, which the monitor reports.
func (p *pacer) adjust(way packet.Direction, controller *autorate.Controller, queue pathdelay.Reading) {
	loop := p.loops[way]
	observation := autorate.Observation{Queue: queue}
	var inForce units.Rate
	err := loop.do(func(pump *shaper.Pump, now units.Time) {
		arrived, sent, signals := pump.Wire()
		observation.Now = now
		observation.Signals = signals
		observation.Line = sent
		if way == packet.Download {
			observation.Line = arrived
		}
		inForce = loop.rate
	})
	if err != nil {
		return
	}

	p.mu.Lock()
	if notAQueue := controller.Update(observation); notAQueue {
		p.path.Rebase()
	}
	rate := controller.Rate()
	p.mu.Unlock()
	if rate != inForce {
		_ = loop.setAutomaticRate(rate) // the next step tries again
	}
}

// setRange starts a direction's automatic rate, changes its bounds, or with nil ends it.
func (p *pacer) setRange(way packet.Direction, limits *autorate.Range) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case limits == nil:
		p.controllers[way] = nil
	case p.controllers[way] == nil:
		p.controllers[way] = autorate.New(way, *limits)
	default:
		p.controllers[way].SetRange(*limits)
	}
}

// rate returns a direction's automatic rate, or 0 if it has none.
func (p *pacer) rate(way packet.Direction) units.Rate {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.controllers[way] == nil {
		return 0
	}
	return p.controllers[way].Rate()
}

func (p *pacer) addReflector(name string, address netip.Addr) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.reflectors[name] = address
	p.path.SetReflectors(slices.Collect(maps.Values(p.reflectors)))
}

func (p *pacer) forgetReflectors() {
	p.mu.Lock()
	defer p.mu.Unlock()
	clear(p.reflectors)
	p.path.SetReflectors(nil)
}

// pathState is a copy of what the pacer knows. Its arrays are indexed by packet.Direction.
type pathState struct {
	roundTrips units.Histogram
	queues     [2]units.Histogram
	// loneWitness is set if only one remote host showed the latest queue.
	loneWitness [2]bool
	// automatic has nil for a direction whose rate is not.
	automatic [2]*autorate.State
}

func (p *pacer) state() pathState {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := pathState{roundTrips: p.path.RTT, queues: p.path.Queue, loneWitness: p.path.Lone}
	for way, controller := range p.controllers {
		if controller != nil {
			s.automatic[way] = new(controller.State())
		}
	}
	return s
}
