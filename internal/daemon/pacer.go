package daemon

import (
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"aqmd/internal/autorate"
	"aqmd/internal/config"
	"aqmd/internal/daemon/inside"
	"aqmd/internal/detour"
	"aqmd/internal/quality"
	"aqmd/packet"
	"aqmd/shaper"
	"aqmd/units"
)

const (
	// busyStep is how often samples are read while traffic flows. The kernel's ring holds so long at the highest rate.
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
	log  *slog.Logger
	// These three are set before run starts. Each of hosts belongs to its loop.
	loops [2]*packetLoop
	hosts [2]*inside.Cache
	// noteUpload is handed the start of each sampled upload.
	noteUpload func(*packet.Headers, []byte)
	// busy is set while there is traffic.
	busy atomic.Bool
	// paused is set while the rates are lifted. The automatic ones then stay as they are.
	paused atomic.Bool
	// These belong to run.
	busyUntil units.Time
	// intercepted is the answers that the host has been told of.
	intercepted detour.Answers
	probedAt    units.Time

	// mu guards the fields below, and is held only to compute.
	mu         sync.Mutex
	tuner      *autorate.Tuner
	reflectors map[string]netip.Addr
	// answers has seen the samples up to sampledAt.
	answers   quality.Silence
	sampledAt units.Time
}

func newPacer(h host, log *slog.Logger) *pacer {
	return &pacer{host: h, log: log, tuner: autorate.NewTuner(newRandom()), reflectors: map[string]netip.Addr{}}
}

func (p *pacer) run(ctx context.Context) {
	for {
		step := p.step()
		if !sleep(ctx, untilNext(p.host.Now(), step)) {
			return
		}
	}
}

