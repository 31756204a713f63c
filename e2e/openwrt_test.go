//go:build release

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"aqmd/internal/lab"
	"aqmd/units"
)

func TestReleaseOpenWrt(t *testing.T) {
	dist := t.TempDir()
	script(t, `make dist DIST="$DIST" VERSION=1.2.3+4.gabc`, "DIST="+dist)
	t.Run("the LuCI app", func(t *testing.T) { checkLuCIPackages(t, dist) })
	t.Run("packages", func(t *testing.T) { checkOpenWrtPackages(t, dist) })
	for name, test := range map[string]func(*testing.T, *openWrt){
		"from install to removal": testLifeOnOpenWrt,
		"a logical interface":     testFollowingALogicalInterface,
		"what procd does":         testWhatProcdDoes,
		"beside sqm-scripts":      testBesideSQM,
		"values stay text":        testValuesStayText,
	} {
		t.Run(name, func(t *testing.T) { test(t, newOpenWrt(t, filepath.Join(dist, "aqmd_1.2.3+4.gabc-r1_x86_64.ipk"))) })
	}
}

func checkOpenWrtPackages(t *testing.T, dist string) {
	t.Helper()
	need(t, "qemu-aarch64", "qemu-arm", "qemu-mipsel")
	const largestForARM64 = 7_000_000 // bytes
	for target, emulator := range map[string]string{
		"x86_64": "", "mipsel_24kc": "qemu-mipsel -cpu 24Kc",
		"aarch64_generic": "qemu-aarch64", "aarch64_cortex-a53": "qemu-aarch64 -cpu cortex-a53",
		"aarch64_cortex-a72": "qemu-aarch64 -cpu cortex-a72", "aarch64_cortex-a76": "qemu-aarch64 -cpu cortex-a76",
		"arm_cortex-a7_neon-vfpv4": "qemu-arm -cpu cortex-a7", "arm_cortex-a15_neon-vfpv4": "qemu-arm -cpu cortex-a15",
		"arm_cortex-a9_vfpv3-d16": "qemu-arm -cpu cortex-a9",
	} {
		ipk, apk := filepath.Join(dist, "aqmd_1.2.3+4.gabc-r1_"+target+".ipk"), filepath.Join(dist, "aqmd-1.2.3_p4-r1_"+target+".apk")
		got := script(t, `
			cd "$FOLDER"
			mkdir ipk apk
			tar -xzOf "$IPK" ./data.tar.gz | tar -xz -C ipk
			tar -xzOf "$IPK" ./control.tar.gz | tar -xz
			tar -xzf "$APK" -C apk --warning=no-unknown-keyword
			for part in etc lib usr; do diff -r ipk/$part apk/$part; done
			test "$(sed -n 's/^Installed-Size: //p' control)" -ge "$(wc -c <ipk/usr/bin/aqmd)"
			cat control conffiles apk/.PKGINFO
			ls -A apk
			`+emulator+` ipk/usr/bin/aqmd check --config ipk/etc/config/aqmd
			! `+emulator+` ipk/usr/bin/aqmd sim --qdisc codel`, "FOLDER="+t.TempDir(), "IPK="+ipk, "APK="+apk)
		for _, want := range []string{
			"Architecture: " + target, "arch = " + target, "pkgver = 1.2.3_p4-r1", "\n/etc/config/aqmd\n", ".post-upgrade",
			"Depends: kmod-tun, kmod-sched-core, kmod-sched-bpf, kmod-nf-conntrack-netlink", "depend = kmod-sched-bpf",
			`rate = "auto"`, "leaves this WAN alone", "sim is not in the router build",
		} {
			if !strings.Contains(got, want) {
				t.Errorf("%s lacks %q in:\n%s", target, want, got)
			}
		}
		for _, path := range []string{ipk, apk} {
			info, err := os.Stat(path)
			check(t, err)
			if strings.HasPrefix(target, "aarch64") && info.Size() > largestForARM64 {
				t.Errorf("%s has %d bytes", info.Name(), info.Size())
			}
		}
	}
}

