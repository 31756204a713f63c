package autorate

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"aqmd/internal/autorate/pathdelay"
	"aqmd/internal/autorate/probe"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

const (
	// passiveLasts is how long the traffic's own evidence must be missing before probes are sent in its place.
	passiveLasts = 200 * time.Millisecond
	// passiveSettles is how long it must be back before they stop. Stray requests give evidence for shorter spells.
	passiveSettles = time.Second
	// calmAfter is how long steady traffic must have met no queue before few probes will do.
	calmAfter = 10 * time.Second
	// trafficGrowth ends the calm, since more traffic may fill the line.
	trafficGrowth = 1.25
	// readingLasts bridges the gaps between readings that the few probes of a calm line leave.
	readingLasts = time.Second

	// No line's upload is thought to be slower than slowestUpload, or than its download by more than mostAsymmetry, as ADSL2+ is.
	slowestUpload = 250 * units.Kbit
	mostAsymmetry = 25
)

// Counts is what a direction's shaper has counted so far.
type Counts struct {
	// Now is when they were read.
	Now units.Time
	// Line counts what has entered the line (upload) or left it (download), in bytes with framing.
	Line qdisc.Tally
	// Offered counts what has reached the shaper, likewise. For the download that is the same.
	Offered qdisc.Tally
	// Calls counts the part of that which belongs to calls.
	Calls units.Bytes
	// Signals counts the shaper's own drops and marks.
	Signals qdisc.Packets
	// Drops has those of its drops that have not been handed over yet.
	Drops []Drop
}

// Tuner measures one line, and steers those of its directions whose rates are automatic.
// Its arrays are indexed by packet.Direction.
type Tuner struct {
	// Path has the measurements, whether or not a rate is automatic.
	Path   *pathdelay.Estimator
	Prober *probe.Prober
	// Probes allows probes, which are sent only for an automatic rate.
	Probes bool
	// FixedUpload is the upload's rate if that is fixed, or 0.
	FixedUpload units.Rate

	// controllers has nil for a direction whose rate is not automatic.
	controllers [2]*Controller
	volumes     [2]probe.Volume
	contests    [2]contest
	peers       [2]peers
	losses      [2]lossMeter
	blindness   [2]Blindness
	turns       turns
	reported    [2]lastingReading
	// lackingSince is when the traffic's own evidence began to fall short, or 0. lackingAt is when it last did.
	lackingSince, lackingAt units.Time
	// stirredAt is when a queue last showed or the traffic grew, beyond calmTraffic.
	stirredAt   units.Time
	calmTraffic [2]units.Rate
}

// NewTuner returns a tuner without an automatic rate.
func NewTuner(random *rand.Rand) *Tuner {
	return &Tuner{Path: pathdelay.New(), Prober: probe.New(random)}
}

// SetRange starts a direction's automatic rate, changes its bounds, or with nil ends it.
func (t *Tuner) SetRange(d packet.Direction, limits *Range) {
	switch {
	case limits == nil:
		t.controllers[d] = nil
	case t.controllers[d] == nil:
		t.controllers[d] = New(d, *limits)
	default:
		t.controllers[d].SetRange(*limits)
	}
}

// Rate returns a direction's automatic rate, or 0 if it has none.
func (t *Tuner) Rate(d packet.Direction) units.Rate {
	if t.controllers[d] == nil {
		return 0
	}
	return t.controllers[d].Rate()
}

// State returns what there is to show of a direction's automatic rate, or nil if it has none.
func (t *Tuner) State(d packet.Direction) *State {
	if t.controllers[d] == nil {
		return nil
	}
	state := t.controllers[d].State()
	state.Evidence = t.reported[d].Known && !t.reported[d].Unproven
	state.Blind = t.blindness[d]
	return &state
}

func (t *Tuner) mayProbe() bool { return t.Probes && t.controllers != [2]*Controller{} }

