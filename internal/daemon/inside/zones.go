package inside

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/ti-mo/conntrack"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"aqmd/internal/netif"
)

// The kernel finds a connection only in the zone that it is asked for. So
// when a lookup fails, a part of the table is read to learn which zones there are.

const (
	// mostZones bounds the queries for one connection. A router has a zone for each WAN or tenant.
	mostZones = 8
	// The wait between two readings doubles from firstZoneWait to longestZoneWait, since most failures have other causes.
	firstZoneWait   = time.Second
	longestZoneWait = 16 * time.Second
	// sampledConnections come in the order of their hashes, so they hold every zone that has a percent of the table.
	sampledConnections = 1000
)

// zone is a connection tracking zone. 0 is the default one.
type zone uint16

// zones is what is known of the zones in use.
type zones struct {
	// known has the one of the latest success first.
	known  []zone
	readAt time.Time
	wait   time.Duration
}

// get finds a connection by either of its tuples, in any zone.
func (z *zones) get(t tracker, wanted conntrack.Tuple, now time.Time) (conntrack.Flow, error) {
	if z.known == nil {
		z.known = []zone{0}
	}
	flow, err := z.getKnown(t, wanted)
	if errors.Is(err, unix.ENOENT) && z.learn(t, now) {
		return z.getKnown(t, wanted)
	}
	return flow, err
}

func (z *zones) getKnown(t tracker, wanted conntrack.Tuple) (flow conntrack.Flow, err error) {
	for i, id := range z.known {
		flow, err = t.Get(conntrack.Flow{TupleOrig: wanted, Zone: uint16(id)})
		if err == nil {
			z.known[0], z.known[i] = id, z.known[0]
		}
		if !errors.Is(err, unix.ENOENT) {
			break
		}
	}
	return flow, err
}

// learn reads the zones if that is due, and reports whether it has found a new one.
func (z *zones) learn(t tracker, now time.Time) (found bool) {
	if now.Sub(z.readAt) < z.wait {
		return false
	}
	z.readAt = now
	z.wait = min(max(2*z.wait, firstZoneWait), longestZoneWait)
	inUse := t.Zones()
	if !slices.ContainsFunc(inUse, func(id zone) bool { return !slices.Contains(z.known, id) }) {
		return false
	}
	z.wait = firstZoneWait
	// The default zone always stays, and so do earlier ones while there is room.
	var known []zone
	for _, id := range slices.Concat([]zone{0}, inUse, z.known) {
		if len(known) < mostZones && !slices.Contains(known, id) {
			known = append(known, id)
		}
	}
	z.known = known
	return true
}

// kernelTracker adds to the library what it can do only by holding the whole table in memory.
type kernelTracker struct{ *conntrack.Conn }

// Zones lists the zones of some of the connections, with repeats. After an error it lists fewer.
func (kernelTracker) Zones() (inUse []zone) {
	socket, err := nl.Subscribe(unix.NETLINK_NETFILTER)
	if err != nil {
		return nil
	}
	defer socket.Close() // which ends the dump
	request := nl.NewNetlinkRequest(unix.NFNL_SUBSYS_CTNETLINK<<8|nl.IPCTNL_MSG_CT_GET, unix.NLM_F_DUMP)
	request.AddData(&nl.Nfgenmsg{NfgenFamily: unix.AF_UNSPEC})
	if socket.Send(request) != nil {
		return nil
	}
	for len(inUse) < sampledConnections {
		messages, _, err := socket.Receive()
		if err != nil {
			return inUse
		}
		for _, message := range messages {
			if message.Header.Type == unix.NLMSG_DONE || message.Header.Type == unix.NLMSG_ERROR {
				return inUse
			}
			inUse = append(inUse, zoneOf(message.Data[nl.SizeofNfgenmsg:]))
		}
	}
	return inUse
}

// zoneOf reads a connection's attributes. A zone that holds for only one direction stands within that one's tuple.
func zoneOf(attributes []byte) zone {
	const tupleZone = 3 // CTA_TUPLE_ZONE
	for _, value := range [][]byte{
		netif.Attribute(attributes, nl.CTA_ZONE),
		netif.Attribute(netif.Attribute(attributes, nl.CTA_TUPLE_REPLY), tupleZone),
		netif.Attribute(netif.Attribute(attributes, nl.CTA_TUPLE_ORIG), tupleZone),
	} {
		if len(value) == 2 {
			return zone(binary.BigEndian.Uint16(value))
		}
	}
	return 0
}
