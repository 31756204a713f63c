//go:build release

package e2e

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// openWrt is a router with the unpacked package, busybox and the stand-ins of testdata/openwrt. The test plays procd.
type openWrt struct {
	home
	root      string
	instances map[string]*instance
	// triggers is what the service has asked to be reloaded for, such as "config aqmd".
	triggers []string
	logged   atomic.Pointer[string]
}

// instance is a daemon as the init script describes it.
type instance struct {
	params map[string][]string
	cmd    *exec.Cmd
}

func newOpenWrt(t *testing.T, ipk string) *openWrt {
	t.Helper()
	need(t, "busybox", "unshare", "chroot")
	o := &openWrt{home: newHome(t), root: t.TempDir(), instances: map[string]*instance{}}
	// Like older OpenWrt, it has no /run.
	script(t, `
		cp -r e2e/testdata/openwrt/. "$ROOT"
		cd "$ROOT"
		mkdir -p bin dev/net proc sys tmp/run etc/rc.d scripts
		touch dev/null dev/net/tun
		ln -s tmp var
		cp "$(command -v busybox)" bin/
		for applet in sh cat cut ln md5sum mkdir rm sed tr; do ln -s busybox bin/$applet; done
		tar -xzOf "$IPK" ./data.tar.gz | tar -xz
		tar -xzOf "$IPK" ./control.tar.gz | tar -xz -C scripts`, "ROOT="+o.root, "IPK="+ipk)
	o.keepLog()
	t.Cleanup(func() { o.apply(map[string]*instance{}) })
	return o
}

// keepLog plays logd.
func (o *openWrt) keepLog() {
	o.t.Helper()
	// The root's own path may be too long for a socket.
	folder, err := os.Open(o.root + "/dev")
	check(o.t, err)
	socket, err := net.ListenPacket("unixgram", fmt.Sprintf("/proc/self/fd/%d/log", folder.Fd()))
	check(o.t, errors.Join(err, folder.Close()))
	o.t.Cleanup(func() { _ = socket.Close() })
	o.logged.Store(new(""))
	go func() {
		line := make([]byte, 4096)
		for n, _, err := socket.ReadFrom(line); err == nil; n, _, err = socket.ReadFrom(line) {
			o.logged.Store(new(*o.logged.Load() + string(line[:n])))
		}
	}()
}

// raise has procd act on an event, such as "interface wan". It passes over one that the service has no trigger for.
func (o *openWrt) raise(event string) {
	o.t.Helper()
	if slices.Contains(o.triggers, event) {
		o.run("/sbin/procd /etc/init.d/aqmd reload")
	}
}

// command returns a command that runs in the router's root, with mounts that end with it.
func (o *openWrt) command(words ...string) *exec.Cmd {
	const enter = `for path in dev/null dev/net/tun proc sys; do mount --rbind /$path "$0/$path" || exit; done; exec chroot "$0" "$@"`
	return exec.Command("unshare", append([]string{"--mount", "sh", "-c", enter, o.root}, words...)...)
}

func (o *openWrt) write(path, text string) {
	o.t.Helper()
	check(o.t, os.MkdirAll(filepath.Dir(o.root+path), 0o755))
	check(o.t, os.WriteFile(o.root+path, []byte(text), 0o755))
}

func (o *openWrt) exists(path string) bool {
	_, err := os.Lstat(o.root + path)
	return err == nil
}

// run runs a shell's line on the router, acts on what it tells procd, and returns the rest of its output.
func (o *openWrt) run(line string) (output string, succeeded bool) {
	o.t.Helper()
	var told, said strings.Builder
	cmd := o.command("/bin/sh", "-c", line)
	cmd.Stdout, cmd.Stderr = &told, &said
	check(o.t, o.Router.Start(cmd))
	err := cmd.Wait()
	if !errors.As(err, new(*exec.ExitError)) {
		check(o.t, err)
	}
	calls := strings.Split(told.String(), "\x00END\x00")
	o.obey(calls[:len(calls)-1])
	return calls[len(calls)-1] + said.String(), err == nil
}

func (o *openWrt) must(line string) string {
	o.t.Helper()
	output, succeeded := o.run(line)
	if !succeeded {
		o.t.Fatalf("%s: %s", line, output)
	}
	return output
}

// obey takes each description of the service in turn.
func (o *openWrt) obey(calls []string) {
	var described map[string]*instance
	var current *instance
	for _, call := range calls {
		switch words := strings.Split(call, "\x00"); words[0] {
		case "service":
			o.apply(described)
			described, o.triggers = map[string]*instance{}, nil
		case "delete": // the triggers stay for as long as a daemon is stopping
			described = map[string]*instance{}
		case "instance":
			current = &instance{params: map[string][]string{}}
			described[words[1]] = current
		case "trigger":
			o.triggers = append(o.triggers, strings.Join(words[1:], " "))
		default:
			current.params[words[0]] = words[1:]
		}
	}
	o.apply(described)
}

// apply starts the new instances while those that are gone are still stopping. Nil changes nothing.
func (o *openWrt) apply(described map[string]*instance) {
	if described == nil {
		return
	}
	for name, next := range described {
		if old := o.instances[name]; old != nil {
			next.cmd = old.cmd
			if !maps.EqualFunc(old.params, next.params, slices.Equal) {
				o.t.Errorf("procd would restart the daemon for %q", next.params)
			}
			continue
		}
		next.cmd = o.command(next.params["command"]...)
		next.cmd.Stderr = o.t.Output()
		check(o.t, o.Router.Start(next.cmd))
	}
	for name, old := range o.instances {
		if described[name] == nil {
			time.Sleep(500 * ms)
			check(o.t, old.cmd.Process.Signal(syscall.SIGTERM))
			check(o.t, old.cmd.Wait())
		}
	}
	o.instances = described
}

// only returns the one running daemon.
func (o *openWrt) only() *exec.Cmd {
	o.t.Helper()
	for _, running := range o.instances {
		if len(o.instances) == 1 {
			return running.cmd
		}
	}
	o.t.Fatalf("%d daemons run", len(o.instances))
	return nil
}