// Observe takes the start of an upload as it left, or of a download as it arrived, which h describes.
// It reports whether that was the home's traffic, and not a probe or a ping of aqmd's.
func (t *Tuner) Observe(now units.Time, d packet.Direction, h *packet.Headers, frame []byte) (traffic bool) {
	if t.mayProbe() {
		own, answer := t.Prober.Own(now, d, h, frame)
		if answer != nil {
			t.Path.Answer(*answer)
		}
		if own {
			return false
		}
		t.Prober.Note(now, d, h, frame)
	}
	t.volumes[d].Add(h.IPLen(), now)
	if h.IPLen() >= probe.LargePacket {
		t.observeLarge(now, d, h, frame)
	}
	return t.Path.Observe(now, d, h, frame)
}

func (t *Tuner) observeLarge(now units.Time, d packet.Direction, h *packet.Headers, frame []byte) {
	t.contests[d].add(now, &h.Key, h.IPLen())
	if t.controllers[d] != nil {
		flow := asUpload(d, h.Key)
		t.peers[d].add(now, flow.Dst, h.IPLen())
		t.losses[d].add(now, flow, dataOf(h, frame))
	}
}

// asUpload returns the key that a flow's uploads have.
func asUpload(d packet.Direction, key packet.Key) packet.Key {
	if d == packet.Download {
		return key.Reverse()
	}
	return key
}

// Rivalry returns how a direction's flows have got on since the last call.
func (t *Tuner) Rivalry(d packet.Direction) Rivalry { return t.contests[d].close(d) }

// Step adjusts the automatic rates, and returns the probes to send now. Call it once in Step while
// traffic flows. It needs the counts only of automatic directions, and passes over one whose counts are zero.
func (t *Tuner) Step(now units.Time, counts [2]Counts) (probes [][]byte) {
	bulk := [2]bool{t.volumes[packet.Upload].Bulk(now), t.volumes[packet.Download].Bulk(now)}
	readings := t.Path.Read(now, bulk)
	proxy := t.Path.Proxy(now)
	want := probe.Want{EchoFollows: t.Path.EchoFollows(), EchoSkips: t.Path.EchoSkips(), NoHandshakes: proxy == pathdelay.HasProxy}
	takeTurns := !slices.Contains(t.controllers[:], nil)
	if takeTurns {
		t.turns.advance(now, t.controllers[t.turns.holder])
	}
	lacking := false
	for _, d := range packet.Directions {
		if t.controllers[d] == nil || counts[d].Now == 0 {
			continue
		}
		reading := readings[d]
		concerns := t.peers[d].judge(now, d, reading, t.Path, t.Prober)
		// Servers that are doubted may still show that there is no queue.
		if concerns.doubted && (!reading.Known || reading.Delay > tolerated/2) {
			reading = t.Path.ReadRouters(d, now)
		}
		if concerns.newlyDoubted {
			t.controllers[d].startOver(now)
		}
		o := Observation{Counts: counts[d], Queue: reading, Bulk: bulk[d], Ambiguous: bulk[1-d] && !reading.Directed}
		o.Newcomer = concerns.newcomer
		o.Waits = o.Ambiguous && takeTurns && t.turns.holder != d
		t.steer(d, o)
		t.reported[d].note(reading, now)
		t.blindness[d] = Sighted
		if !bulk[d] {
			continue
		}
		t.blindness[d] = t.blindnessOf(d, o.Ambiguous, proxy)
		t.noteCalm(d, reading, now)
		// One host's word is not enough if others could be asked.
		unconfirmed := reading.Lone && t.mayProbe() && t.Prober.BulkHosts(now) > 1
		if !reading.Known || !reading.Passive || o.Ambiguous || unconfirmed || concerns.toProbe != (packet.Addr{}) || proxy == pathdelay.MaybeProxy {
			lacking = true
			want.Directions = want.Directions || bulk[1-d] && proxy == pathdelay.NoProxy
			want.First = cmp.Or(want.First, concerns.toProbe)
			want.Hops = want.Hops || concerns.doubted
		}
	}
	if !t.needsProbes(lacking, now) || !t.mayProbe() {
		return t.Prober.Due(now, nil)
	}
	want.Calm = now.Sub(t.stirredAt) > calmAfter
	want.Seldom = func(host packet.Addr) bool { return t.Path.IsSlow(host, now) }
	want.Upload = t.leastUpload(now)
	return t.Prober.Due(now, &want)
}

