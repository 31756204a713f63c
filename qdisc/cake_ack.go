package qdisc

import (
	"slices"

	"aqmd/packet"
)

// ackScanLimit is how many packets of a queue the ACK filter looks at, which bounds the
// cost of each arrival. A queue of filtered acknowledgements stays far shorter.
const ackScanLimit = 64

const congestionFlags = packet.ECE | packet.CWR

// filterACKs finds at most one acknowledgement in b that newcomer, its last packet, makes redundant.
// It takes that off b's list and returns it, for the caller to forget and discard.
func (c *tinSet) filterACKs(t *tin, b *lane, newcomer *packet.Packet) *packet.Packet {
	if c.ackFilter == noACKFilter {
		return nil // this much is inlined, and so costs most packets no call
	}
	return c.takeRedundantACK(t, b, newcomer)
}

func (c *tinSet) takeRedundantACK(t *tin, b *lane, newcomer *packet.Packet) *packet.Packet {
	if c.q.restoring {
		return nil
	}
	frame := newcomer.Frame
	latest := frame.TCP(frame.Data())
	if latest == nil || latest.Flags()&(packet.ACK|packet.SYN) != packet.ACK || !newcomer.First() {
		return nil
	}
	var candidate, beforeCandidate, previous *packet.Packet
	var candidateFlags packet.TCPFlags
	confirmed := false
	p := b.packets.Head()
	for scanned := 0; p != newcomer && !confirmed && scanned < ackScanLimit; scanned++ {
		if tcp := p.Frame.TCP(p.Frame.Data()); tcp != nil && p.Frame.Key == frame.Key {
			// A change of these flags is news that the sender must get.
			if tcp.Flags()&congestionFlags != candidateFlags {
				candidate = nil
			}
			redundant := p.Frame.PayloadLen() == 0 && supersedes(latest, tcp)
			if redundant && candidate != nil {
				confirmed = true
			} else if redundant {
				candidate = p
				beforeCandidate = previous
				candidateFlags = tcp.Flags() & congestionFlags
			}
		}
		previous = p
		p = p.Behind()
	}
	if candidate == nil {
		return nil
	}
	if confirmed || c.ackFilter == aggressiveACKFilter && candidate.Behind() == newcomer && candidateFlags == latest.Flags()&congestionFlags {
		t.DroppedACKs++
		return b.packets.RemoveAfter(beforeCandidate)
	}
	return nil
}

// supersedes reports whether latest tells the sender all that old, a packet without payload, does.
func supersedes(latest, old packet.TCPHeader) bool {
	if old.Flags()&^congestionFlags != packet.ACK || old.Ack().After(latest.Ack()) {
		return false
	}
	was, is := old.Options(), latest.Options()
	if was.Other || was.HasTimestamp && (was.Value.After(is.Value) || was.Echo.After(is.Echo)) {
		return false
	}
	for _, block := range was.SACK() {
		duplicate := old.Ack().After(block.Start)
		if duplicate || !slices.ContainsFunc(is.SACK(), func(outer packet.SACKBlock) bool {
			return !outer.Start.After(block.Start) && !block.End.After(outer.End)
		}) {
			return false
		}
	}
	// A plain repeat is how a receiver reports a loss.
	return old.Ack() != latest.Ack() || sacked(is.SACK()) > sacked(was.SACK())
}

func sacked(blocks []packet.SACKBlock) (total Bytes) {
	for _, block := range blocks {
		total += Bytes(block.End - block.Start)
	}
	return total
}
