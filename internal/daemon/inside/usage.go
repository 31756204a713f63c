package inside

import (
	"aqmd/packet"
	"aqmd/units"
)

const (
	// usageSets makes room for 128 hosts, more than a home has, in a table small enough to copy each second.
	usageSets = 32
	// usageWays is how many hosts may share a set before the one seen longest ago is forgotten.
	usageWays = 4
)

// Usage counts the bytes offered to the queue for each inside host. When it is full it forgets hosts that have been idle longest.
type Usage [usageSets][usageWays]struct {
	address packet.Addr
	bytes   units.Bytes
	used    units.Time
}

func (u *Usage) add(address *packet.Addr, hash packet.Hash, size units.Bytes, now units.Time) {
	set := &u[hash%usageSets]
	way := 0
	for i := range set {
		if set[i].address == *address {
			way = i
			break
		}
		if set[i].used < set[way].used {
			way = i
		}
	}
	host := &set[way]
	if host.address != *address {
		host.address = *address
		host.bytes = 0
	}
	host.bytes += size
	host.used = now
}

// Since returns each host's bytes after earlier, a copy of u, was taken.
func (u *Usage) Since(earlier *Usage) map[packet.Addr]units.Bytes {
	hosts := map[packet.Addr]units.Bytes{}
	for set := range u {
		for way, host := range u[set] {
			if before := earlier[set][way]; before.address == host.address {
				host.bytes -= before.bytes
			}
			if host.bytes > 0 {
				hosts[host.address] = host.bytes
			}
		}
	}
	return hosts
}
