package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"aqmd/internal/lab"
	"aqmd/internal/lab/packettest"
	"aqmd/units"
)

// webRTC is a real video call from the first client to the server, between two Chromiums.
type webRTC struct {
	home
	mu sync.Mutex
	// mail has what the ends have sent each other, and the receiver's statistics.
	mail map[string][]byte
}

func (h home) startWebRTC() *webRTC {
	h.t.Helper()
	w := &webRTC{home: h, mail: map[string][]byte{}}
	video := filepath.Join(h.t.TempDir(), "video.y4m")
	check(h.t, os.WriteFile(video, noisyVideo(), 0o644))
	w.startEnd(h.Client.Host, "sender", video)
	w.startEnd(h.Server, "receiver", video)
	eventually(h.t, 45*time.Second, "the call connects", func() bool { return w.stats().FramesDecoded > 0 })
	return w
}

// noisyVideo is faint noise, which an encoder can spend any number of bits on.
func noisyVideo() []byte {
	const width, height, pictures = 480, 272, 60
	random := packettest.Random(1)
	video := fmt.Appendf(nil, "YUV4MPEG2 W%d H%d F30:1 Ip A1:1 C420\n", width, height)
	for range pictures {
		video = append(video, "FRAME\n"...)
		for range width * height {
			video = append(video, byte(112+random.IntN(32)))
		}
		video = append(video, bytes.Repeat([]byte{0x80}, width*height/2)...) // no colour
	}
	return video
}

func (w *webRTC) startEnd(host *lab.Host, role, video string) {
	w.t.Helper()
	routes := http.NewServeMux()
	routes.Handle("/", http.FileServer(http.Dir("testdata/call")))
	routes.HandleFunc("/mail/{name}", w.serveMail)
	w.startChromium(host, w.servePages(host, routes)+"/#"+role,
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--disable-features=WebRtcHideLocalIpsWithMdns",
		"--use-fake-ui-for-media-stream", "--use-fake-device-for-media-stream", "--use-file-for-fake-video-capture="+video)
}

func (w *webRTC) serveMail(response http.ResponseWriter, request *http.Request) {
	letter, err := io.ReadAll(request.Body)
	name := request.PathValue("name")
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case err == nil && request.Method == http.MethodPut:
		w.mail[name] = letter
	case w.mail[name] == nil:
		http.NotFound(response, request)
	default:
		_, _ = response.Write(w.mail[name]) // the page asks again
	}
}

// videoStats is a part of WebRTC's statistics for a received stream.
type videoStats struct {
	Milliseconds                                float64 `json:"timestamp"`
	BytesReceived                               units.Bytes
	PacketsReceived, PacketsLost, FramesDecoded int
}

func (w *webRTC) stats() (s videoStats) {
	w.t.Helper()
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.mail["stats"] != nil {
		check(w.t, json.Unmarshal(w.mail["stats"], &s))
	}
	return s
}

// watch returns the rate of the video over some time, and the share of its packets that were lost.
func (w *webRTC) watch(d time.Duration) (rate units.Rate, lost float64) {
	w.t.Helper()
	before := w.stats()
	time.Sleep(d)
	after := w.stats()
	elapsed := time.Duration((after.Milliseconds - before.Milliseconds) * float64(ms))
	lost = float64(after.PacketsLost-before.PacketsLost) / float64(max(after.PacketsReceived-before.PacketsReceived, 1))
	return units.RateOf(after.BytesReceived-before.BytesReceived, elapsed), lost
}

// The browsers take most of two cores, so this runs alone, and judges the call by its own rate on the idle line.
func TestARealVideoCallKeepsItsRateOnlyIfCallsGoFirst(t *testing.T) {
	h := newHome(t)
	h.masquerade()
	check(t, h.Client.Sysctl("net/ipv6/conf/all/disable_ipv6=1")) // or the call would have its server to itself
	h.bloatUpload(thinLine, 400*ms)
	h.keep(h.AddDistance(aqmd, 20*ms))
	file := h.settingsFile("")
	d := h.shape("--upload", "4700kbit", "--download", "18mbit", "--config", file)
	call := h.startWebRTC()
	var alone units.Rate
	eventually(t, 45*time.Second, "the call reaches its rate", func() bool {
		alone, _ = call.watch(2 * time.Second)
		return alone > 2*units.Mbit
	})
	isSharp := func(rate units.Rate, lost float64) bool { return rate > alone.Scale(0.6) && lost < 0.02 }
	describe := func(rate units.Rate, lost float64) string {
		return fmt.Sprintf("the call has %v, against %v alone, and loses %.1f%%", rate, alone, 100*lost)
	}

	h.load(lab.Flows{Count: 6})
	time.Sleep(3 * time.Second)
	rate, lost := call.watch(8 * time.Second)
	measured(t, describe(rate, lost)).sound(isSharp(rate, lost)).mark(rate > 2200*units.Kbit && lost < 0.001)
	if report := h.status(d); len(report.Calls) != 1 || report.Calls[0].Address != h.Client.Addr4 {
		t.Errorf("status printed:\n%s", &report)
	}

	h.rewrite(file, "calls_first = false")
	h.sh(h.Router, aqmd+" reload --socket "+d.Socket)
	expectProblem(t, d, "call_squeezed", 1)
	rate, lost = call.watch(4 * time.Second)
	measured(t, "without calls_first "+describe(rate, lost)).sound(!isSharp(rate, lost))
}
