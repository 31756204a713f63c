package packet_test

import (
	"net/netip"
	"testing"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
)

func TestAHasherWithoutAKeyDrawsOne(t *testing.T) {
	one := packet.AddrOf(netip.MustParseAddr("192.0.2.1"))
	other := packet.AddrOf(netip.MustParseAddr("192.0.2.2"))
	hashers := []packet.Hasher{{}, {}, packet.NewHasher(nil), packet.NewHasher(nil)}
	seen := map[packet.Hash]bool{}
	for i := range hashers {
		h := &hashers[i]
		first := h.Host(&one)
		hashes := h.Of(&packet.Key{Src: one, Dst: other})
		if hashes.Src != first || hashes.Dst == first || seen[first] {
			t.Errorf("hasher %d gives %#x and then %+v", i, first, hashes)
		}
		seen[first] = true
	}
}

func TestTheZeroPoolTellsHostsApart(t *testing.T) {
	var pool packet.Pool
	frame := packettest.Take(&pool, packet.Ethernet, false, packettest.Frame{}.Bytes())[0].Frame
	if frame.Hashes.Src == frame.Hashes.Dst || frame.Hashes != pool.Hasher().Of(&frame.Key) {
		t.Errorf("the hashes are %+v", frame.Hashes)
	}
}
