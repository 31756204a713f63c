package packet

import "testing"

func TestFreeFramesOfOtherSizesCountAgainstTheLimit(t *testing.T) {
	const limit = 2 << 20
	var pool Pool
	pool.SetLimit(limit)
	for _, size := range []int{60_000, 30_000, 15_000, 1500, 100} {
		var held []*Packet
		for fits := true; fits; {
			pool.Buffer()
			packets := pool.Take(size, RawIP, false)
			held = append(held, packets.Pop())
			fits = pool.Charge(held[len(held)-1].Frame)
		}
		if share := 100 * pool.Held() / limit; share < 85 || share > 95 || pool.made > limit+spareBytes {
			t.Errorf("with frames of %d bytes, %v are held and %v made", size, pool.Held(), pool.made)
		}
		for _, p := range held {
			pool.Release(p)
		}
	}
	if pool.charged != [holderGroups]Bytes{} {
		t.Error("released frames are still charged")
	}
}
