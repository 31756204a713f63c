package call

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

// flow hands a detector a datagram every 20 ms, for each of its streams.
type flow struct {
	Detector
	now     units.Time
	streams int
	// kept is how many bytes of each datagram are at hand, or 0 for all.
	kept int
}

func (f *flow) send(datagram []byte) (isCall bool) {
	f.now = f.now.Add(20 * time.Millisecond / time.Duration(max(f.streams, 1)))
	p := payload{start: datagram, length: units.Bytes(len(datagram))}
	if f.kept != 0 {
		p.start = datagram[:min(f.kept, len(datagram))]
	}
	f.observe(p, f.now)
	return f.IsCall(f.now)
}

// packetsToFind returns how many datagrams make the flow a call, or 0 if most do not.
func (f *flow) packetsToFind(most int, datagram func(n int) []byte) int {
	for n := range most {
		if f.send(datagram(n)) {
			return n + 1
		}
	}
	return 0
}

func randomBytes(random *rand.Rand, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(random.Uint32())
	}
	return b
}

var connectivityCheck = packettest.STUN(bindingRequest, packettest.STUNAttribute(usernameAttribute, []byte("them:us")))

func TestACallIsFoundByItsFifthPacketHoweverItTravels(t *testing.T) {
	for name, wrap := range packettest.Wrappers {
		for what, datagram := range map[string]func(int) []byte{
			"video":                func(n int) []byte { return wrap(packettest.RTP(7, n, 1201)) },
			"video that wraps":     func(n int) []byte { return wrap(packettest.RTP(7, 65534+n, 1200)) },
			"video with loss":      func(n int) []byte { return wrap(packettest.RTP(7, 30*n, 1200)) },
			"a listener's reports": func(int) []byte { return wrap(packettest.ReceiverReport(7)) },
		} {
			var f flow
			if took := f.packetsToFind(100, datagram); took != 5 || f.HasMedia(f.now) != strings.HasPrefix(what, "video") {
				t.Errorf("%s, %s: found after %d packets; has media: %v", name, what, took, f.HasMedia(f.now))
			}
		}
	}
}

// Of a packet that takes the shortcut, the daemon sees 96 bytes. With PPPoE and IPv6 that leaves 26 of the payload.
func TestTheStartOfAPacketIsEnough(t *testing.T) {
	for _, name := range []string{"direct", "TURN channel", "Zoom", "Zoom by a server"} {
		f := flow{kept: 26}
		if took := f.packetsToFind(100, func(n int) []byte { return packettest.Wrappers[name](packettest.RTP(7, n, 1200)) }); took != 5 {
			t.Errorf("%s: found after %d packets", name, took)
		}
	}
}

func TestRTPInsideZoomsHeaderIsEnough(t *testing.T) {
	for mediaType, headerLen := range map[byte]int{13: 27, 15: 19, 16: 24, 30: 20} {
		header := append([]byte{mediaType}, make([]byte, headerLen-1)...)
		if took := new(flow).packetsToFind(100, func(n int) []byte { return slices.Concat(header, packettest.RTP(7, n, 100)) }); took != 5 {
			t.Errorf("type %d: found after %d packets", mediaType, took)
		}
	}
}

func TestZoomsBandwidthProbesCountInBothVersionsOfItsHeader(t *testing.T) {
	for _, serverHeader := range [][]byte{nil, {5}, {5, 0, 9, 0, 0, 0, 0, 4}} {
		probe := func(n int) []byte {
			header := make([]byte, 1000)
			header[0] = 21
			binary.BigEndian.PutUint16(header[13:], uint16(n))
			binary.BigEndian.PutUint32(header[15:], uint32(10*n))
			return slices.Concat(serverHeader, header)
		}
		if took := new(flow).packetsToFind(100, probe); took != 5 {
			t.Errorf("behind %x: found after %d packets", serverHeader, took)
		}
	}
}

func TestAConferenceStaysACallWhileItsStreamsComeAndGo(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var f flow
		for generation := range 3 {
			f.streams = rapid.IntRange(1, 30).Draw(t, "streams")
			sent := make([]int, f.streams)
			for n := range 600 * f.streams {
				at := n % len(sent)
				sent[at]++
				isCall := f.send(packettest.RTP(uint32(100*generation+at), sent[at], 100))
				if !isCall && (generation > 0 || n > 5*len(sent)) {
					t.Fatalf("no call at packet %d of generation %d", n, generation)
				}
			}
		}
	})
}

func TestReportsWhileItRingsDoNotHideTheMediaThatFollow(t *testing.T) {
	var f flow
	for source := range uint32(6) {
		f.send(packettest.ReceiverReport(100 + source))
	}
	f.now = f.now.Add(time.Second)
	if took := f.packetsToFind(100, func(n int) []byte { return packettest.RTP(uint32(n%3), n/3, 100) }); took != 13 {
		t.Errorf("found after %d packets", took)
	}
}

func TestACallLapsesWhenItsFlowCarriesOtherThings(t *testing.T) {
	var f flow
	f.packetsToFind(100, func(n int) []byte { return packettest.RTP(7, n, 100) })
	ended := f.now
	for f.IsCall(f.now) && f.now.Sub(ended) < time.Minute {
		f.send([]byte("\x17\xfe\xfd a DTLS record"))
	}
	if lasted := f.now.Sub(ended); lasted != Lapse {
		t.Errorf("it stayed a call for %v", lasted)
	}
}

