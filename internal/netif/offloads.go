package netif

import (
	"slices"

	"github.com/safchain/ethtool"

	"aqmd/packet"
)

// Needs is what one direction of a WAN asks of the detour, because of its offloads. Those can change at any time.
type Needs struct {
	// IPsecState is set if packets need theirs. A decrypted download needs it to pass
	// the policy check. An upload needs it only if the network card is to encrypt it.
	IPsecState bool
	// MaskedOffset is set if large downloads come out of a tunnel with a stale transport offset. With
	// rx-gro-list they must do without the mask, since the kernel would sum it into each segment.
	MaskedOffset bool
}

// Needs reads w's offloads as they are now.
func (w WAN) Needs(d packet.Direction) Needs {
	if d == packet.Upload {
		return Needs{IPsecState: w.mayOffload("esp-hw-offload")}
	}
	isTunnel := w.needsRoute || slices.Contains([]string{"vxlan", "geneve", "gretap", "ip6gretap"}, w.kind)
	return Needs{IPsecState: true, MaskedOffset: isTunnel && !w.mayOffload("rx-gro-list")}
}

// mayOffload reports whether one of ethtool's features is on, or cannot be read.
func (w WAN) mayOffload(feature string) bool {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return true
	}
	defer tool.Close()
	offloads, err := tool.Features(w.Name)
	return err != nil || offloads[feature]
}
