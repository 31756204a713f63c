package e2e

import (
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"aqmd/internal/lab"
)

func TestSIGTERMLeavesTheHostAsItWas(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string][]string{
		"bare":                  nil,
		"with another's clsact": {"tc qdisc add dev wan clsact"},
		"with another's filter": {"tc qdisc add dev wan clsact", "tc filter add dev wan egress prio 1 u32 match ip dport 9 0xffff classid 1:1"},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHome(t)
			for _, line := range prepare {
				h.sh(h.Router, line)
			}
			h.transferBothWays(lab.Server4, 1) // the links are up by now
			time.Sleep(1100 * ms)              // and the kernel has noted that
			before := h.hostState(h.Router)
			d := h.shape("--upload", "20mbit", "--download", "20mbit")
			h.transferBothWays(lab.Server4, 100_000)
			check(t, d.Stop())
			if after := h.hostState(h.Router); after != before {
				t.Errorf("before:\n%s\nafter:\n%s", before, after)
			}
		})
	}
}

func TestWhatTheHostLacksIsNamedWithItsCure(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	need(t, "setpriv", "unshare")
	var occupant net.Listener
	check(t, h.Router.Do(func() (err error) {
		occupant, err = net.Listen("tcp", "127.0.0.1:9000")
		return err
	}))
	defer func() { check(t, occupant.Close()) }()
	run := aqmd + " run --wan wan --upload 20mbit"
	for script, want := range map[string]string{
		"setpriv --reuid 65534 " + run:                                                           "lacks CAP_NET_ADMIN and CAP_BPF: use sudo",
		"setpriv --reuid 65534 " + aqmd + " demo":                                                "needs root",
		"unshare -m sh -c 'mount -t tmpfs none /dev/net; " + run + "'":                           `/dev/net/tun is missing: run "modprobe tun"`,
		"tc qdisc add dev wan ingress; " + run + "; s=$?; tc qdisc del dev wan ingress; exit $s": "tc qdisc del dev wan ingress",
		aqmd + " run --wan lo --upload 20mbit":                                                   "only Ethernet and plain IP",
		run + " --listen 127.0.0.1:9000":                                                         "choose another address",
	} {
		output, err := h.Router.Run("sh", "-c", script)
		if err == nil || !strings.Contains(output, want) {
			t.Errorf("%s: printed %q, want a failure with %q", script, output, want)
		}
	}
	if state := h.hostState(h.Router); strings.Contains(state, "aqmd") || strings.Contains(state, "clsact") {
		t.Errorf("a failed start left:\n%s", state)
	}
}

func TestDemoLeavesNothingBehindOnInterrupt(t *testing.T) {
	h := newHome(t)
	need(t, "pgrep")
	folder := t.TempDir()
	demo := exec.Command(aqmd, "demo")
	demo.Env = append(os.Environ(), "TMPDIR="+folder)
	check(t, h.Router.Start(demo))
	time.Sleep(4 * time.Second)
	children := func() bool { return exec.Command("pgrep", "-f", folder).Run() == nil }
	if !children() {
		t.Error("the demo has started no daemon")
	}
	check(t, demo.Process.Signal(syscall.SIGINT))
	if demo.Wait() == nil {
		t.Error("an interrupted demo exited with 0")
	}
	if left, _ := os.ReadDir(folder); children() || len(left) > 0 {
		t.Errorf("processes left: %v; files left: %v", children(), left)
	}
}