func checkLuCIPackages(t *testing.T, dist string) {
	t.Helper()
	got := script(t, `
		cd "$FOLDER"
		mkdir ipk apk
		tar -xzOf "$DIST"/luci-app-aqmd_*_all.ipk ./data.tar.gz | tar -xz -C ipk
		tar -xzOf "$DIST"/luci-app-aqmd_*_all.ipk ./control.tar.gz | tar -xzO ./control
		tar -xzf "$DIST"/luci-app-aqmd-*_noarch.apk -C apk --warning=no-unknown-keyword
		for part in usr www; do diff -r ipk/$part apk/$part; done
		test -x ipk/usr/libexec/rpcd/luci.aqmd
		find ipk -type f`, "FOLDER="+t.TempDir(), "DIST="+dist)
	for _, want := range []string{"Depends: luci-base, aqmd", "acl.d/luci-app-aqmd.json", "menu.d/luci-app-aqmd.json", "resources/aqmd.js", "view/aqmd/status.js", "view/aqmd/settings.js"} {
		if !strings.Contains(got, want) {
			t.Errorf("it lacks %q in:\n%s", want, got)
		}
	}
}

func wanSection(options ...string) string {
	return "config wan 'wan'\n\toption " + strings.Join(options, "\n\toption ") + "\n"
}

// awaitShaping returns once the only daemon carries traffic.
func (o *openWrt) awaitShaping() {
	o.t.Helper()
	o.only()
	d := &lab.Daemon{Host: o.Router}
	check(o.t, d.AwaitShaping(allow(10*time.Second)))
	o.expectShaping(d)
}

func (o *openWrt) residentMemory() units.Bytes {
	o.t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", o.only().Process.Pid))
	check(o.t, err)
	_, rest, _ := strings.Cut(string(status), "VmRSS:")
	kib, err := strconv.Atoi(strings.Fields(rest)[0])
	check(o.t, err)
	return units.Bytes(kib) * units.KiB
}

func testLifeOnOpenWrt(t *testing.T, o *openWrt) {
	t.Helper()
	o.must("IPKG_INSTROOT=/image /scripts/postinst")
	if o.exists("/etc/rc.d/S50aqmd") {
		t.Error("building an image touched the service")
	}
	o.must("/scripts/postinst")
	if !o.exists("/etc/rc.d/S50aqmd") || len(o.instances) > 0 || !slices.Contains(o.triggers, "config aqmd") {
		t.Fatalf("after the install %d daemons run, with triggers %q", len(o.instances), o.triggers)
	}
	before := o.hostState(o.Router)

	o.write("/etc/config/aqmd", wanSection("device 'wan'", "upload '20mbit'", "download '50mbit'"))
	o.must("/etc/init.d/aqmd reload")
	time.Sleep(10 * time.Second)
	const mostAtRest = 22_000_000 // bytes
	resting := o.residentMemory()
	measured(t, "at rest: "+resting.String()).sound(resting <= mostAtRest)
	o.awaitShaping()
	first := o.only()

	const count = 1000
	streamed := make(chan []int)
	go func() { streamed <- o.stream(count, 1200, 2*ms, nil) }()
	time.Sleep(500 * ms)
	o.write("/etc/config/aqmd", wanSection("device 'wan'", "upload '9mbit'", "download '50mbit'", "qdisc 'fq_codel'"))
	o.must("/etc/init.d/aqmd reload")
	expectInOrder(t, count, <-streamed)
	if status := o.must("/usr/bin/aqmd status"); o.only() != first || !strings.Contains(status, "9 Mbit/s") {
		t.Errorf("after a reload: %s", status)
	}

	for mistake, want := range map[string]string{
		wanSection("device 'wan'", "upload '9mbit'", "downlaud '50mbit'"): "/etc/config/aqmd:4: downlaud",
		"config wna 'wan'\n": "/etc/config/aqmd:1: config wna",
		"\ufeff" + wanSection("device 'wan'", "upload '9mbit'"): "byte order mark",
	} {
		o.write("/etc/config/aqmd", mistake)
		if said, succeeded := o.run("/etc/init.d/aqmd reload"); succeeded || o.only() != first || !strings.Contains(said, want) {
			t.Errorf("after %q: %s", mistake, said)
		}
	}

	o.write("/etc/config/aqmd", wanSection("device 'wan'", "upload '9mbit'", "download '50mbit'", "offload '0'"))
	o.must("/etc/init.d/aqmd reload")
	o.awaitShaping()
	second := o.only()
	o.must("export PKG_UPGRADE=1; /scripts/prerm")
	if second == first || o.only() != second {
		t.Error("a change of offload must start a new daemon, and the start of an upgrade must not")
	}
	o.must("export PKG_UPGRADE=1; /scripts/postinst")
	o.awaitShaping()
	if o.only() == second {
		t.Error("the old daemon runs on after an upgrade")
	}

	o.must("/scripts/prerm")
	if after := o.hostState(o.Router); after != before {
		t.Errorf("after the removal:\n%s\nbefore the start:\n%s", after, before)
	}
	for _, path := range []string{"/etc/rc.d/S50aqmd", "/run"} {
		if o.exists(path) {
			t.Error("the removal left", path)
		}
	}
}

