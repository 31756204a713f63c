package shaper

import (
	"time"

	"aqmd/packet"
)

// SlowLocator is a Locator that learns a flow's host only a moment after its first frame.
// A host's cap then holds for short flows only if their frames wait for that.
type SlowLocator interface {
	Locator
	// Pending reports whether f's host is still being looked up, and starts that if need be. It must not block.
	Pending(f *packet.Frame, hasher *packet.Hasher, now Time) bool
}

// flowGroups is how many groups the waiting flows are counted in. A flow that shares its group with one waits too.
const flowGroups = 256

// unlocated is the frames that wait for a SlowLocator, in their order of arrival. Answers come in that order too.
type unlocated struct {
	// locator is nil if no frame is to wait.
	locator     SlowLocator
	longestWait time.Duration
	// The Enqueued of these packets is when they arrived.
	packets packet.List
	// frames counts the waiting frames of each group of flows, so that no later frame overtakes them.
	frames [flowGroups]int32
}

func (u *unlocated) configure(locator Locator, longestWait time.Duration) {
	u.locator, u.longestWait = nil, longestWait
	if slow, isSlow := locator.(SlowLocator); isSlow && longestWait > 0 {
		u.locator = slow
	}
}

func (u *unlocated) any() bool { return u.packets.Head() != nil }

func (u *unlocated) mustWait(f *packet.Frame, hasher *packet.Hasher, now Time) bool {
	return u.locator.Pending(f, hasher, now) || u.frames[f.Hashes.Flow%flowGroups] > 0
}

// add takes over the packets of one frame.
func (u *unlocated) add(packets *packet.List, now Time) {
	u.frames[packets.Head().Frame.Hashes.Flow%flowGroups]++
	for p := packets.Pop(); p != nil; p = packets.Pop() {
		p.Enqueued = now
		u.packets.Push(p)
	}
}

// takeOldest removes the packets of the oldest frame.
func (u *unlocated) takeOldest() (packets packet.List) {
	f := u.packets.Head().Frame
	u.frames[f.Hashes.Flow%flowGroups]--
	for u.any() && u.packets.Head().Frame == f {
		packets.Push(u.packets.Pop())
	}
	return packets
}

// admitUnlocated hands the link the frames whose hosts are known by now or that have waited long enough, or else all.
func (p *Pump) admitUnlocated(now Time, all bool) {
	u := &p.unlocated
	for u.any() {
		oldest := u.packets.Head()
		if !all && now.Sub(oldest.Enqueued) < u.longestWait && u.locator.Pending(oldest.Frame, p.pool.Hasher(), now) {
			return
		}
		packets := u.takeOldest()
		p.enqueue(&packets, now)
	}
}