// steer completes an observation, and hands it to the direction's controller.
func (t *Tuner) steer(d packet.Direction, o Observation) {
	c := t.controllers[d]
	for _, drop := range o.Drops {
		t.losses[d].drop(o.Now, asUpload(d, drop.key), drop.data)
	}
	o.Loss = t.losses[d].close(d, mark{o.Now, o.Line}, func(host packet.Addr) bool { return t.Path.ShowsQueue(host, d, o.Now) })
	o.Pause = t.contests[d].takePause()
	if rebase := c.Update(o); rebase {
		t.Path.Rebase()
	}
	if len(o.Drops) == 0 || !c.dropsForRate(o.Now) {
		return
	}
	for _, drop := range o.Drops {
		t.peers[d].drop(o.Now, asUpload(d, drop.key).Dst, drop.size)
	}
}

// lastingReading is the reading that users are told of: a known one stands for readingLasts.
type lastingReading struct {
	pathdelay.Reading
	knownAt units.Time
}

func (l *lastingReading) note(reading pathdelay.Reading, now units.Time) {
	if reading.Known {
		l.knownAt = now
	}
	if reading.Known || now.Sub(l.knownAt) > readingLasts {
		l.Reading = reading
	}
}

func (t *Tuner) blindnessOf(d packet.Direction, ambiguous bool, proxy pathdelay.Proxy) Blindness {
	reading := t.reported[d]
	switch {
	case proxy == pathdelay.HasProxy, proxy == pathdelay.MaybeProxy && t.Probes && t.controllers[d].capacity == 0:
		return Proxied
	case !reading.Known && t.peers[d].doubted:
		return OnlyServers
	case !t.Probes && (!reading.Known || ambiguous && reading.Passive):
		return ProbesOff
	case !reading.Known:
		return Unanswered
	case reading.Unproven:
		return OnlyEchoes
	}
	return Sighted
}

// needsProbes smooths over moments in which the traffic's own evidence comes or goes.
func (t *Tuner) needsProbes(lacking bool, now units.Time) bool {
	probing := t.lackingSince != 0 && t.lackingAt.Sub(t.lackingSince) >= passiveLasts
	switch {
	case lacking && t.lackingSince == 0:
		t.lackingSince, t.lackingAt = now, now
		t.stirredAt = now
	case lacking:
		t.lackingAt = now
	case !probing || now.Sub(t.lackingAt) > passiveSettles:
		t.lackingSince = 0
		return false
	}
	return probing
}

// noteCalm keeps track of whether a direction's bulk traffic is steady and meets no queue, here or beyond.
func (t *Tuner) noteCalm(d packet.Direction, reading pathdelay.Reading, now units.Time) {
	c := t.controllers[d]
	carried := c.carried(now)
	if reading.Delay > tolerated || c.limited(now) || carried > t.calmTraffic[d].Scale(trafficGrowth) {
		t.stirredAt = now
		t.calmTraffic[d] = carried
	}
}

// leastUpload returns what the upload can carry at least, by all that is known.
func (t *Tuner) leastUpload(now units.Time) units.Rate {
	if t.FixedUpload != 0 {
		return t.FixedUpload
	}
	least := slowestUpload
	if up := t.controllers[packet.Upload]; up != nil {
		if up.capacity != 0 {
			return up.capacity
		}
		// No modem can hold as much as it has sent in that time.
		sustained := units.RateOf(up.gauge.recent(now, memory).Bytes, memory) / 2
		least = max(least, up.proven, sustained)
	}
	if down := t.controllers[packet.Download]; down != nil {
		least = max(least, down.peak/mostAsymmetry)
	}
	return least
}