func testFollowingALogicalInterface(t *testing.T, o *openWrt) {
	t.Helper()
	o.write("/etc/config/aqmd", "config wan\n\toption interface 'internet'\n\toption upload '20mbit'\n\toption download '20mbit'\n")
	said := o.must("/etc/init.d/aqmd start")
	if len(o.instances) > 0 || !strings.Contains(said, "internet is not up") || !slices.Contains(o.triggers, "interface internet") {
		t.Fatalf("while it is down: %s, with triggers %q", said, o.triggers)
	}
	o.write("/tmp/up-internet", "eth7\n")
	o.must("/etc/init.d/aqmd reload")
	eventually(t, 5*time.Second, "the daemon waits for eth7", func() bool {
		status, _ := o.run("/usr/bin/aqmd status")
		return strings.Contains(status, "eth7")
	})
	o.write("/tmp/up-internet", "wan\n")
	o.must("/etc/init.d/aqmd reload")
	o.awaitShaping()
	running := o.only()
	o.must("rm /tmp/up-internet; /etc/init.d/aqmd reload")
	if o.only() != running {
		t.Error("the daemon was replaced when the interface went down")
	}
}

func testWhatProcdDoes(t *testing.T, o *openWrt) {
	t.Helper()
	expectStatus := func(after, want string) {
		t.Helper()
		if status := o.must("/usr/bin/aqmd status"); !strings.Contains(status, want) {
			t.Errorf("after %s, status lacks %q:\n%s", after, want, status)
		}
	}
	good := wanSection("interface 'wan'", "upload '20mbit'", "download '50mbit'", "realtime '1'", "listen ':9877'")
	o.write("/etc/config/network", "config interface 'wan'\n")
	o.write("/etc/config/aqmd", good)
	if told := o.must(`/etc/init.d/aqmd boot 2>/dev/null | tr '\0' ' '`); !strings.HasPrefix(told, "service END trigger") {
		t.Errorf("the boot does not begin with the triggers: %q", told)
	}
	o.must("/etc/init.d/aqmd boot")
	o.write("/tmp/up-wan", "wan\n")
	o.raise("interface wan")
	expectStatus("the start", "no problems found")
	first := o.only()

	o.must("/usr/bin/aqmd set --upload 7mbit")
	o.raise("interface wan")
	expectStatus("an event", " 7 Mbit/s")
	o.must("/etc/init.d/aqmd reload")
	expectStatus("a reload", " 20 Mbit/s")

	o.write("/etc/config/aqmd", strings.Replace(good, "interface 'wan'", "interface 'wna'", 1))
	for _, action := range []string{"reload", "restart"} {
		if said, succeeded := o.run("/etc/init.d/aqmd " + action); succeeded || o.only() != first || !strings.Contains(said, "wna") {
			t.Errorf("%s says: %s", action, said)
		}
	}
	expectStatus("a refusal", "wna")
	o.write("/etc/config/aqmd", good)
	o.raise("config aqmd")
	expectStatus("the mending", "no problems found")
	o.write("/var/run/sqm/wan.state", "")
	expectStatus("the start of sqm-scripts", "sqm-scripts shapes wan too")
	o.must("rm /var/run/sqm/wan.state")

	eventually(t, 10*time.Second, "the watchdog is fed", func() bool { return o.exists("/tmp/fed") })
	for _, running := range o.instances {
		if running.params["watchdog"] == nil || running.params["reload_signal"] != nil {
			t.Errorf("procd would not replace a hung daemon with %q", running.params)
		}
	}
	// The numbers are daemon.info, daemon.warning and daemon.err.
	for _, want := range []string{`<30>.*msg=shaping`, `<28>.*covers the WAN`, `<27>.*wna`} {
		if !regexp.MustCompile(want).MatchString(*o.logged.Load()) {
			t.Errorf("the log lacks %s:\n%s", want, *o.logged.Load())
		}
	}

	o.must("/etc/init.d/aqmd stop")
	if o.raise("interface wan"); len(o.instances) > 0 {
		t.Error("an event has started a stopped service")
	}
}

