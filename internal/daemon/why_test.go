package daemon

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
	"time"

	"aqmd/internal/daemon/control"
	"aqmd/internal/history/answer"
	"aqmd/internal/lab/packettest"
	"aqmd/internal/quality"
	"aqmd/internal/text/when"
	"aqmd/packet"
	"aqmd/units"
)

var (
	homeCount = flag.Int("homes", 104, "how many random homes to ask why")
	firstHome = flag.Int("first-home", 0, "the seed of the first")
)

const ms = time.Millisecond

// household is a random home. The question is about its first device.
type household struct {
	*network
	rates   [2]units.Rate
	devices []*station
	// busy is the direction in which the first device has a transfer with the first server.
	busy    packet.Direction
	hasCall bool
}

func uniform[T ~int64 | ~float64](random *rand.Rand, low, high T) T {
	return low + T(random.Float64()*float64(high-low))
}

// fault is what goes wrong in a home. Its spoil is called a few seconds after the start.
type fault struct {
	name     string
	cause    quality.Cause
	settings string
	// needsCall is set for a fault that only a call can show.
	needsCall bool
	spoil     func(*household)
}

var faults = []fault{
	{name: "none", cause: quality.CauseNone},
	{name: "slow Wi-Fi", cause: quality.CauseInside, spoil: func(h *household) {
		wifi := &h.devices[0].links[h.busy]
		wifi.rate, wifi.buffer = h.rates[h.busy].Scale(uniform(h.random, 0.1, 0.2)), uniform(h.random, 200*ms, 800*ms)
	}},
	{name: "a line below the rate", cause: quality.CauseLineQueue, spoil: func(h *household) {
		h.line[h.busy].rate = h.rates[h.busy].Scale(uniform(h.random, 0.4, 0.8))
	}},
	{name: "a lossy line", cause: quality.CauseLineLoss, spoil: func(h *household) { h.line[h.busy].loss = uniform(h.random, 0.02, 0.1) }},
	{name: "an outage", cause: quality.CauseLineDown, spoil: func(h *household) {
		h.after(uniform(h.random, 4*time.Second, 9*time.Second), func() { h.line[0].loss, h.line[1].loss = 1, 1 })
	}},
	{name: "a lossy server", cause: quality.CauseFarEnd, spoil: func(h *household) { h.servers[0].links[h.busy].loss = uniform(h.random, 0.03, 0.1) }},
	{name: "a long FIFO in aqmd", cause: quality.CauseShaper, settings: "qdisc = 'pfifo limit 1000'\n", spoil: func(*household) {}},
	{name: "none, under auto", cause: quality.CauseNone, settings: "auto"},
	{name: "another device's slow Wi-Fi", cause: quality.CauseNone, spoil: func(h *household) {
		wifi := &h.devices[1].links[h.busy]
		wifi.rate, wifi.buffer = h.rates[h.busy].Scale(uniform(h.random, 0.1, 0.2)), uniform(h.random, 200*ms, 800*ms)
	}},
	{name: "a slow server", cause: quality.CauseFarEnd, spoil: func(h *household) {
		far := &h.servers[0].links[h.busy]
		far.rate, far.buffer = h.rates[h.busy].Scale(uniform(h.random, 0.05, 0.12)), uniform(h.random, 200*ms, 600*ms)
	}},
	{name: "a lossy Wi-Fi", cause: quality.CauseInside, spoil: func(h *household) { h.devices[0].links[h.busy].loss = uniform(h.random, 0.04, 0.1) }},
	{name: "a call whose server falls silent", cause: quality.CauseFarEnd, needsCall: true, spoil: func(h *household) {
		h.after(uniform(h.random, 4*time.Second, 9*time.Second), func() { h.servers[7].links[packet.Download].loss = 1 })
	}},
	{name: "Wi-Fi that loses a call", cause: quality.CauseInside, needsCall: true, spoil: func(h *household) {
		h.devices[0].links[packet.Upload].loss = uniform(h.random, 0.03, 0.15)
	}},
}

// simulateHome runs a test on a home with a fixed line, and no traffic yet.
func simulateHome(t *testing.T, seed uint64, rates [2]units.Rate, settings string, test func(*household)) {
	t.Helper()
	text := fmt.Sprintf("wan = 'wan'\nupload.rate = '%s'\ndownload.rate = '%s'\n", rates[packet.Upload].Word(), rates[packet.Download].Word())
	if settings == "auto" {
		text, settings = "wan = 'wan'\n", ""
	}
	const yearsAhead = 27 * 365 * 24 * time.Hour // the test's clock starts in 2000, which would count as not set
	simulate(t, text+settings, func(h *fakeHost) { h.clockAhead = yearsAhead }, func(r *rig) {
		h := &household{network: newNetwork(r, packettest.Random(seed)), rates: rates}
		for d := range h.line {
			h.line[d] = link{rate: rates[d].Scale(uniform(h.random, 1.1, 1.3)), buffer: uniform(h.random, 150*ms, 600*ms), delay: uniform(h.random, 2*ms, 12*ms)}
		}
		for i := range 4 {
			wifi := link{delay: uniform(h.random, 0, 2*ms), jitter: uniform(h.random, 0, 6*ms)}
			h.devices = append(h.devices, &station{address: [4]byte{10, 9, 8, byte(10 + i)}, links: [2]link{wifi, wifi}, timestamps: true})
		}
		for i := range 8 {
			far := link{delay: uniform(h.random, 1*ms, 25*ms)}
			h.servers = append(h.servers, &station{address: [4]byte{198, 18, byte(i), 1}, links: [2]link{far, far}})
		}
		test(h)
	})
}