func TestACallWithoutAHeaderIsFoundByICEAndItsVoice(t *testing.T) {
	random := packettest.Random(1)
	for range 100 {
		var f flow
		f.send(connectivityCheck)
		if f.packetsToFind(200, func(n int) []byte { return randomBytes(random, []int{90, 1200}[n%2]) }) == 0 {
			t.Fatal("it was not found")
		}
	}
}

// lookalikes makes the datagrams of flows that are no calls. Each flow draws its constants first.
var lookalikes = map[string]func(*rand.Rand) func(n int) []byte{
	"QUIC with a greased bit": func(r *rand.Rand) func(int) []byte {
		connection := randomBytes(r, r.IntN(21))
		return func(int) []byte { return slices.Concat([]byte{byte(r.IntN(0x80))}, connection, randomBytes(r, 60)) }
	},
	"DNS from one port": func(r *rand.Rand) func(int) []byte {
		id := r.IntN(1 << 16)
		return func(n int) []byte {
			flags := []byte{0x81, 0x80 + []byte{0, 2, 3, 5}[r.IntN(4)]}
			return slices.Concat(binary.BigEndian.AppendUint16(nil, uint16(id+n)), flags, []byte{0, 1, 0, 1, 0, 0, 0, 0, 0})
		}
	},
	"WireGuard": func(r *rand.Rand) func(int) []byte {
		receiver := randomBytes(r, 4)
		return func(n int) []byte {
			return slices.Concat([]byte{4, 0, 0, 0}, receiver, binary.LittleEndian.AppendUint64(nil, uint64(n)), randomBytes(r, 32))
		}
	},
	"IPsec with a counter for its IV": func(r *rand.Rand) func(int) []byte {
		association := randomBytes(r, 4)
		return func(n int) []byte {
			return slices.Concat(association, binary.BigEndian.AppendUint32(nil, uint32(n)), binary.BigEndian.AppendUint64(nil, uint64(n)), randomBytes(r, 32))
		}
	},
	"a data channel": func(r *rand.Rand) func(int) []byte {
		return func(n int) []byte {
			return slices.Concat([]byte{0x17, 0xfe, 0xfd}, binary.BigEndian.AppendUint64(nil, 1<<48+uint64(n)), randomBytes(r, 50))
		}
	},
	"random bytes in bulk": func(r *rand.Rand) func(int) []byte {
		return func(int) []byte { return randomBytes(r, largestVoicePacket+1) }
	},
	"RTP's header with random numbers": func(r *rand.Rand) func(int) []byte {
		return func(int) []byte { return packettest.RTP(7, r.IntN(1<<16), 100) }
	},
	"one RTP packet, repeated": func(*rand.Rand) func(int) []byte {
		return func(int) []byte { return packettest.RTP(7, 1, 100) }
	},
}

func TestOtherProtocolsAreNoCallsEvenAfterICE(t *testing.T) {
	for name, newFlow := range lookalikes {
		for seed := range uint64(300) {
			var f flow
			f.send(connectivityCheck)
			if took := f.packetsToFind(200, newFlow(packettest.Random(seed))); took != 0 {
				t.Errorf("%s with seed %d is a call after %d packets", name, seed, took)
			}
		}
	}
}

func TestAskingAServerForOnesAddressIsNoICE(t *testing.T) {
	var f flow
	random := packettest.Random(1)
	f.send(packettest.STUN(bindingRequest))
	if took := f.packetsToFind(1000, func(int) []byte { return randomBytes(random, 90) }); took != 0 {
		t.Errorf("it is a call after %d packets", took)
	}
}

// No single datagram makes a call, or a panic, wherever it is cut off.
func FuzzDatagram(f *testing.F) {
	for _, wrap := range packettest.Wrappers {
		f.Add(wrap(packettest.RTP(7, 1, 60)), uint16(0))
		f.Add(wrap(packettest.ReceiverReport(7)), uint16(3))
	}
	f.Add(connectivityCheck, uint16(0))
	f.Fuzz(func(t *testing.T, datagram []byte, missing uint16) {
		for kept := range min(len(datagram), 100) + 1 {
			var d Detector
			d.observe(payload{start: datagram[:kept:kept], length: units.Bytes(len(datagram)) + units.Bytes(missing)}, 1)
			if d.IsCall(1) {
				t.Fatalf("its first %d bytes make a call", kept)
			}
		}
	})
}

func TestACallIsStillFoundOnAFlowThatLongCarriedOtherData(t *testing.T) {
	var pool packet.Pool
	for name, c := range map[string]struct {
		ice         bool
		size        int
		least, most int
	}{
		"pictures alone":     {size: 1200, least: 6, most: 256},
		"a voice":            {size: 160, least: 5, most: 5},
		"pictures, with ICE": {ice: true, size: 1200, least: 5, most: 5},
	} {
		var d Detector
		var now units.Time
		send := func(datagram []byte) {
			frame := packettest.Frame{Link: packet.RawIP, Payload: datagram}.Bytes()
			p := pool.Captured(packet.RawIP, frame, units.Bytes(len(frame)))
			now = now.Add(time.Millisecond)
			d.ObserveFrame(p.Frame, now)
			pool.Release(p)
		}
		if c.ice {
			send(connectivityCheck)
		}
		for range 2100 {
			send(make([]byte, 1200))
		}
		took := 0
		for ; took < 1000 && !d.IsCall(now); took++ {
			send(packettest.RTP(7, took, c.size))
		}
		if took < c.least || took > c.most {
			t.Errorf("%s: found after %d packets", name, took)
		}
	}
}
