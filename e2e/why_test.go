package e2e

import (
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"aqmd/internal/history/answer"
	"aqmd/internal/lab"
	"aqmd/internal/quality"
	"aqmd/internal/quality/compare"
	"aqmd/packet"
	"aqmd/units"
)

var kills = flag.Int("kills", 12, "how often TestAKilledDaemonKeepsItsHistory kills it")

// askJSON runs a command against a daemon.
func askJSON[T answer.Why | []answer.Device | answer.Events | compare.Result](h home, d *lab.Daemon, command string) (result T) {
	h.t.Helper()
	check(h.t, json.Unmarshal([]byte(h.sh(d.Host, aqmd+" "+command+" --json --socket "+d.Socket)), &result))
	return result
}

func (h home) awaitCause(d *lab.Daemon, flags string, want quality.Cause) {
	h.t.Helper()
	eventually(h.t, 25*time.Second, fmt.Sprint("why ", flags, " says ", want), func() bool {
		time.Sleep(500 * ms)
		return askJSON[answer.Why](h, d, "why "+flags).Cause == want
	})
}

func TestASlowWiFiIsNamedCuredAndRemembered(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.masquerade()
	const wifi = 4 * units.Mbit
	h.sh(h.Router, "tc qdisc add dev lan1 root tbf rate 4mbit burst 6k limit 300k")
	leases := h.settingsFile(fmt.Sprintf("0 02:00:00:00:00:01 %v attic *\n", h.Client.Addr4))
	settings := fmt.Sprintf("state = '%s'\nleases = '%s'\n", t.TempDir(), leases)
	file := h.settingsFile(settings)
	d := h.shape(append(bothWays, "--config", file)...)
	load := h.load(lab.Flows{Count: 2, Direction: packet.Download})
	h.awaitCause(d, "--device attic", quality.CauseInside)
	then := time.Now().Format(time.RFC3339)
	eventually(t, 5*time.Second, "status names the device", func() bool {
		return strings.Contains(h.sh(h.Router, aqmd+" status --socket "+d.Socket), "between the router and attic")
	})

	check(t, os.WriteFile(file, []byte(settings+"[[class]]\nname = 'attic'\nhosts = ['attic']\ndownload.max_each = 'auto'"), 0o600))
	h.sh(h.Router, aqmd+" reload --socket "+d.Socket)
	time.Sleep(7 * time.Second)
	pings, goodput := h.observe(4*time.Second, load)
	delay := pings.Percentile(0.5)
	measured(t, fmt.Sprint("the attic gets ", goodput[0], " and waits ", delay)).
		sound(delay < 150*ms && goodput[0] > wifi/2).mark(delay < 30*ms && goodput[0] > wifi.Scale(0.8))

	load.Stop()
	check(t, d.Stop())
	d = h.shape(append(bothWays, "--config", file)...)
	h.awaitCause(d, "--at "+then, quality.CauseInside)
	received, err := h.Client.Received(lab.Port)
	check(t, err)
	devices := askJSON[[]answer.Device](h, d, "devices")
	// aqmd also counts what the Wi-Fi has dropped.
	if len(devices) == 0 || devices[0].Name != "attic" || devices[0].Downloaded < received*98/100 || devices[0].Downloaded > received*115/100 {
		t.Errorf("the attic has received %d, and the devices are %+v", received, devices)
	}
	if !slices.ContainsFunc(askJSON[answer.Events](h, d, "events"), func(e answer.Event) bool { return e.Kind == "slow_inside" && e.Device == "attic" }) {
		t.Error("there is no event")
	}
}

