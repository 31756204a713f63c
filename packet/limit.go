package packet

// A pool shares its memory between hosts as a switch shares its buffer between ports, by dynamic
// thresholds (Choudhury and Hahne, 1998): each may hold a multiple of what is still free. So the
// hosts that hold the most are refused first, and some memory is always left for the others.

const (
	// freeMultiple lets a lone host have seven eighths of the limit.
	freeMultiple = 7
	// hostGroups is how many groups the hosts are counted in. A home has far fewer that hold much at once.
	hostGroups = 256
	// Each group's small frames are counted apart. A connection's first packet, whose host
	// is not known yet, then does not pay for a flood of new connections with large ones.
	holderGroups = 2 * hostGroups
	largestSmall = sizeClass(1)
)

// SetLimit bounds the memory of the pool's frames, free ones too, if the caller keeps only those that Charge allows.
// A limit of 0 sets none.
func (pool *Pool) SetLimit(limit Bytes) {
	pool.limit = limit
	pool.keepWithinLimit()
}

// Full reports whether the packets that have not been released reach the limit.
func (pool *Pool) Full() bool { return pool.limit > 0 && pool.held >= pool.limit }

// Charge counts a frame against the host in its Hashes.Device, until its last packet is released. It returns
// false, and counts nothing, if that host has used up its share of the limit. Call it at most once for a frame.
func (pool *Pool) Charge(f *Frame) bool {
	holder := uint16(f.Hashes.Device % hostGroups)
	if f.size <= largestSmall {
		holder += hostGroups
	}
	memory := f.memory()
	freeWithout := pool.limit - (pool.held - memory)
	if pool.limit > 0 && pool.charged[holder] >= freeMultiple*freeWithout {
		return false
	}
	f.holder, f.charge = holder, memory
	pool.charged[holder] += memory
	return true
}

// keepWithinLimit gives up free frames, so that each size does not keep its own peak.
func (pool *Pool) keepWithinLimit() {
	for size := range largestClass + 1 {
		for pool.limit > 0 && pool.made > pool.limit && pool.frames[size].count > 0 {
			pool.giveUp(size)
		}
	}
}