// live starts a family's evening: transfers on two devices, a film, web pages, a sleeping phone, and perhaps a call.
func (h *household) live() {
	chance := func(p float64) bool { return h.random.Float64() < p }
	h.busy = packet.Download
	if chance(0.3) {
		h.busy = packet.Upload
	}
	// Windows sends no timestamps.
	h.devices[h.random.IntN(3)].timestamps = chance(0.5) || h.busy == packet.Upload
	h.start(h.devices[0], h.servers[0], h.busy, packet.TCP)
	h.start(h.devices[1], h.servers[1], h.busy, packet.TCP)
	h.start(h.devices[1], h.servers[2], h.busy, packet.TCP)
	h.start(h.devices[2], h.servers[3], packet.Download, packet.TCP).fetch(uint32(50+h.random.IntN(200)), uniform(h.random, time.Second, 3*time.Second))
	if chance(0.3) {
		h.start(h.devices[2], h.servers[4], packet.Download, packet.UDP)
	}
	if chance(0.3) {
		h.start(h.devices[2], h.servers[5], 1-h.busy, packet.TCP)
	}
	h.every(uniform(h.random, time.Second, 3*time.Second), func() bool {
		page := h.start(h.devices[h.random.IntN(3)], h.servers[h.random.IntN(len(h.servers))], packet.Download, packet.TCP)
		page.allowed = uint32(1 + h.random.IntN(60))
		return true
	})
	phone := h.devices[3]
	phone.links[packet.Download].wakesEvery = uniform(h.random, 100*ms, 400*ms)
	h.start(phone, h.servers[6], packet.Download, packet.TCP).fetch(uint32(1+h.random.IntN(8)), uniform(h.random, 200*ms, time.Second))
	if h.hasCall || chance(0.5) {
		h.call(h.devices[0], h.servers[7], 1+h.random.IntN(2), 100+h.random.IntN(400))
	}
}

func (h *household) askWhy(device *station, at *when.Span) *answer.Why {
	h.t.Helper()
	request := control.Request{Command: control.Why, At: at}
	if device != nil {
		request.Device = netip.AddrFrom4(device.address).String()
	}
	response, err := h.handle(request)
	must(h.t, err)
	return response.Why
}

func TestWhyNamesTheFaultOfRandomHomes(t *testing.T) {
	right, wrong := 0, 0
	for seed := *firstHome; seed < *firstHome+*homeCount; seed++ {
		f, random := faults[seed%len(faults)], packettest.Random(uint64(seed)<<32)
		rates := [2]units.Rate{packet.Upload: uniform(random, 3*units.Mbit, 10*units.Mbit), packet.Download: uniform(random, 8*units.Mbit, 30*units.Mbit)}
		simulateHome(t, uint64(seed), rates, f.settings, func(h *household) {
			h.hasCall = f.needsCall
			h.fake.with(h.live)
			h.run(4 * time.Second)
			if f.spoil != nil {
				h.fake.with(func() { f.spoil(h) })
			}
			h.run(18 * time.Second)
			if phone := h.askWhy(h.devices[3], nil); phone.Cause == quality.CauseInside {
				t.Errorf("home %d blames a sleeping phone: %v", seed, phone.Evidence)
			}
			why := h.askWhy(h.devices[0], nil)
			switch why.Cause {
			case f.cause:
				right++
				return
			case quality.CauseUnknown:
			default:
				wrong++
			}
			t.Logf("home %d, with %s in the %v: %s %v", seed, f.name, h.busy, why.Cause, why.Evidence)
		})
	}
	t.Logf("of %d homes, %d have the right cause and %d a wrong one", *homeCount, right, wrong)
	if 100*right < 95**homeCount || 100*wrong > *homeCount {
		t.Error("at least 95% should have the right cause, and at most 1% a wrong one")
	}
}

func TestWhySaysThatItCannotSeeWhatTheLineLosesOfACallsUpload(t *testing.T) {
	for _, hasCall := range []bool{true, false} {
		simulateHome(t, 1, [2]units.Rate{5 * units.Mbit, 20 * units.Mbit}, "", func(h *household) {
			if hasCall {
				h.hasCall = true
				h.fake.with(h.live)
			}
			h.run(20 * time.Second)
			if why := h.askWhy(nil, nil); strings.Contains(why.Advice, "a call's upload") != hasCall {
				t.Errorf("with a call %v, the answer is %q and %q", hasCall, why.Text, why.Advice)
			}
		})
	}
}
