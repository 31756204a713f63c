package autorate

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"aqmd/internal/autorate/pathdelay"
	"aqmd/internal/autorate/probe"
	"aqmd/packet"
	"aqmd/units"
)

// A queue that only busy servers show may be their own. It is no ground for dropping the packets
// of another host, whose path is not known. Such a host is probed, and if it stays silent the
// servers are doubted: only the provider's routers are believed then.

const (
	// maxPeers bounds memory. A home has fewer hosts with bulk traffic.
	maxPeers = 128
	// timeToAnswer is how long a host's traffic must have lasted, so that probes have had their chance.
	timeToAnswer = 750 * time.Millisecond
	// harmfulDrops, each within dropSpell of the one before, are more than a passing queue costs.
	harmfulDrops = 5
	dropSpell    = 5 * time.Second
	// A host that loses heavyLoss of all the traffic for heavyFor cannot slow down. Then even several servers are doubted.
	heavyLoss = 0.05
	heavyFor  = 500 * time.Millisecond
	// doubtLasts is how soon the servers' word is tried again, at the cost of a few packets.
	doubtLasts = 30 * time.Second
	// newcomerFor is how long a host counts as new. It covers the first few answers to probes.
	newcomerFor = 3 * time.Second
)

// peer is a remote host that has large packets in one direction.
type peer struct {
	volume, lost probe.Volume
	// drops counts those of the present spell, whose latest was at droppedAt.
	drops     int
	droppedAt units.Time
	// mildAt is when its loss was last below heavyLoss.
	mildAt units.Time
	// harmedUntil is when its drops no longer count, and floodedUntil the same for a heavy loss.
	harmedUntil, floodedUntil units.Time
	// metQueue is set once its own packets have shown a queue.
	metQueue bool
	// castsDoubt is set once the servers have been doubted for its sake, until its drops no longer count.
	castsDoubt bool
}

// peers follows the remote hosts of one direction. Its zero value is ready to use.
type peers struct {
	byAddress map[packet.Addr]*peer
	// volume is all their traffic.
	volume probe.Volume
	// doubted repeats the latest judgement.
	doubted bool
}

// add takes a large packet.
func (all *peers) add(now units.Time, remote packet.Addr, size units.Bytes) {
	all.volume.Add(size, now)
	if all.byAddress == nil {
		all.byAddress = map[packet.Addr]*peer{}
	}
	p := all.byAddress[remote]
	if p == nil && len(all.byAddress) == maxPeers {
		return
	}
	if p == nil {
		p = &peer{mildAt: now}
		all.byAddress[remote] = p
	}
	p.volume.Add(size, now)
}

// drop takes a packet that was dropped to keep to the rate.
func (all *peers) drop(now units.Time, remote packet.Addr, size units.Bytes) {
	p := all.byAddress[remote]
	if p == nil {
		return
	}
	if now.Sub(p.droppedAt) > dropSpell {
		p.drops = 0
	}
	p.drops++
	p.droppedAt = now
	p.lost.Add(size, now)
	if p.drops < harmfulDrops {
		return
	}
	p.harmedUntil = now.Add(doubtLasts)
	if now.Sub(p.mildAt) > heavyFor {
		p.floodedUntil = p.harmedUntil
	}
}

// concerns is what the hosts' drops call for.
type concerns struct {
	// toProbe is the host that loses most among those whose traffic shows nothing of their paths, or zero.
	toProbe packet.Addr
	// doubted is set if the servers' queue must not hold the traffic back, and newlyDoubted if it has until now.
	doubted, newlyDoubted bool
	// newcomer is set if a host has just begun bulk traffic, and has not met the queue that the capacity was measured by.
	newcomer bool
}

func (all *peers) judge(now units.Time, d packet.Direction, reading pathdelay.Reading, path *pathdelay.Estimator, prober *probe.Prober) (c concerns) {
	maps.DeleteFunc(all.byAddress, func(_ packet.Addr, p *peer) bool { return p.volume.Idle(now) && now >= p.harmedUntil })
	var candidates []candidate
	for address, p := range all.byAddress {
		lost := p.lost.Recent(now)
		if lost <= heavyLoss*all.volume.Recent(now) {
			p.mildAt = now
		}
		if !p.volume.Bulk(now) && !p.lost.Bulk(now) {
			continue
		}
		p.metQueue = p.metQueue || path.ShowsQueue(address, d, now)
		c.newcomer = c.newcomer || p.volume.Lasted() < newcomerFor && !p.metQueue
		source := path.SourceOf(address, now)
		if source == pathdelay.FromProbes && !prober.IsTarget(address, now) {
			source = pathdelay.Unheard // no further answer will come
		}
		if source != pathdelay.FromTraffic && p.needsHearing(now) {
			candidates = append(candidates, candidate{address: address, lost: lost, drops: p.drops})
		}
		unknown := source == pathdelay.Unheard && !path.IsSlow(address, now)
		p.castsDoubt = unknown && now < p.harmedUntil && (p.castsDoubt || p.isWronged(now, reading))
		c.doubted = c.doubted || p.castsDoubt
	}
	if len(candidates) > 0 {
		c.toProbe = slices.MaxFunc(candidates, byHarm).address
	}
	c.newlyDoubted = c.doubted && !all.doubted
	all.doubted = c.doubted
	return c
}

// needsHearing reports whether a host's drops call for evidence from its own path. If that path has
// never shown a queue, they do so for longer, or the other hosts' queue would cut the rate again.
func (p *peer) needsHearing(now units.Time) bool {
	return now.Sub(p.droppedAt) < dropSpell || now < p.harmedUntil && !p.metQueue
}

// candidate is a host that could be probed ahead of the others.
type candidate struct {
	address packet.Addr
	lost    float64
	drops   int
}

// byHarm ends with the address, so that the choice does not rest on the order of a map.
func byHarm(a, b candidate) int {
	return cmp.Or(cmp.Compare(a.lost, b.lost), cmp.Compare(a.drops, b.drops), slices.Compare(a.address[:], b.address[:]))
}

// isWronged reports whether a reading is too little ground for the drops of a host whose path is not known.
func (p *peer) isWronged(now units.Time, reading pathdelay.Reading) bool {
	return p.volume.Lasted() >= timeToAnswer && reading.MayBeHosts && (reading.Lone || now < p.floodedUntil)
}