func TestLossAndOutagesAreSeen(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.masquerade()
	check(t, h.AddServers())
	d := h.shape("--upload", "5mbit", "--download", "5mbit")
	for _, server := range lab.Servers() {
		h.load(lab.Flows{Count: 1, To: server})
	}
	spoil := func(rule string) {
		h.nftOn(h.Modem, "flush ruleset; table inet fault { chain on { type filter hook forward priority 0; "+rule+"; }; }")
	}
	h.awaitCause(d, "", quality.CauseNone)
	spoil("iifname line numgen random mod 100 < 8 drop")
	expectProblem(t, d, "lossy", 1)
	h.awaitCause(d, "", quality.CauseLineLoss)
	spoil("drop")
	expectProblem(t, d, "line_down", 1)
	h.awaitCause(d, "", quality.CauseLineDown)
	spoil("accept")
	h.answers(h.Client.Host, lab.Server4.String())
	expectProblem(t, d, "line_down", 0)

	h.sh(h.Modem, "ip link set line down")
	expectProblem(t, d, "line_down", 1)
	h.sh(h.Router, aqmd+" health --socket "+d.Socket)
	if text := h.sh(h.Router, aqmd+" doctor --wan wan"); !strings.Contains(text, "wan has no carrier") {
		t.Errorf("doctor says:\n%s", text)
	}
}

func TestCompareGradesTheLineAndShapingOutlivesIt(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.bloatUpload(5*units.Mbit, 600*ms)
	d := h.shape("--upload", "4mbit")
	h.load(lab.Flows{Count: 4})
	r := askJSON[compare.Result](h, d, "compare")
	if len(r.Directions) != 1 || r.Directions[0].Shaped.Delay == nil || r.Directions[0].Unshaped.Delay == nil {
		t.Fatalf("the result is %+v", r)
	}
	with, without := *r.Directions[0].Shaped.Delay, *r.Directions[0].Unshaped.Delay
	measured(t, r.String()).sound(without > 2*with).mark(with < 0.06 && without > 0.1)

	rate := func() float64 { return scrapeOf(t, d).sum("aqmd_rate_bytes_per_second", "upload") }
	command := exec.Command(aqmd, "compare", "--socket", d.Socket)
	check(t, h.Router.Start(command))
	eventually(t, 15*time.Second, "the rate is lifted", func() bool { return rate() > 1e9 })
	_, _ = command.Process.Kill(), command.Wait() // being killed is its end
	eventually(t, 3*time.Second, "the rate returns", func() bool { return rate() == 500_000 })
}

func TestAKilledDaemonKeepsItsHistory(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	random, folder := rand.New(rand.NewPCG(1, 1)), t.TempDir()
	flags := []string{"--upload", "2mbit", "--download", "2mbit", "--state", folder}
	h.sh(h.Router, "tc qdisc add dev lan1 root tbf rate 4mbit burst 6k limit 30k")
	h.load(lab.Flows{Count: 1, Direction: packet.Download})
	counted := func(d *lab.Daemon) (sum units.Bytes) {
		for _, device := range askJSON[[]answer.Device](h, d, "devices --since 1d") {
			sum += device.Downloaded
		}
		return sum
	}
	var saved units.Bytes
	for round := range *kills {
		d := h.shape(flags...)
		if got := counted(d); got < saved {
			t.Fatalf("round %d counts %d of the %d bytes that were saved", round, got, saved)
		}
		if round%4 == 0 {
			time.Sleep(1500 * ms)
			saved = counted(d)
			check(t, d.Stop())
			// A power cut tears the record that was being written.
			file, err := os.OpenFile(filepath.Join(folder, "history"), os.O_WRONLY|os.O_APPEND, 0)
			check(t, err)
			_, err = file.WriteString("\xa9\x4d\x00\x40 torn"[:1+random.IntN(8)])
			check(t, err)
			check(t, file.Close())
		} else {
			check(t, d.Process().Kill())
			_ = d.Wait() // it was killed
		}
		early, err := h.Router.Launch(aqmd, append(flags, "--wan", lab.WAN)...)
		check(t, err)
		time.Sleep(time.Duration(random.Int64N(int64(200 * ms))))
		check(t, early.Process().Kill())
		_ = early.Wait() // it was killed
	}
	if saved == 0 {
		t.Error("nothing was counted")
	}
}
