package e2e

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"aqmd/internal/daemon/status"
	"aqmd/internal/lab"
	"aqmd/packet"
	"aqmd/units"
)

func (h home) status(d *lab.Daemon) (r status.Report) {
	h.t.Helper()
	check(h.t, json.Unmarshal([]byte(h.sh(d.Host, aqmd+" status --json --socket "+d.Socket)), &r))
	return r
}

// expectProblem waits for a problem of the upload to be raised or to clear.
func expectProblem(t *testing.T, d *lab.Daemon, kind string, want float64) {
	t.Helper()
	took := eventually(t, 15*time.Second, fmt.Sprint(kind, " is ", want), func() bool {
		time.Sleep(200 * ms)
		return scrapeOf(t, d).sum("aqmd_problem", kind, "upload") == want
	})
	t.Logf("%s is %v after %v", kind, want, took.Round(100*ms))
	if !strings.Contains(d.Log(), "problem="+kind) {
		t.Error("the log does not name it")
	}
}

func TestARateAboveTheLinesIsDiagnosed(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.bloatUpload(20*units.Mbit, 400*ms)
	d := h.shape("--upload", "45mbit")
	h.load(lab.Flows{Count: 4})
	expectProblem(t, d, "bottleneck_elsewhere", 1)
	text := h.sh(h.Router, aqmd+" status --socket "+d.Socket)
	advice := regexp.MustCompile(`upload is set to 45 Mbit/s, but the line queues at about [\d.]+ Mbit/s: try (\d+)`).FindStringSubmatch(text)
	if advice == nil {
		t.Fatalf("status says:\n%s", text)
	}
	suggested, err := strconv.Atoi(advice[1])
	check(t, err)
	measured(t, advice[0]).sound(suggested >= 10 && suggested <= 24).mark(suggested >= 16 && suggested <= 20)
	h.sh(h.Router, aqmd+" set --upload 18mbit --socket "+d.Socket)
	expectProblem(t, d, "bottleneck_elsewhere", 0)
}

func TestARateBelowTheLinesRaisesNothing(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.masquerade()
	h.bloatUpload(20*units.Mbit, 400*ms)
	d := h.shape("--upload", "18mbit")
	h.load(lab.Flows{Count: 4})
	time.Sleep(18 * time.Second)
	if strings.Contains(d.Log(), "problem=") {
		t.Error("a problem was raised")
	}
	r := h.status(d)
	up := r.Directions[0]
	if up.PathQueue == nil || up.Throughput < 9*units.Mbit || len(up.Tins) != 3 || up.Hosts[0].Address != h.Client.Addr4 ||
		!strings.HasPrefix(up.Qdisc, "cake") || len(r.Notes) != 1 || !strings.Contains(r.Notes[0], "Only one inside IPv4 address") {
		t.Errorf("status is %+v", r)
	}
}

func TestTrafficAroundTheHooksIsDiagnosed(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	d := h.shape("--upload", "20mbit")
	// Like an offloaded flow, TCP now leaves before aqmd's filter sees it.
	h.bloatUpload(10*units.Mbit, 50*ms)
	h.sh(h.Router, "tc filter add dev wan egress protocol ip prio 1 u32 match ip protocol 6 0xff classid 1:1")
	h.load(lab.Flows{Count: 1})
	expectProblem(t, d, "bypassed", 1)
	h.sh(h.Router, "tc filter del dev wan egress prio 1")
	expectProblem(t, d, "bypassed", 0)
}

func TestAStarvedLoopIsDiagnosed(t *testing.T) {
	h := newHome(t)
	d := h.shape("--upload", "900mbit")
	h.flood(h.Client.Host, packet.Upload, 400*units.Mbit)
	starve(t, d, 4500*ms)
	expectProblem(t, d, "cpu_bound", 1)
	expectProblem(t, d, "cpu_bound", 0)
}

func TestDoctor(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	need(t, "setpriv", "nft")
	if output := h.sh(h.Router, aqmd+" doctor"); !strings.Contains(output, "wan is up") || strings.Contains(output, "warn") {
		t.Errorf("on a sound host it printed:\n%s", output)
	}
	h.sh(h.Router, "tc qdisc add dev wan root tbf rate 1mbit burst 5k limit 9k")
	if output := h.sh(h.Router, aqmd+" doctor"); !strings.Contains(output, "tc qdisc del dev wan root") {
		t.Errorf("beside another shaper it printed:\n%s", output)
	}
	h.sh(h.Router, "tc qdisc add dev wan ingress")
	for command, want := range map[string]string{
		aqmd + " doctor":                            "tc qdisc del dev wan ingress",
		aqmd + " doctor --wan wna":                  `did you mean "wan"`,
		"setpriv --reuid 65534 " + aqmd + " doctor": "use sudo",
	} {
		if output, err := h.Router.Run("sh", "-c", command); err == nil || !strings.Contains(output, want) {
			t.Errorf("%s printed:\n%s", command, output)
		}
	}
}
