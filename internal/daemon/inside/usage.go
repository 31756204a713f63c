package inside

import (
	"aqmd/packet"
	"aqmd/units"
)

const usageSets, usageWays = 32, 4

// Usage is the bytes that have been offered for each of the hosts seen last.
type Usage [usageSets][usageWays]struct {
	address packet.Addr
	bytes   units.Bytes
	used    units.Time
}

func (u *Usage) add(address *packet.Addr, hash packet.Hash, size units.Bytes, now units.Time) {
	set, way := &u[hash%usageSets], 0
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
		host.address, host.bytes = *address, 0
	}
	host.bytes, host.used = host.bytes+size, now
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
