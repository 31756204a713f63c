package tun

import (
	"net/netip"

	"aqmd/internal/detour"
	"aqmd/internal/netif"
	"aqmd/packet"
)

// These names have been released, so they keep working. internal/detour and internal/netif describe them in full.

// MayBeFirewalled reports whether CheckDetour's answer for w can change without a notification from the kernel.
//
// Deprecated: Only aqmd's daemon needs it.
func (w WAN) MayBeFirewalled() bool { return netif.WAN(w).MayBeFirewalled() }

// Alone reports whether w is the host's only way to other hosts.
//
// Deprecated: Only aqmd's daemon needs it.
func (w WAN) Alone() bool { return netif.WAN(w).Alone() }

// ProgramsAhead names other tools' tcx programs on that direction of w.
//
// Deprecated: Only aqmd's daemon needs it.
func (w WAN) ProgramsAhead(d packet.Direction) (names []string) { return netif.WAN(w).ProgramsAhead(d) }

// Frames is a count of frames.
//
// Deprecated: Only aqmd's daemon needs it.
type Frames int64

// Unrationed is the ration of a port that takes every frame, as a new one does.
//
// Deprecated: Only aqmd's daemon needs it.
const Unrationed = Frames(detour.NoBudget)

// Ration has only the next n frames take the detour. Those after them stay on their usual way.
//
// Deprecated: Only aqmd's daemon needs it.
func (p *Port) Ration(n Frames) { p.detour.SetBudget(detour.Frames(n)) }

// Round is what passed a port between two calls of NextRound.
//
// Deprecated: Only aqmd's daemon needs it.
type Round struct {
	Diverted, MostPieces Frames
	Read                 Frames
	Overflowed           Frames
	Written, Returned    Frames
	Refused              Frames
}

func (r Round) inner() detour.Round {
	return detour.Round{
		Diverted: detour.Frames(r.Diverted), MostPieces: detour.Frames(r.MostPieces), Read: detour.Frames(r.Read),
		Overflowed: detour.Frames(r.Overflowed), Written: detour.Frames(r.Written), Returned: detour.Frames(r.Returned),
		Refused: detour.Frames(r.Refused),
	}
}

// Vanished returns how many frames were lost for no known reason on the way to the port, and on the way back.
func (r Round) Vanished() (wayIn, wayBack Frames) {
	in, back := r.inner().Vanished()
	return Frames(in), Frames(back)
}

// Surplus returns how many more frames arrived than were sent, on the way to the port and on the way back.
func (r Round) Surplus() (wayIn, wayBack Frames) {
	in, back := r.inner().Surplus()
	return Frames(in), Frames(back)
}

// NextRound returns the round that the call before closed, and closes the open one. Leave 100 ms
// or more between calls. It does neither, and returns false, while the reader has not caught up.
//
// Deprecated: Only aqmd's daemon needs it.
func (p *Port) NextRound() (r Round, ready bool, err error) {
	counted, ready, err := p.detour.NextRound()
	return Round{
		Diverted: Frames(counted.Diverted), MostPieces: Frames(counted.MostPieces), Read: Frames(counted.Read),
		Overflowed: Frames(counted.Overflowed), Written: Frames(counted.Written), Returned: Frames(counted.Returned),
		Refused: Frames(counted.Refused),
	}, ready, err
}

// ProbeLength marks an IP packet that is sampled however busy the line is.
//
// Deprecated: Only aqmd's daemon needs it.
const ProbeLength = detour.ProbeLength

// Sample is the start of a frame at the WAN. Its fields are Time, Direction, Link and Headers.
//
// Deprecated: Only aqmd's daemon needs it.
type Sample detour.Sample

// Answers describes the downloads that answer the caller's own probes. Its fields are LinkHeader, Port and Cookie.
//
// Deprecated: Only aqmd's daemon needs it.
type Answers detour.Answers

// Observer has the kernel copy the headers of a bounded sample of frames.
//
// Deprecated: Only aqmd's daemon needs it.
type Observer struct{ detour *detour.Observer }

// NewObserver returns an observer for Open and Watch.
//
// Deprecated: Only aqmd's daemon needs it.
func NewObserver() (*Observer, error) {
	observer, err := detour.NewObserver()
	if err != nil {
		return nil, err
	}
	return &Observer{detour: observer}, nil
}

func (o *Observer) inner() *detour.Observer {
	if o == nil {
		return nil
	}
	return o.detour
}

// Drain hands over the samples that have gathered, which are valid only during the call.
func (o *Observer) Drain(take func(Sample)) {
	o.detour.Drain(func(s detour.Sample) { take(Sample(s)) })
}

// Intercept has every such answer sampled, and then dropped. The zero Answers matches nothing.
func (o *Observer) Intercept(a Answers) error {
	o.detour.Intercept(detour.Answers(a))
	return nil
}

// Exempt names the far addresses whose traffic is neither detoured nor sampled, in place of any others.
func (o *Observer) Exempt(prefixes []netip.Prefix) error { return o.detour.Exempt(prefixes) }

// Exempted returns the packets and bytes of a direction that were exempt.
func (o *Observer) Exempted(d packet.Direction) (packets int64, bytes packet.Bytes, err error) {
	return o.detour.Exempted(d)
}

// Close frees the observer.
func (o *Observer) Close() error { return o.detour.Close() }

// Watch is a direction that is sampled, and otherwise left alone.
//
// Deprecated: Only aqmd's daemon needs it.
type Watch detour.Watch

// Watch samples one direction of wan.
func (o *Observer) Watch(wan WAN, d packet.Direction) (*Watch, error) {
	watch, err := o.detour.Watch(netif.WAN(wan), d)
	return (*Watch)(watch), err
}

// Verify reports whether someone has taken the filter away.
func (w *Watch) Verify() error { return (*detour.Watch)(w).Verify() }

// Close removes the filter.
func (w *Watch) Close() error { return (*detour.Watch)(w).Close() }
