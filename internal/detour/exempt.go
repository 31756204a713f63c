package detour

import (
	"fmt"
	"net/netip"

	"aqmd/internal/detour/bpf"
	"aqmd/packet"
)

func exemptKey(p netip.Prefix) bpf.RemotePrefix {
	key := bpf.RemotePrefix{Bits: bpf.VersionBits + uint32(p.Bits()), Version: 6}
	if p.Addr().Is4() {
		key.Version = 4
	}
	copy(key.Address[:], p.Masked().Addr().AsSlice())
	return key
}

// Exempt names the far addresses whose traffic is neither detoured nor sampled, in place of any others.
// It must not run beside another call of itself.
func (o *Observer) Exempt(prefixes []netip.Prefix) error {
	wanted := map[bpf.RemotePrefix]bool{}
	for _, p := range prefixes {
		key := exemptKey(p)
		wanted[key] = true
		if err := o.maps.Exempt.Put(key, true); err != nil {
			return fmt.Errorf("exempt %v: %w", p, err)
		}
		o.exempt[key] = true
	}
	for key := range o.exempt {
		if wanted[key] {
			continue
		}
		if err := o.maps.Exempt.Delete(key); err != nil {
			return fmt.Errorf("end an exemption: %w", err)
		}
		delete(o.exempt, key)
	}
	o.maps.Observer.AnyExempt.Store(uint32(len(wanted)))
	return nil
}

// Exempted returns the packets and bytes of a direction that were exempt.
func (o *Observer) Exempted(d packet.Direction) (packets int64, bytes packet.Bytes, err error) {
	var perCPU []bpf.ExemptCounters
	if err := o.maps.Exempted.Lookup(uint32(d), &perCPU); err != nil {
		return 0, 0, fmt.Errorf("read the counts of exempt traffic: %w", err)
	}
	for _, count := range perCPU {
		packets += count.Packets
		bytes += count.Bytes
	}
	return packets, bytes, nil
}
