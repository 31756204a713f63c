package shaper

import (
	"testing"

	"aqmd/packet"
)

// fullPort has every ability, and never a frame.
type fullPort struct{ kernelModel }

func (*fullPort) Metadata() packet.Metadata { return packet.Metadata{} }

func (*fullPort) WriteWith([][]byte, packet.Metadata) error { return nil }

func (*fullPort) ReadInPlace([]byte) (start, n int, err error) { return 0, 0, nil }

// wrappedPort has a Read of its own, and gets ReadInPlace from the port that it embeds.
type wrappedPort struct {
	FullPort
	reads int
}

func (w *wrappedPort) Read([]byte) (int, error) {
	w.reads++
	return 0, nil
}

func TestAPortThatWrapsAnotherIsReadByItsOwnRead(t *testing.T) {
	port := &wrappedPort{FullPort: new(fullPort)}
	pump := NewPump(PumpSettings{}, nil, 0)
	pump.Attach(port, 0)
	pump.Turn(0)
	if port.reads != 1 {
		t.Errorf("its Read was called %d times", port.reads)
	}
}
