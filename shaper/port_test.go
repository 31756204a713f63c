package shaper

import (
	"testing"

	"aqmd/packet"
)

// wrappedPort has a Read of its own, and gets ReadInPlace from the port that it embeds.
type wrappedPort struct {
	InPlacePort
	reads int
}

func (w *wrappedPort) Read([]byte) (int, error) {
	w.reads++
	return 0, nil
}

func (*wrappedPort) Renew(Time) {}

func (*wrappedPort) Format() (link packet.Link, virtio bool) { return packet.Ethernet, false }

func TestAPortThatWrapsAnotherIsReadByItsOwnRead(t *testing.T) {
	port := new(wrappedPort)
	pump := NewPump(PumpSettings{}, nil, 0)
	pump.Attach(port, 0)
	pump.Turn(0)
	if port.reads != 1 {
		t.Errorf("its Read was called %d times", port.reads)
	}
}
