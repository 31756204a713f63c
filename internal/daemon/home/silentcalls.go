package home

import (
	"time"

	"aqmd/internal/daemon/snapshot"
	"aqmd/internal/quality"
	"aqmd/packet"
)

const (
	// steadyPackets in a second are sound or pictures, and not only reports about them.
	steadyPackets = 10
	// A call is silent from silentAfter, and taken to be one-way after silentUntil.
	silentAfter = 2 * time.Second
	silentUntil = time.Minute
)

// silentCalls has for how long nothing has come of each call whose download was steady before, by its key.
type silentCalls map[packet.Key]time.Duration

// observeSilentCalls finds the calls that go on sending while nothing of theirs comes back. Sequence numbers would show that only afterwards.
func (w *Watcher) observeSilentCalls(s *second, in *Interval) (findings []quality.Finding) {
	downloads := in.Now.Calls[packet.Download].Since(in.Before.Calls[packet.Download])
	was, is := in.Before.Direction(packet.Download), in.Now.Direction(packet.Download)
	symptom := quality.UnplacedSilence
	if is.Received.Packets-was.Received.Packets >= steadyPackets {
		symptom = quality.FarSilence
	}
	earlier := w.silentCalls
	w.silentCalls = silentCalls{}
	if hasMissedPackets(was, is) {
		return nil
	}
	for key, upload := range in.Now.Calls[packet.Upload].Since(in.Before.Calls[packet.Upload]) {
		silence, wasSteady := earlier[key]
		hasJustFallen := wasSteady && silence == 0
		silence += s.length
		download, hasCome := downloads[key]
		switch {
		case download.SentPackets >= steadyPackets:
			w.silentCalls[key] = 0
		case hasJustFallen:
			w.silentCalls[key] = s.length / 2 // it has stopped somewhere within this second
		case !hasCome && wasSteady && upload.SentPackets >= steadyPackets && silence < silentUntil:
			w.silentCalls[key] = silence
		}
		if w.silentCalls[key] >= silentAfter {
			findings = append(findings, quality.Finding{Symptom: symptom, Direction: packet.Download, Device: w.directory.deviceOf(upload.Inside.Addr)})
			s.silent = append(s.silent, snapshot.CallEnds{Device: upload.Inside.Addr, Remote: upload.Key.Src})
		}
	}
	return findings
}

// SilentCalls returns those of which nothing has arrived in the last seconds, although they go on sending.
func (w *Watcher) SilentCalls() []snapshot.CallEnds {
	if len(w.recent) == 0 {
		return nil
	}
	return w.recent[len(w.recent)-1].silent
}
