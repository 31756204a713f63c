package qdisc

import "aqmd/packet"

// Within a host's turn its servers take turns, and within a server's turn its bulk flows.
// So a program gains nothing over the host's other programs by opening more connections.
// A bulk flow of small packets counts as a server of its own, or a voice would have to share a turn with a transfer to the same address.

// serverKey names a far address within a share.
type serverKey struct {
	share tinKey
	// ends hashes both addresses of a flow, which spares knowing the direction. If alone is set, it hashes the one flow.
	ends  packet.Hash
	alone bool
}

// hostServer is the flows that one share has with one far address.
type hostServer struct {
	key serverKey
	// bulk has the bulk flows. known counts all flows, the idle ones too.
	bulk  chain[hostFlow]
	known int
	// turn is on its share's list of servers, or among the spare servers.
	turn    link[hostServer]
	deficit Bytes
}

// hostServers is the servers of all shares.
type hostServers struct {
	byKey map[serverKey]*hostServer
	spare chain[hostServer]
}

// join returns the server of a frame's flow, which is new to it.
func (all *hostServers) join(s *hostShare, frame *packet.Frame, alone bool) *hostServer {
	key := serverKey{share: s.key, ends: frame.Hashes.Src ^ frame.Hashes.Dst, alone: alone}
	if alone {
		key.ends = frame.Hashes.Flow
	}
	server := all.byKey[key]
	if server == nil {
		server = all.spare.first()
		if server == nil {
			server = new(hostServer)
		}
		server.turn.leave()
		*server = hostServer{key: key}
		server.turn.item = server
		all.byKey[key] = server
	}
	server.known++
	return server
}

func (all *hostServers) leave(server *hostServer) {
	server.known--
	if server.known > 0 {
		return
	}
	server.turn.leave()
	delete(all.byKey, server.key)
	if all.spare.length < mostSpareFlows {
		all.spare.push(&server.turn)
	}
}

// regroup gives a flow the server that the size of its next packet calls for. The flow must then be made to stand anew.
func (all *hostServers) regroup(f *hostFlow, next *packet.Packet) {
	if alone := next.Len <= smallPacket; alone != f.server.key.alone {
		f.turn.leave()
		all.leave(f.server)
		f.server = all.join(f.share, next.Frame, alone)
	}
}

// overdrawn reports whether the server's sparse flows have sent more than its turns allow.
func (server *hostServer) overdrawn() bool { return server.deficit+overdraft <= 0 }

// serverGrant returns what one of the host's servers may send in a round.
func (s *hostShare) serverGrant() Bytes {
	if s.tin.roundBytes == 0 {
		return s.tin.Quantum
	}
	return max(s.tin.Quantum, Bytes(uint32(s.tin.grant())/uint32(max(s.servers.length, 1))))
}

// lineServer has a server wait for its turns. It stays in line until one finds it
// with credit and no bulk flow, or it could come back for a new grant at once.
func (s *hostShare) lineServer(server *hostServer) {
	if server.turn.on == nil {
		server.deficit = s.tin.Quantum
		s.servers.push(&server.turn)
	}
}

// nextBulkFlow returns the bulk flow whose turn it is. The share must have one.
func (s *hostShare) nextBulkFlow() *hostFlow {
	for {
		switch server := s.servers.first(); {
		case server.deficit <= 0:
			server.deficit += s.serverGrant()
			s.servers.push(&server.turn)
		case server.bulk.length == 0:
			server.turn.leave()
		default:
			return server.bulk.first()
		}
	}
}

// chargeServer has f's server pay for a packet. A sparse flow's counts only while a bulk
// flow waits for it, or many paced connections could crowd that one out.
func (f *hostFlow) chargeServer(size Bytes) {
	s, server := f.share, f.server
	if s.old.length == 0 {
		return
	}
	s.lineServer(server)
	if f.standing == bulk || !server.overdrawn() {
		server.deficit -= size
	}
}

// exceedsServersTurn reports whether f would take more than its server's part of the share by going first.
func (f *hostFlow) exceedsServersTurn() bool {
	return f.share.old.length > 0 && f.server.turn.on != nil && f.server.overdrawn()
}