func testBesideSQM(t *testing.T, o *openWrt) {
	t.Helper()
	o.write("/etc/config/sqm", "config queue 'eth1'\n\toption enabled '1'\n\toption interface 'wan'\n\toption upload '9000'\n"+
		"\toption download '9000'\n\toption script 'piece_of_cake.qos'\n")
	o.write("/etc/init.d/sqm", "#!/bin/sh /etc/rc.common\n")
	o.must("/usr/bin/aqmd import-sqm /etc/config/sqm --output /etc/config/aqmd")
	if o.exists("/etc/config/aqmd.old") || !o.exists("/etc/aqmd/aqmd.old") {
		t.Error("the earlier settings must be kept where uci does not look")
	}
	for _, shaping := range []string{"/etc/init.d/sqm enable", "/etc/init.d/sqm disable; mkdir /var/run/sqm; : >/var/run/sqm/wan.state"} {
		if said := o.must(shaping + "; /etc/init.d/aqmd start"); len(o.instances) > 0 || !strings.Contains(said, "service sqm stop") {
			t.Errorf("after %s: %s", shaping, said)
		}
	}
	o.must("rm /var/run/sqm/wan.state; /etc/init.d/aqmd start")
	o.awaitShaping()
}

func testValuesStayText(t *testing.T, o *openWrt) {
	t.Helper()
	const attack = "a'\\''\"$(>ran)`>ran`;>ran\n>ran #"
	for _, option := range []string{"enabled", "interface", "device", "lan", "listen", "socket", "offload", "upload"} {
		o.write("/etc/config/aqmd", wanSection("device 'wan'", "upload '9mbit'", option+" '"+attack+"'")+"config class\n\toption name '"+attack+"'\n")
		if said, succeeded := o.run("/etc/init.d/aqmd start"); succeeded || o.exists("/ran") || len(o.instances) > 0 || !strings.Contains(said, "/etc/config/aqmd:") {
			t.Fatalf("%s: %s", option, said)
		}
	}
	// Linux allows this name.
	const device = "$(>ran)\"`>ran`"
	o.write("/etc/config/aqmd", wanSection("device '"+device+"'", "upload '9mbit'"))
	o.must("/etc/init.d/aqmd start")
	eventually(t, 5*time.Second, "the daemon answers", func() bool {
		_, succeeded := o.run("/usr/bin/aqmd status")
		return succeeded
	})
	if words := o.only().Args; o.exists("/ran") || words[len(words)-1] != device {
		t.Errorf("the daemon got %q", words)
	}
}
