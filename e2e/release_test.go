//go:build release

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// script runs shell commands from the repository's root, and returns what they printed.
func script(t *testing.T, commands string, environment ...string) string {
	t.Helper()
	cmd := exec.Command("sh", "-ec", commands)
	cmd.Dir, cmd.Env = "..", append(os.Environ(), environment...)
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", commands, err, output)
	}
	return strings.TrimSpace(string(output))
}

// debianRoot returns a copy of a minimal Debian with systemd. The original is kept between runs.
func debianRoot(t *testing.T) string {
	t.Helper()
	need(t, "debootstrap")
	cache, err := os.UserCacheDir()
	check(t, err)
	root := filepath.Join(t.TempDir(), "root")
	script(t, `
		if [ ! -d "$KEPT" ]; then
			. /etc/os-release
			mirror=$(apt-get indextargets --format '$(REPO_URI)' "Codename: $VERSION_CODENAME" | head -1)
			rm -rf "$KEPT.new"
			debootstrap --variant=minbase --include=systemd,dbus,iproute2 "$VERSION_CODENAME" "$KEPT.new" $mirror
			mv "$KEPT.new" "$KEPT"
		fi
		cp -a "$KEPT" "$ROOT"`, "KEPT="+filepath.Join(cache, "aqmd-tools", "debian"), "ROOT="+root)
	return root
}

func TestReleaseFiles(t *testing.T) {
	need(t, "rpm", "qemu-aarch64", "qemu-arm", "qemu-mipsel")
	dist := "DIST=" + t.TempDir()
	script(t, `make dist DIST="$DIST" VERSION=1.2.3`, dist)
	for architecture, emulator := range map[string]string{"amd64": "", "arm64": "qemu-aarch64", "armv7": "qemu-arm", "mipsle": "qemu-mipsel"} {
		if got := script(t, emulator+` "$DIST"/aqmd-linux-`+architecture+" version", dist); !strings.HasPrefix(got, "aqmd 1.2.3 ") {
			t.Errorf("%s: %s", architecture, got)
		}
	}
	listings := script(t, `for p in "$DIST"/*.deb; do dpkg -c "$p"; done; rpm -qlp "$DIST"/*.rpm`, dist)
	for _, file := range []string{"/usr/bin/aqmd\n", "/etc/aqmd/aqmd.toml", "aqmd@.service", "man8/aqmd.8.gz", "completions/aqmd\n", "_aqmd", "aqmd.fish"} {
		if n := strings.Count(listings, file); n != 8 {
			t.Errorf("%q is in %d of 8 packages", file, n)
		}
	}
}

func TestReleaseUnitTestsOnOtherProcessors(t *testing.T) {
	need(t, "qemu-aarch64", "qemu-mipsel")
	for architecture, emulator := range map[string]string{"arm64": "qemu-aarch64", "mipsle": "qemu-mipsel"} {
		// The command tests and Killed start their own binary, which only binfmt_misc could hand to the emulator.
		// The emulator keeps the setting for huge pages to itself. With emulated floating point
		// the long simulations would take hours, so a few homes and the shortest tests stand for those of the automatic rate.
		t.Log(script(t, `
			skipped="Killed|HugePages|$(make -s long-tests)"
			go test -timeout 30m -exec "$EMULATOR" -skip "$skipped" $(go list ./... | grep -vE '/(e2e|cmd/aqmd|autorate)$')
			shortest='NoHarm|Range|ACall|NewCall|OldCapacity|Evidence|Wobble|CappedClass|ProbesEnd|WithoutTimestamps'
			go test -timeout 30m -exec "$EMULATOR" -run "$shortest" ./internal/autorate -homes 6`,
			"EMULATOR="+emulator, "GOARCH="+architecture, "GOMIPS=softfloat", "CGO_ENABLED=0"))
	}
}

func TestReleaseInstallFromAClone(t *testing.T) {
	need(t, "git")
	table := script(t, `
		git clone -q "file://$PWD" "$ELSEWHERE/aqmd"
		cd "$ELSEWHERE/aqmd"
		GOBIN="$ELSEWHERE/bin" go install ./cmd/aqmd
		cd /
		rm -rf "$ELSEWHERE/aqmd"
		PATH="$ELSEWHERE/bin" aqmd demo`, "ELSEWHERE="+t.TempDir())
	t.Log(table)
	if !strings.Contains(table, "no shaper") || !strings.Contains(table, "goodput") {
		t.Error("the demo printed no results")
	}
}

func TestReleaseImage(t *testing.T) {
	need(t, "buildah")
	folder := t.TempDir()
	environment := []string{"BUILDAH_ISOLATION=chroot", "ROOT=" + debianRoot(t), "FOLDER=" + folder}
	// A local image with this machine's Go stands in for the base, so that no registry is needed.
	image := script(t, `
		b="buildah --storage-driver vfs --root $FOLDER/storage --runroot $FOLDER/run"
		{
			cp -aL "$(go env GOROOT)" "$ROOT/usr/local/go"
			base=$($b from scratch)
			$b copy "$base" "$ROOT" /
			$b config --env PATH=/usr/local/go/bin:/usr/bin:/bin --env GOPROXY=file:///proxy --env GOFLAGS=-mod=mod --env HOME=/root "$base"
			$b commit "$base" localhost/golang
			go mod download
			$b bud --format docker --pull-never -v "$(go env GOMODCACHE)/cache/download:/proxy:ro" --build-arg GO_IMAGE=localhost/golang -t aqmd .
			$b inspect aqmd | grep -q '"health"'
		} >"$FOLDER/log" 2>&1 || { cat "$FOLDER/log"; exit 1; }
		$b mount "$($b from --pull-never aqmd)"`, environment...)
	h := newHome(t)
	d := h.keep(h.Router.StartDaemon(filepath.Join(image, "aqmd"), append([]string{"--wan", "wan"}, bothWays...)...))
	h.expectShaping(d)
	h.sh(h.Router, filepath.Join(image, "aqmd")+" health --socket "+d.Socket)
}

func TestReleaseAutoWithBBR(t *testing.T) { followJumpsBothWays(t, "bbr") }