// step reads the samples, adjusts the rates and sends the probes that are due. It returns how often to do so.
func (p *pacer) step() time.Duration {
	counts, automatic := p.count()
	probes := p.tune(counts)
	for _, way := range packet.Directions {
		if rate := p.rate(way); rate != 0 && rate != counts[way].inForce {
			_ = p.loops[way].setAutomaticRate(rate) // the next step tries again
		}
	}
	if len(probes) > 0 {
		p.send(probes)
	}
	p.stopIntercepting()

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

// loopCounts is what the pacer asks of a packet loop.
type loopCounts struct {
	autorate.Counts
	inForce units.Rate
}

// count asks the loops whose rates are automatic, and reports whether there are any.
// It passes over a hung loop, which the monitor reports.
func (p *pacer) count() (counts [2]loopCounts, automatic bool) {
	for _, way := range packet.Directions {
		if p.rate(way) == 0 {
			continue
		}
		automatic = true
		if p.paused.Load() {
			continue
		}
		loop, hosts, read := p.loops[way], p.hosts[way], new(loopCounts)
		err := loop.do(func(pump *shaper.Pump, now units.Time) {
			arrived, sent, signals := pump.Wire()
			read.Counts = autorate.Counts{Now: now, Line: sent, Offered: arrived, Calls: hosts.CallBytes, Signals: signals, Drops: hosts.Drops.Take()}
			if way == packet.Download {
				read.Line = arrived
			}
			read.inForce = loop.rate
		})
		if err == nil {
			counts[way] = *read
		}
	}
	return counts, automatic
}

func (p *pacer) tune(counts [2]loopCounts) (probes [][]byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := p.host.Now()
	traffic := 0
	var h packet.Headers
	p.host.Samples(func(s detour.Sample) {
		h.Parse(s.Link, s.Headers)
		if p.tuner.Observe(s.Time, s.Direction, &h, s.Headers) {
			traffic++
			p.answers.Observe(s.Time, s.Direction, &h, s.Headers)
		}
		if s.Direction == packet.Upload && p.noteUpload != nil {
			p.noteUpload(&h, s.Headers)
		}
	})
	p.sampledAt = now
	if traffic >= busySamples {
		p.busyUntil = now.Add(restAfter)
	}
	p.busy.Store(now < p.busyUntil)
	return p.tuner.Step(now, [2]autorate.Counts{counts[0].Counts, counts[1].Counts})
}

// send puts probes on the line, past the upload's queue.
func (p *pacer) send(probes [][]byte) {
	p.intercept()
	p.probedAt = p.host.Now()
	left, err := p.loops[packet.Upload].inject(probes)
	if err != nil {
		return // they count as unanswered, and the monitor reports the loop
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.tuner.Prober.Sent(left)
}

// intercept keeps the answers from reaching the home.
func (p *pacer) intercept() {
	p.mu.Lock()
	signature := p.tuner.Prober.Signature()
	answers := detour.Answers{LinkHeader: slices.Clone(p.tuner.Prober.LinkHeader()), Port: signature.Port, Cookie: signature.Cookie}
	p.mu.Unlock()
	sameSignature := answers.Port == p.intercepted.Port && answers.Cookie == p.intercepted.Cookie
	if sameSignature && len(answers.LinkHeader) == len(p.intercepted.LinkHeader) {
		return
	}
	p.host.Intercept(answers)
	p.intercepted = answers
}

// stopIntercepting leaves every download alone again, once no answer can still come.
func (p *pacer) stopIntercepting() {
	const latestAnswer = 10 * time.Second // beyond the longest queues of a cellular line
	if p.intercepted.Port == 0 || p.host.Now().Sub(p.probedAt) < latestAnswer {
		return
	}
	p.intercepted = detour.Answers{}
	p.host.Intercept(p.intercepted)
}

// configure starts, changes or ends the automatic rates.
func (p *pacer) configure(c *config.Config) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.tuner.Probes = c.Probes
	p.tuner.FixedUpload = 0
	if upload := c.Directions[packet.Upload]; upload.Auto == nil && upload.Rate.Paced() {
		p.tuner.FixedUpload = upload.Rate
	}
	for _, way := range packet.Directions {
		p.tuner.SetRange(way, c.Directions[way].Auto)
	}
}

// rate returns a direction's automatic rate, or 0 if it has none.
func (p *pacer) rate(way packet.Direction) units.Rate {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.tuner.Rate(way)
}

// rivalry returns how a direction's flows have got on since the last call.
func (p *pacer) rivalry(way packet.Direction) autorate.Rivalry {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.tuner.Rivalry(way)
}

// silence returns for how long the line has been dead, or else 0 and how long ago it last was.
func (p *pacer) silence() (lasted, endedAgo time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if since := p.answers.Since(p.sampledAt); since != 0 {
		return p.host.Now().Sub(since), 0
	}
	return 0, p.host.Now().Sub(p.answers.Ended())
}

// slowHosts returns the queues that remote hosts have of their own, by packet.Direction.
func (p *pacer) slowHosts() (queues [2]map[packet.Addr]time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, way := range packet.Directions {
		queues[way] = p.tuner.Path.SlowHosts(way, p.sampledAt)
	}
	return queues
}

func (p *pacer) addReflector(name string, address netip.Addr) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.reflectors[name] = address
	p.tuner.Path.SetReflectors(slices.Collect(maps.Values(p.reflectors)))
}

func (p *pacer) forgetReflectors() {
	p.mu.Lock()
	defer p.mu.Unlock()
	clear(p.reflectors)
	p.tuner.Path.SetReflectors(nil)
}

// pathState is a copy of what the pacer knows. Its arrays are indexed by packet.Direction.
type pathState struct {
	roundTrips units.Histogram
	queues     [2]units.Histogram
	// oneRemoteHost is set if only one remote host showed the latest queue.
	oneRemoteHost [2]bool
	// automatic has nil for a direction whose rate is not.
	automatic [2]*autorate.State
}

func (p *pacer) state() pathState {
	p.mu.Lock()
	defer p.mu.Unlock()
	path := p.tuner.Path
	s := pathState{roundTrips: path.RTT, queues: path.Queue, oneRemoteHost: path.Lone}
	for _, way := range packet.Directions {
		s.automatic[way] = p.tuner.State(way)
	}
	return s
}
