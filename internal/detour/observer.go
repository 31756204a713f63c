package detour

import (
	"errors"
	"fmt"
	"time"

	"aqmd/internal/detour/bpf"
	"aqmd/internal/netif"
	"aqmd/packet"
)

// ProbeLength marks an IP packet that is sampled however busy the line is, up to once a millisecond with short bursts.
const ProbeLength packet.Bytes = bpf.ProbeLength

// Sample is the start of a frame at the WAN: an upload as it leaves, after any
// shaping, or a download as it arrives, before any.
type Sample struct {
	// Time is when the kernel saw the frame, on the caller's CLOCK_MONOTONIC.
	Time      packet.Time
	Direction packet.Direction
	Link      packet.Link
	Headers   []byte
}

// Observer has the kernel copy the headers of a bounded sample of frames. That
// costs the packet loops nothing, and works for a direction that is not detoured.
// It also holds what both directions must share: the exempt addresses, and the uploads' marks.
type Observer struct {
	maps *bpf.ObserverMaps
	ring *ring
	// renewAfter is how much is read from a ring before a new one takes its place.
	renewAfter packet.Bytes
	// exempt has the keys that are in the kernel's map.
	exempt map[bpf.RemotePrefix]bool
	// clockOffset is how far the caller's clock is ahead of the kernel's.
	clockOffset time.Duration
}

// NewObserver returns an observer for Open and Watch.
func NewObserver() (*Observer, error) {
	o := &Observer{renewAfter: ringLife, exempt: map[bpf.RemotePrefix]bool{}}
	if err := o.create(); err != nil {
		return nil, fmt.Errorf("set up the sampling of headers: %w", err)
	}
	return o, nil
}

func (o *Observer) create() (err error) {
	o.clockOffset, err = clockOffset()
	if err != nil {
		return err
	}
	o.maps, err = bpf.NewObserverMaps()
	if err != nil {
		return err
	}
	o.ring, err = newRing(o.maps.Samples)
	if err != nil {
		return errors.Join(err, o.maps.Close())
	}
	return nil
}

// Drain hands over the samples that have gathered, which are valid only during the call.
func (o *Observer) Drain(take func(Sample)) {
	o.ring.drainSamples(o.clockOffset, take)
	if o.ring.read < o.renewAfter {
		return
	}
	fresh, err := newRing(o.maps.Samples)
	if err != nil {
		return // the old ring has room for many more tries
	}
	o.ring.drainSamples(o.clockOffset, take)
	_ = o.ring.close() // nothing depends on it any more
	o.ring = fresh
}

// Close frees the observer.
func (o *Observer) Close() error { return errors.Join(o.ring.close(), o.maps.Close()) }

func (o *Observer) context(link packet.Link, d packet.Direction) programContext {
	return programContext{settings: settingsFor(link, d), observer: o.maps}
}

// Watch is a direction that is sampled, and otherwise left alone.
type Watch struct{ hook hook }

// Watch samples one direction of wan.
func (o *Observer) Watch(wan netif.WAN, d packet.Direction) (*Watch, error) {
	if err := CheckHooks(wan); err != nil {
		return nil, err
	}
	w := &Watch{hook{wan.Index, d}}
	if err := w.hook.attach(bpf.Watch, o.context(wan.Link, d)); err != nil {
		return nil, fmt.Errorf("watch the %s of %s: %w", d, wan.Name, err)
	}
	return w, nil
}

// Verify reports whether someone has taken the filter away.
func (w *Watch) Verify() error { return w.hook.verify() }

// Close removes the filter.
func (w *Watch) Close() error { return w.hook.detach() }
