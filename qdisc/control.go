package qdisc

import (
	"time"

	"aqmd/packet"
)

const (
	// Each kind of control frame may use this many frames a second, and one part in controlShare of the link.
	controlFrameCost = time.Second / 20
	controlShare     = 100
	// controlBurst is how much of that allowance can be saved up.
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

// maxControlFrames is more than all allowances admit at once.
const maxControlFrames = 128

func (c *controlLane) store(p *packet.Packet, rate Rate, now Time) {
	spent := &c.spentUntil[p.Frame.Control]
	*spent = max(*spent, now).Add(max(controlFrameCost, controlShare*rate.TimeFor(p.Wire)))
	c.push(p)
}
