//go:build release

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"aqmd/internal/lab"
)

// machine is a container that runs systemd in the router's network namespace.
type machine struct {
	home
	init string
}

func (h home) boot(root string) machine {
	h.t.Helper()
	need(h.t, "systemd-nspawn", "nsenter")
	container := exec.Command("systemd-nspawn", "-bq", "-D", root, "--register=no", "--keep-unit", "--console=passive",
		"--capability=CAP_BPF,CAP_NET_ADMIN", "--system-call-filter=bpf")
	check(h.t, h.Router.Start(container))
	h.t.Cleanup(func() { _, _ = container.Process.Signal(syscall.SIGTERM), container.Wait() }) // it powers off
	m := machine{home: h}
	eventually(h.t, time.Minute, "systemd boots", func() bool {
		children, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", container.Process.Pid))
		m.init = strings.TrimSpace(string(children))
		state, _ := m.try("systemctl is-system-running")
		return state == "running" || state == "degraded"
	})
	m.run("chmod 0666 /dev/net/tun") // as udev does on a real system
	return m
}

func (m machine) try(commands string) (string, error) {
	output, err := exec.Command("nsenter", "-a", "-t", m.init, "sh", "-ec", commands).CombinedOutput()
	return strings.TrimSpace(string(output)), err
}

func (m machine) run(commands string) string {
	m.t.Helper()
	output, err := m.try(commands)
	if err != nil {
		journal, _ := m.try("journalctl -n 30 -u 'aqmd*'")
		m.t.Fatalf("%s: %v\n%s\n%s", commands, err, output, journal)
	}
	return output
}

func (m machine) mainPID() string { return m.run("systemctl show -P MainPID aqmd") }

// expectNewDaemon waits for another process than old to shape.
func (m machine) expectNewDaemon(old string, patience time.Duration) {
	m.t.Helper()
	took := eventually(m.t, patience, "a new daemon shapes", func() bool {
		_, err := m.try("timeout 1 aqmd health")
		return err == nil && m.mainPID() != old
	})
	m.t.Logf("shaping again after %v", took)
	m.expectShaping(&lab.Daemon{Host: m.Router})
}

func TestReleaseUnderSystemd(t *testing.T) {
	h, root := newHome(t), debianRoot(t)
	script(t, `for v in 1 2; do make dist DIST="$ROOT/root/$v" VERSION=$v.0 ARCHITECTURES=$(go env GOARCH); done`, "ROOT="+root)
	m := h.boot(root)
	daemon := &lab.Daemon{Host: h.Router}

	m.run("dpkg -i /root/1/*.deb; ! systemctl is-active aqmd && ! systemctl is-enabled aqmd")
	if _, err := m.try("systemctl start aqmd"); err == nil || m.run("sleep 1; systemctl show -P NRestarts aqmd") != "0" {
		t.Error("without a WAN the service should fail, once")
	}
	m.run(`sed -i 's/^#wan = .*/wan = "wan"/; s/^#rate/rate/' /etc/aqmd/aqmd.toml; systemctl enable --now aqmd`)
	m.expectShaping(daemon)

	m.run("sed -i 's/^rate = \"20mbit\"/rate = \"8mbit\"/' /etc/aqmd/aqmd.toml; systemctl reload aqmd")
	m.run("cp /etc/aqmd/aqmd.toml /root/good; echo 'rat = 1' >>/etc/aqmd/aqmd.toml; ! systemctl reload aqmd")
	m.run("cp /root/good /etc/aqmd/aqmd.toml; journalctl --sync; journalctl -u aqmd | grep 'unknown key'")

	for signal, patience := range map[string]time.Duration{"KILL": 5 * time.Second, "STOP": 20 * time.Second} {
		old := m.mainPID()
		m.run("kill -" + signal + " " + old)
		m.expectNewDaemon(old, patience)
	}
	old := m.mainPID()
	m.run("dpkg -i /root/2/*.deb; cmp /root/good /etc/aqmd/aqmd.toml")
	m.expectNewDaemon(old, 5*time.Second)
	if rate := scrapeOf(t, daemon).sum("aqmd_rate_bytes_per_second", "upload"); rate != 1e6 {
		t.Errorf("after the upgrade the rate is %v", rate)
	}

	if mode := m.run("stat -c %a /var/lib/aqmd/ /var/lib/aqmd/history; aqmd devices >/dev/null"); mode != "700\n600" {
		t.Errorf("the history's folder and file have the modes %s", mode)
	}

	m.run(`printf 'wan = "lan1"\nlisten = "off"\nupload.rate = "5mbit"' >/etc/aqmd/second.toml
		systemctl start aqmd@second; systemctl reload aqmd@second aqmd; aqmd health --socket /run/aqmd-second/lan1.sock`)
	for _, unit := range []string{"aqmd", "aqmd@second"} {
		verdict := regexp.MustCompile(`Overall exposure level for \S+ (\S+)`).FindStringSubmatch(m.run("systemd-analyze security " + unit))
		t.Log(verdict[0])
		if exposure, err := strconv.ParseFloat(verdict[1], 64); err != nil || exposure > 2.5 {
			t.Errorf("the exposure of %s is beyond 2.5", unit)
		}
	}
	if log := m.run("journalctl -u aqmd -o cat"); strings.Contains(log, "level=WARN") {
		t.Errorf("the service lacks something:\n%s", log)
	}
	m.run("dpkg -r aqmd")
	if state := h.hostState(h.Router); strings.Contains(state, "aqmd") {
		t.Errorf("after removal:\n%s", state)
	}
}
