package qdisc

import (
	"time"

	"aqmd/packet"
)

const (
	// controlFrameCost is the least allowance that a control frame spends. It holds
	// each kind to 20 frames a second, so that a flood of them gains little.
	controlFrameCost = time.Second / 20
	// controlShare holds each kind to one part in 100 of the link, which is the tighter bound on a slow one.
	controlShare = 100
	// controlBurst is how much allowance a kind can save up: at most 20 frames at once.
	controlBurst = time.Second
)

// controlLane takes ARP, ND, DHCP and PPP control frames past the discipline,
// so that a full line does not cost the router its lease or its gateway. Each
// kind has an allowance of its own. Frames beyond it queue like any other, so a
// flood of one kind gains little and does not crowd out the other kinds.
type controlLane struct {
	single
	spentUntil [packet.ControlKinds]Time
}

func (c *controlLane) allows(p *packet.Packet, now Time) bool {
	kind := p.Frame.Control
	return kind != packet.NotControl && c.spentUntil[kind] < now.Add(controlBurst) && c.Packets < maxControlFrames
}

// maxControlFrames bounds the control lane. It is more than the five kinds can save up together, 20 frames each.
const maxControlFrames = 128

func (c *controlLane) store(p *packet.Packet, rate Rate, now Time) {
	spent := &c.spentUntil[p.Frame.Control]
	*spent = max(*spent, now).Add(max(controlFrameCost, controlShare*rate.TimeFor(p.Wire)))
	c.push(p)
}
