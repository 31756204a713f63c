package detour

// TakeSmall reports whether a small frame has come since the last call. It ends WatchSmall.
func (p *Port) TakeSmall() bool {
	// Another CPU uses this cache line for each frame, so nothing is written that has not changed.
	if p.shared.WakeWanted.Load() != 0 {
		p.shared.WakeWanted.Store(0)
	}
	if p.shared.SmallArrived.Load() == 0 {
		return false
	}
	p.shared.SmallArrived.Store(0)
	return true
}

// WatchSmall returns a descriptor that polls as readable once the next small frame comes. It returns false if one has come already.
func (p *Port) WatchSmall() (fd int, ok bool) {
	p.maps.Wakeups.Clear()
	p.shared.WakeWanted.Store(1)
	return p.maps.Wakeups.Fd, p.shared.SmallArrived.Load() == 0
}
