//go:build release

package e2e

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// openWrt is a router with the unpacked package, busybox and the stand-ins of testdata/openwrt. The test plays procd.
type openWrt struct {
	home
	root      string
	instances map[string]*instance
	// triggers is what the service has asked to be reloaded for, such as "config aqmd".
	triggers []string
}

// instance is a daemon as the init script describes it.
type instance struct {
	params map[string][]string
	// watched is the contents of its file when it was last described.
	watched string
	cmd     *exec.Cmd
}

func newOpenWrt(t *testing.T, ipk string) *openWrt {
	t.Helper()
	need(t, "busybox", "unshare", "chroot")
	o := &openWrt{home: newHome(t), root: t.TempDir(), instances: map[string]*instance{}}
	// Like older OpenWrt, it has no /run.
	script(t, `
		cp -r e2e/testdata/openwrt/. "$ROOT"
		cd "$ROOT"
		mkdir -p bin dev proc sys tmp/run etc/rc.d scripts
		ln -s tmp var
		cp "$(command -v busybox)" bin/
		for applet in sh cat cut ln md5sum mkdir rm sed; do ln -s busybox bin/$applet; done
		tar -xzOf "$IPK" ./data.tar.gz | tar -xz
		tar -xzOf "$IPK" ./control.tar.gz | tar -xz -C scripts`, "ROOT="+o.root, "IPK="+ipk)
	t.Cleanup(func() { o.apply(map[string]*instance{}) })
	return o
}

// command returns a command that runs in the router's root, with mounts that end with it.
func (o *openWrt) command(words ...string) *exec.Cmd {
	const enter = `for folder in dev proc sys; do mount --rbind /$folder "$0/$folder" || exit; done; exec chroot "$0" "$@"`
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

// apply ends the instances that are gone, signals those that have changed, and starts the new ones. Nil changes nothing.
func (o *openWrt) apply(described map[string]*instance) {
	if described == nil {
		return
	}
	for name, old := range o.instances {
		if described[name] == nil {
			check(o.t, old.cmd.Process.Signal(syscall.SIGTERM))
			check(o.t, old.cmd.Wait())
		}
	}
	for name, next := range described {
		contents, err := os.ReadFile(o.root + next.params["file"][0])
		check(o.t, err)
		next.watched = string(contents)
		old := o.instances[name]
		if old == nil {
			next.cmd = o.command(next.params["command"]...)
			next.cmd.Stderr = o.t.Output()
			check(o.t, o.Router.Start(next.cmd))
			continue
		}
		next.cmd = old.cmd
		if !slices.Equal(old.params["command"], next.params["command"]) || !slices.Equal(next.params["reload_signal"], []string{"HUP"}) {
			o.t.Errorf("procd would not put %q in force", next.params["command"])
		}
		if next.watched != old.watched {
			check(o.t, old.cmd.Process.Signal(syscall.SIGHUP))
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
