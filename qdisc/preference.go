package qdisc

// preference serves one kind of traffic before the rest, without starving the rest.
// While both wait, the preferred kind sends at most ratio bytes for each of the rest's.
// It counts bytes and no time, so it holds at whatever rate the two are left.
type preference struct {
	ratio Bytes
	// credit is what the preferred kind may send before the rest has a turn, and most what it can save up.
	credit, most Bytes
}

// newPreference lets the preferred kind save up a burst beyond what one packet of the rest earns it.
func newPreference(ratio, burst Bytes, line Line) preference {
	p := preference{ratio: ratio}
	p.setBurst(burst, line)
	p.credit = p.most
	return p
}

func (p *preference) setBurst(burst Bytes, line Line) {
	p.most = p.ratio*withDrops(line.MTU, line.MTU) + burst
}

// prefers reports whether the preferred kind goes next, if both wait.
func (p *preference) prefers() bool { return p.credit > 0 }

// chargePreferred takes nothing without credit: such a packet has only used a link that the rest left idle.
func (p *preference) chargePreferred(cost Bytes) {
	if p.credit > 0 {
		p.credit -= cost
	}
}

func (p *preference) chargeRest(cost Bytes) { p.credit = min(p.credit+p.ratio*cost, p.most) }

// withDrops returns what a packet costs a link that also pays for the drops before it. Such
// a link keeps two thirds of its rate, so they add at most half of the packet's own size.
func withDrops(size, dropped Bytes) Bytes { return size + min(dropped, size/2) }
